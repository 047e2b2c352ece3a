// A scrolling plot. Each frame paints only the new columns, straight into pixels:
// stroking hundreds of paths would take a whole core where there is no graphics card.

import { font, rem, Surface } from "./canvas.js";
import { AMBER, css, FAULT, PANEL } from "./colours.js";
import { changed, element } from "./dom.js";
import { Tiles } from "./tiles.js";

const SHADE = [62, 36, 40]; // behind samples that cannot be trusted
const REVIEW = 1000; // ms between looks at whether the scales still suit

/**
 * `arrange(columns, height)` says what goes where, with heights in CSS pixels:
 * lanes, as {channel, y, gain (pixels per unit), offset, top, bottom, colour, opacity};
 * labels, as {text, y, colour, note}; and `codes`, true to write each event's name beside it.
 * Bad spans are shaded, and with `causes` each has its cause written before it.
 */
export class Strip {
  #arrange;
  #tiles;
  #plan = { lanes: [], labels: [] };
  #reviewed = -Infinity;
  #causes;
  #labelled = 0; // the time of the last event or span whose text is drawn

  constructor(container, columns, arrange, causes = false) {
    this.#causes = causes;
    this.names = element("canvas", { className: "names" });
    this.view = element("div", { className: "strip" });
    this.#tiles = new Tiles(this.view);
    container.append(this.names, this.view);
    this.columns = columns;
    this.#arrange = arrange;
    new ResizeObserver(() => this.review()).observe(this.view);
  }

  /** In columns. */
  get width() {
    return this.#tiles.width;
  }

  get lanes() {
    return this.#plan.lanes;
  }

  /** Arranges the lanes again, and repaints if that changed anything. Returns whether it did. */
  review(force = false) {
    if (!this.view.clientWidth) return false;
    this.#reviewed = performance.now();
    const resized = this.#tiles.fit();
    this.#plan = this.#arrange(this.columns, this.view.clientHeight);
    if (!changed(this, this.#plan) && !resized && !force) return false;
    this.#drawLabels();
    this.#labelled = 0;
    this.#paint(this.width);
    return true;
  }

  /** Shows the `added` newest columns. */
  advance(added) {
    if (!added) return;
    const whole = added >= this.columns.count;
    const due = whole || performance.now() - this.#reviewed > REVIEW;
    if (!(due && this.review(whole))) this.#paint(Math.min(added, this.width));
    this.view.dataset.column = this.columns.last;
  }

  #paint(width) {
    const { columns } = this, { height, ratio } = this.#tiles, n = columns.channels.length;
    const half = 0.5 * Math.max(ratio, 1);
    const image = new ImageData(width, height), pixels = image.data;
    new Uint32Array(pixels.buffer).fill(new Uint32Array(Uint8Array.of(...PANEL, 255).buffer)[0]);
    for (let age = 0; age < Math.min(width, columns.count ?? 0); age++) {
      const values = columns.column(age), x = width - 1 - age;
      if (columns.isBad(age)) for (let row = 0; row < height; row++) pixels.set(SHADE, 4 * (row * width + x));
      for (const { channel, y, gain, offset, top, bottom, colour, opacity } of this.lanes) {
        const upper = Math.min(Math.max(y - gain * (values[n + channel] - offset), top), bottom);
        const lower = Math.min(Math.max(y - gain * (values[channel] - offset), top), bottom);
        const from = Math.max(ratio * upper - half, 0), to = Math.min(ratio * lower + half, height);
        for (let row = Math.floor(from); row < to; row++) { // no turn where there is NaN, which leaves a gap
          const cover = opacity * (Math.min(row + 1, to) - Math.max(row, from)), at = 4 * (row * width + x);
          pixels[at] += cover * (colour[0] - pixels[at]);
          pixels[at + 1] += cover * (colour[1] - pixels[at + 1]);
          pixels[at + 2] += cover * (colour[2] - pixels[at + 2]);
        }
      }
    }
    this.#tiles.scrollTo(columns.last);
    this.#tiles.across(columns.last - width + 1, columns.last, (pen, x) => pen.putImageData(image, x, 0));
    if (this.#plan.codes) this.#drawTexts(columns.onsets, AMBER, ratio);
    else if (this.#causes) this.#drawTexts(columns.bad.map(([start, , cause]) => [start, cause]), FAULT, ratio);
  }

  /** A text stands before its time, where the picture is finished, and so it scrolls along. */
  #drawTexts(texts, colour, ratio) {
    const { last, count, span } = this.columns;
    for (const [time, text] of texts) {
      const column = Math.floor((time * count) / span);
      if (time <= this.#labelled || column > last) continue;
      const size = 0.8 * rem() * ratio, width = Math.ceil(size * (0.6 * `${text}`.length + 0.4));
      if (((time - this.#labelled) * count) / span > width + 4 * ratio) {
        this.#tiles.across(column - width, column, (pen, x) =>
          Object.assign(pen, { font: font(size), textBaseline: "top", fillStyle: css(colour) }).fillText(text, x, 2 * ratio));
      }
      this.#labelled = time;
    }
  }

  /** As many names as there is room for. Those marked `first` get their place before the others. */
  #drawLabels() {
    const surface = new Surface(this.names), line = 0.98 * surface.rem, room = surface.width - 0.5 * surface.rem;
    const taken = [], labels = this.#plan.labels;
    for (const { text, y, colour, note } of labels.toSorted((a, b) => Boolean(b.first) - Boolean(a.first))) {
      const place = Math.min(Math.max(y, line / 2), surface.height - line / 2);
      if (taken.some((other) => Math.abs(other - place) < line)) continue;
      taken.push(place);
      const noted = note && surface.height / labels.length > 2.1 * line;
      surface.text(text, room, noted ? place - line / 2 : place, "right", colour, room);
      if (noted) surface.text(note, room, place + line / 2, "right", undefined, room);
    }
  }
}

export function showTimeAxis(row, span, paused = false) {
  const steps = span === 2 ? 4 : 5;
  const ticks = Array.from({ length: steps }, (_, i) => `−${Number((span * (1 - i / steps)).toFixed(1))} s`);
  row.replaceChildren(...[...ticks, paused ? "paused" : "now"].map((tick) => element("span", {}, tick)));
}
