// What goes where in each kind of scrolling plot. Each function makes the `arrange` of a Strip.

import { AMBER, DIM, FAULT, placeColour, series } from "./colours.js";
import { median, steadyScale, withUnit } from "./numbers.js";

const LEAST_SWING = 7; // pixels that a typical trace spans, however many there are

const indicesOf = (columns, test) => [...columns.channels.keys()].filter((index) => test(columns.channels[index]));

/** Keeps each trace's zero where it is, until the trace has drifted from it. */
class Centres {
  #offsets = new Map();

  of(name, low, high, tolerance) {
    const middle = Number.isFinite(low + high) ? (low + high) / 2 : 0;
    if (!(Math.abs(middle - this.#offsets.get(name)) < tolerance)) this.#offsets.set(name, middle);
    return this.#offsets.get(name);
  }
}

/**
 * Sensors on one scale. `options()` gives `butterfly`, `scale` (T; 0 to choose one), `slots` by name, and `faults`
 * by channel. `onScale` is told the scale in words.
 */
export function sensorLanes(options, onScale) {
  const centres = new Centres(), automatic = new Map();
  return (columns, height) => {
    const { butterfly, scale: chosen, slots, faults, colourOf } = options();
    const shown = indicesOf(columns, (channel) => channel.kind === "mag");
    const { low, high } = columns.ranges(), raw = columns.source === "raw";
    const isBad = (index) => faults.has(columns.channels[index].name);
    const swings = shown.map((index) => high[index] - low[index]).filter((swing) => swing > 0);
    const spacing = height / (shown.length + 1);
    const pixels = butterfly ? height / 2 : spacing; // that the scale spans
    const wanted = butterfly ? 0.5 * height : Math.max(1.1 * spacing, LEAST_SWING);
    const kind = `${columns.source} ${butterfly}`;
    if (swings.length) automatic.set(kind, steadyScale(automatic.get(kind), (0.85 * median(swings) * pixels) / wanted));
    const scale = chosen || automatic.get(kind) || 1e-12, gain = pixels / scale;
    onScale(butterfly || shown.length === 1 ? `±${withUnit(scale, "T")}` : `${withUnit(scale, "T")} between lines`);

    const lanes = shown.map((channel, place) => {
      const { name, slot } = columns.channels[channel], y = butterfly ? height / 2 : (place + 1) * spacing;
      const reach = butterfly ? height : isBad(channel) ? Math.max(spacing, 4) : Math.max(3 * spacing, 25);
      const offset = raw ? centres.of(name, low[channel], high[channel], (0.3 * wanted) / gain) : 0;
      const colour = isBad(channel) ? FAULT : colourOf?.(place) ?? placeColour(slots.get(slot));
      const opacity = butterfly ? (isBad(channel) ? 0.3 : 0.6) : shown.length > 64 ? 0.8 : 1;
      return { channel, y, gain, offset, top: Math.max(y - reach, 0), bottom: Math.min(y + reach, height), colour, opacity };
    });
    const named = lanes.map(({ channel, y, colour }) => ({ text: columns.channels[channel].name, y, colour, first: isBad(channel) }));
    const axis = [1, 0, -1].map((side) => ({ text: side ? withUnit(side * scale, "T") : "0", y: ((1 - side) * height) / 2, colour: DIM }));
    return { lanes, labels: butterfly ? axis : named };
  };
}

/** The trigger lines that move, over each other, each from its least value to its greatest. */
export function triggerLanes() {
  return (columns, height) => {
    const lines = indicesOf(columns, (channel) => channel.kind === "stim"), { low, high } = columns.ranges();
    const moving = lines.filter((index) => high[index] - low[index] > 0.5);
    const lanes = (moving.length ? moving : lines.slice(0, 1)).map((channel, place) => ({
      channel,
      y: height - 2,
      gain: (height - 5) / Math.max(Math.ceil(high[channel] - low[channel]), 1),
      offset: Math.round(low[channel]),
      top: 1,
      bottom: height - 1,
      colour: place ? series(place + 1) : AMBER,
      opacity: 1,
    }));
    const text = lanes.length === 1 ? columns.channels[lanes[0].channel].name : lines.length ? "Triggers" : "No trigger line";
    return { lanes, labels: [{ text, y: height / 2, colour: lines.length ? AMBER : DIM }], codes: true };
  };
}

/** Regions differ too much in size to share a scale, so each lane has its own. Envelopes rise from a lane's floor. */
export function regionLanes(regionChannels) {
  const scales = new Map();
  return (columns, height) => {
    const envelopes = columns.source === "bands", { low, high } = columns.ranges();
    const regionOf = regionChannels(), shown = indicesOf(columns, ({ name }) => regionOf.has(name));
    const spacing = height / shown.length, lanes = [], labels = [];
    shown.forEach((channel, place) => {
      const { name, unit } = columns.channels[channel], colour = series(place), top = place * spacing;
      scales.set(name, steadyScale(scales.get(name), 1.1 * Math.max(high[channel], -low[channel])));
      const scale = scales.get(name), [y, reach] = envelopes ? [top + spacing - 2, spacing - 3] : [top + spacing / 2, spacing / 2];
      const size = unit === "Am" ? withUnit(scale, "Am") : `${Number(scale.toPrecision(2))} × baseline`;
      lanes.push({ channel, y, gain: reach / scale, offset: 0, top, bottom: top + spacing, colour, opacity: 1 });
      labels.push({ text: regionOf.get(name), y: top + spacing / 2, colour, note: `${envelopes ? "0–" : "±"}${size}` });
    });
    return { lanes, labels };
  };
}
