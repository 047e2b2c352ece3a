// What the helmet can show of each sensor. A measure has a `name`, a `colour(slot, channels)`, and `ticks` or `kinds`.

import { along, RISING } from "./colours.js";
import { KINDS } from "./faults.js";
import { whole, withUnit } from "./numbers.js";
import { session } from "./session.js";

const FITS = { heading: "Fits", colour: [34, 122, 146] };

/** A channel's noise in fT/√Hz or static field in T; undefined until it is measured. */
export function reading(part, channel) {
  return session.sensors?.[part][session.sensors.names.indexOf(channel.name)] ?? undefined;
}

export const distanceOf = (slot) => session.layout.head.distances[slot.name];

export function noiseWords(channel) {
  const noise = reading("noise", channel);
  return noise === undefined ? "–" : `${whole(noise)} fT/√Hz`;
}

export function staticWords(channel) {
  const field = reading("static", channel);
  if (field === undefined) return "–";
  return withUnit(field, "T") + (channel.limit ? `, ${Math.round((100 * Math.abs(field)) / channel.limit)} %` : "");
}

/** The colour of the worst of `channels`, by `shareOf` each from 0 to 1. */
function worst(channels, shareOf) {
  const shares = channels.map(shareOf).filter((share) => !Number.isNaN(share));
  return shares.length ? along(RISING, Math.max(...shares)) : null;
}

const logShare = (value, least, most) => Math.log(value / least) / Math.log(most / least);

function noise() {
  return {
    name: "Noise floor, fT/√Hz",
    ticks: ["10", "20", "40", "80", "≥ 160"],
    colour: (_, channels) => worst(channels, (channel) => logShare(reading("noise", channel), 10, 160)),
    words: (_, channels) => channels.map(noiseWords).join(", "),
  };
}

function staticField() {
  const ranged = session.layout.slots.every((slot) => slot.channels.every((channel) => channel.limit));
  const size = (channel) => Math.abs(reading("static", channel));
  return {
    name: ranged ? "Static field, of the sensor's range" : "Static field (the source states no range)",
    ticks: ranged ? ["0", "25", "50", "75", "100 %"] : ["10 pT", "100 pT", "1 nT", "10 nT"],
    colour: (_, channels) => worst(channels, (channel) => (ranged ? size(channel) / channel.limit : logShare(size(channel), 1e-11, 1e-8))),
    words: (_, channels) => channels.map(staticWords).join("; "),
  };
}

function wiring() {
  const found = new Map(session.check?.channels.map(({ name, fault }) => [name, fault]));
  const kindOf = (channels) => KINDS[channels.map(({ name }) => found.get(name)).find(Boolean)];
  const decided = Boolean(session.check?.fit), present = new Set(found.values());
  return {
    name: decided ? "" : session.check ? "The wiring could not be told" : "Not checked yet",
    kinds: [...(decided ? [FITS] : []), ...Object.keys(KINDS).filter((fault) => present.has(fault)).map((fault) => KINDS[fault])],
    colour: (_, channels) => (kindOf(channels) ?? (decided && channels.length ? FITS : {})).colour,
    words: () => "",
  };
}

function distance() {
  return {
    name: session.layout.head.measured ? "Distance from the scalp" : "Distance from the scalp (head not measured)",
    ticks: ["0", "10", "20", "30", "≥ 40 mm"],
    ofSlots: true,
    colour: (slot) => worst([slot], () => distanceOf(slot) / 0.04),
    words: (slot) => `${Math.round(1000 * distanceOf(slot))} mm`,
  };
}

export const MEASURES = { noise, static: staticField, wiring, distance };
