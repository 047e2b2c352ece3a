// A picture that scrolls for ever. It is a row of narrow canvases that slides along, so that each frame changes
// only the newest of them: shifting one wide canvas costs a browser several times as much.

import { element } from "./dom.js";

const TILE = 192; // pixels wide
const MOST_PIXELS = 4096;

export class Tiles {
  width = 1;
  height = 1;
  ratio = 1; // of its pixels to the page's
  #track = element("div", { className: "track" });
  #pens = new Map(); // by tile's number
  #newest = null;

  constructor(view) {
    this.view = view;
    view.append(this.#track);
  }

  /** Takes the size of its element. Returns whether that has changed. */
  fit() {
    const { clientWidth, clientHeight } = this.view, ratio = Math.min(devicePixelRatio, MOST_PIXELS / clientWidth);
    const size = { width: Math.floor(clientWidth * ratio), height: Math.max(Math.floor(clientHeight * ratio), 1), ratio };
    if (Object.keys(size).every((key) => size[key] === this[key])) return false;
    Object.assign(this, size);
    this.#pens.clear();
    this.#track.replaceChildren();
    this.#newest = null;
    return true;
  }

  /** Puts column number `last` at the right edge. */
  scrollTo(last) {
    const newest = Math.floor(last / TILE);
    if (newest !== this.#newest) this.#lay(newest);
    this.#track.style.transform = `translateX(${(this.width - 1 - (last - newest * TILE)) / this.ratio}px)`;
  }

  #lay(newest) {
    const numbers = Array.from({ length: Math.ceil(this.width / TILE) + 1 }, (_, back) => newest - back);
    const spare = [...this.#pens].filter(([number]) => !numbers.includes(number)).map(([, pen]) => pen);
    this.#pens = new Map(numbers.map((number) => [number, this.#pens.get(number) ?? spare.pop() ?? this.#newPen()]));
    for (const [number, pen] of this.#pens) pen.canvas.style.transform = `translateX(${((number - newest) * TILE) / this.ratio}px)`;
    this.#newest = newest;
  }

  #newPen() {
    const canvas = this.#track.appendChild(element("canvas", { width: TILE, height: this.height }));
    Object.assign(canvas.style, { width: `${TILE / this.ratio}px`, height: `${this.height / this.ratio}px` });
    return canvas.getContext("2d", { alpha: false });
  }

  /** Calls `draw(pen, x)` on each tile that has any of the columns `first` to `last`; x is where `first` lies in it. */
  across(first, last, draw) {
    for (const [number, pen] of this.#pens) {
      if (first < (number + 1) * TILE && last >= number * TILE) draw(pen, first - number * TILE);
    }
  }
}
