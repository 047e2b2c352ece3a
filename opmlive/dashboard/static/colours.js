// Colours, as [red, green, blue]. Those that tell things apart are after Okabe and Ito.

import { clamp } from "./numbers.js";

export const PANEL = [20, 26, 34], GRID = [40, 50, 63], DIM = [150, 164, 182], TEXT = [232, 237, 243];
export const BLUE = [96, 182, 235], AMBER = [236, 170, 48], FAULT = [255, 122, 77], GREEN = [66, 200, 160];
const SERIES = [BLUE, AMBER, GREEN, [224, 143, 189], [240, 228, 66], [176, 160, 245]];

/** From into the head to out of it, as in MNE's maps. */
export const SIGNED = [[24, 84, 158], [67, 147, 195], [170, 207, 228], [240, 240, 238], [247, 184, 152], [214, 96, 77], [160, 20, 42]];
export const UNSIGNED = SIGNED.slice(3);
/** From well to poorly. It grows lighter throughout, so that what needs attention stands out. */
export const RISING = [[36, 74, 116], [34, 122, 146], [70, 170, 140], [176, 212, 96], [253, 231, 60]];

export const css = (colour, opacity = 1) => `rgb(${colour.join(" ")} / ${opacity})`;
export const series = (index) => SERIES[index % SERIES.length];
export const isLight = ([red, green, blue]) => 0.3 * red + 0.59 * green + 0.11 * blue > 150;

/** The colour at `share`, from 0 to 1, of the way along `stops`. */
export function along(stops, share) {
  const place = clamp(share, 0, 1) * (stops.length - 1);
  const index = Math.min(Math.floor(place), stops.length - 2);
  return stops[index].map((start, k) => Math.round(start + (place - index) * (stops[index + 1][k] - start)));
}

export const gradient = (stops, towards = "right") => `linear-gradient(to ${towards}, ${stops.map((stop) => css(stop))})`;

/** A colour that tells where on the flattened helmet a slot is: blue on the left, amber on the right, green in front. */
export function placeColour(slot) {
  if (!slot) return DIM;
  const side = along([[88, 168, 245], [170, 186, 204], [240, 184, 96]], 0.5 + 0.9 * slot.x);
  const end = slot.y > 0 ? [96, 214, 170] : [206, 150, 226];
  return along([side, end], 0.6 * Math.abs(slot.y));
}
