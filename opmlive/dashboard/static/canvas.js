// A canvas to draw on in CSS pixels, sharp on any screen.

import { css, DIM, PANEL } from "./colours.js";

/** Gives the canvas a pixel for each of the screen's. Returns whether that changed its size, which clears it. */
export function fit(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((length) => Math.max(Math.round(length * devicePixelRatio), 1));
  if (canvas.width === width && canvas.height === height) return false;
  Object.assign(canvas, { width, height });
  return true;
}

export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
export const font = (size) => `${size}px ${getComputedStyle(document.body).fontFamily}`;

/** A cleared canvas, with its size, and the two things that every chart draws. */
export class Surface {
  constructor(canvas) {
    fit(canvas);
    this.width = canvas.clientWidth;
    this.height = canvas.clientHeight;
    this.rem = rem();
    this.pen = canvas.getContext("2d", { alpha: false });
    this.pen.setTransform(canvas.width / (this.width || 1), 0, 0, canvas.height / (this.height || 1), 0, 0);
    Object.assign(this.pen, { font: font(0.86 * this.rem), textBaseline: "middle", lineJoin: "bevel", fillStyle: css(PANEL) });
    this.pen.fillRect(0, 0, this.width, this.height);
  }

  /** Text longer than `room` is cut short. */
  text(words, x, y, align = "left", colour = DIM, room = Infinity) {
    let shown = `${words}`;
    for (let keep = shown.length - 1; keep > 0 && this.pen.measureText(shown).width > room; keep--) {
      shown = `${`${words}`.slice(0, keep)}…`;
    }
    Object.assign(this.pen, { textAlign: align, fillStyle: css(colour) }).fillText(shown, x, y);
  }

  line(points, colour, thickness = 1, opacity = 1) {
    Object.assign(this.pen, { strokeStyle: css(colour, opacity), lineWidth: thickness }).beginPath();
    for (const [x, y] of points) this.pen.lineTo(x, y);
    this.pen.stroke();
  }
}
