// The field over the head: colours and contours, the measured slots as dots, and a veil over what is uncertain.

import { fit } from "./canvas.js";
import { along, css, DIM, FAULT, PANEL, SIGNED, UNSIGNED } from "./colours.js";
import { element } from "./dom.js";
import { clamp, peakOf } from "./numbers.js";
import { HEAD, NOSE_AND_EARS } from "./outline.js";

const EXTENT = 1.1; // of a picture, as in topography.py
const LEVELS = 4; // contours on each side of zero
const VEIL = 0.75; // how opaque it is where nothing can be trusted
const palette = (stops) => Array.from({ length: 256 }, (_, i) => [...along(stops, i / 255), 255]);
const PALETTES = { signed: palette(SIGNED), unsigned: palette(UNSIGNED) };

/** Marching squares: adds to `path` the lines, in grid steps, along which `picture` equals `level`. */
function addContour(path, picture, size, level) {
  for (let row = 0; row < size - 1; row++) {
    for (let column = 0; column < size - 1; column++) {
      const at = row * size + column;
      const a = picture[at] - level, b = picture[at + 1] - level;
      const d = picture[at + size] - level, c = picture[at + size + 1] - level;
      if (a > 0 === b > 0 && b > 0 === c > 0 && c > 0 === d > 0) continue;
      const crossings = [];
      if (a > 0 !== b > 0) crossings.push([column + a / (a - b), row]);
      if (b > 0 !== c > 0) crossings.push([column + 1, row + b / (b - c)]);
      if (d > 0 !== c > 0) crossings.push([column + d / (d - c), row + 1]);
      if (a > 0 !== d > 0) crossings.push([column, row + a / (a - d)]);
      crossings.forEach((point, i) => (i % 2 ? path.lineTo(...point) : path.moveTo(...point)));
    }
  }
}

export class FieldMap {
  #small = element("canvas");
  #cover = element("canvas"); // all that lies over the field, and changes seldom
  #marks = { slots: [], faulty: [], trust: null };
  #shown = [null];

  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d", { alpha: false });
    new ResizeObserver(() => this.mark(this.#marks)).observe(canvas);
  }

  /** `slots` are the layout's; `faulty` names those that are left out; `trust` is a picture from 0 to 1. */
  mark(marks) {
    this.#marks = marks;
    if (!this.canvas.clientWidth) return;
    fit(this.canvas);
    this.#drawCover();
    this.draw(...this.#shown);
  }

  /** The strongest value at any slot. Beyond the slots a picture is only extrapolated, and must not set the scale. */
  peakOf(picture) {
    const size = Math.sqrt(picture.length), step = (place) => Math.round(((place / EXTENT + 1) / 2) * (size - 1));
    return peakOf(this.#marks.slots.map(({ x, y }) => picture[step(-y) * size + step(x)]));
  }

  /** `scale` is the field that has the strongest colour. */
  draw(picture, scale, signed = true) {
    this.#shown = [picture, scale, signed];
    const { pen, canvas } = this;
    pen.resetTransform();
    pen.fillStyle = css(PANEL);
    pen.fillRect(0, 0, canvas.width, canvas.height);
    if (picture) {
      const colours = signed ? PALETTES.signed : PALETTES.unsigned, least = signed ? -scale : 0;
      const size = this.#spread(pen, picture, (value) => colours[Math.round(255 * clamp((value - least) / (scale - least), 0, 1))]);
      this.#drawContours(picture, size, scale, signed);
    }
    pen.resetTransform();
    pen.drawImage(this.#cover, 0, 0);
  }

  /** Makes the pen's unit the flattened helmet's. Returns that unit in pixels. */
  #centre(pen) {
    const { width, height } = this.canvas, unit = Math.min(width / 2.42, height / 2.34);
    pen.setTransform(unit, 0, 0, unit, width / 2, height / 2 + 0.055 * unit);
    return unit;
  }

  #spread(pen, picture, colourOf) {
    const size = Math.sqrt(picture.length), image = new ImageData(size, size);
    picture.forEach((value, i) => image.data.set(colourOf(value), 4 * i));
    if (this.#small.width !== size) Object.assign(this.#small, { width: size, height: size });
    this.#small.getContext("2d").putImageData(image, 0, 0);
    const edge = (EXTENT * size) / (size - 1); // a value belongs to the middle of its pixel
    this.#centre(pen);
    pen.drawImage(this.#small, -edge, -edge, 2 * edge, 2 * edge);
    return size;
  }

  #drawContours(picture, size, scale, signed) {
    const { pen } = this, step = (2 * EXTENT) / (size - 1), pixel = devicePixelRatio / (this.#centre(pen) * step);
    pen.transform(step, 0, 0, step, -EXTENT, -EXTENT);
    const lines = new Path2D(), zero = new Path2D();
    for (let level = signed ? -LEVELS : 1; level <= LEVELS; level++) {
      addContour(level ? lines : zero, picture, size, (level * scale) / LEVELS);
    }
    pen.lineWidth = pixel;
    pen.strokeStyle = css(PANEL, 0.4);
    pen.stroke(lines);
    pen.strokeStyle = css(PANEL, 0.85);
    pen.stroke(zero);
  }

  #drawCover() {
    const { width, height } = this.canvas, { slots, faulty, trust } = this.#marks;
    const pen = Object.assign(this.#cover, { width, height }).getContext("2d");
    if (trust) this.#spread(pen, trust, (value) => [...PANEL, 255 * VEIL * (1 - value)]);
    const unit = this.#centre(pen), pixel = devicePixelRatio / unit;
    const head = new Path2D(), outside = new Path2D();
    head.arc(0, 0, HEAD, 0, 2 * Math.PI);
    outside.rect(-2, -2, 4, 4);
    outside.addPath(head);
    Object.assign(pen, { fillStyle: css(PANEL), strokeStyle: css(DIM), lineWidth: 1.5 * pixel }).fill(outside, "evenodd");
    pen.stroke(head);
    pen.stroke(new Path2D(NOSE_AND_EARS));
    const measured = slots.filter((slot) => slot.channels.length), radius = clamp(0.022, 1.3 * pixel, 4 * pixel);
    for (const slot of measured) {
      pen.beginPath();
      pen.arc(slot.x, -slot.y, radius, 0, 2 * Math.PI);
      const bad = faulty.includes(slot.name);
      Object.assign(pen, { fillStyle: css(bad ? FAULT : PANEL), strokeStyle: css(bad ? PANEL : [255, 255, 255], 0.8), lineWidth: pixel });
      pen.fill();
      pen.stroke();
    }
  }
}
