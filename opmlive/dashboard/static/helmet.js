// The helmet from above, with a disc for each slot.

import { css, isLight } from "./colours.js";
import { changed, shape } from "./dom.js";
import { HEAD, NOSE_AND_EARS } from "./outline.js";

const UNIT = 500;

export class Helmet {
  #slots = new Map();

  /** `onPick` gets the name of a slot that is clicked. */
  constructor(svg, onPick) {
    this.svg = svg;
    this.onPick = onPick;
    svg.setAttribute("viewBox", "-600 -615 1200 1175");
  }

  #build(layout) {
    const { svg } = this;
    svg.replaceChildren();
    const outline = shape(svg, "g", { class: "outline", transform: `scale(${UNIT})` });
    shape(outline, "circle", { r: HEAD });
    shape(outline, "path", { d: NOSE_AND_EARS });
    shape(svg, "text", { class: "side", x: -520, y: -470 }, "Left");
    shape(svg, "text", { class: "side", x: 520, y: -470 }, "Right");
    this.radius = UNIT * Math.min(layout.radius, 0.085);
    this.underlay = shape(svg, "g");
    this.#slots = new Map(layout.slots.map((slot) => [slot.name, this.#addSlot(slot)]));
    this.overlay = shape(svg, "g", { class: "overlay" });
  }

  #addSlot(slot) {
    const x = UNIT * slot.x, y = -UNIT * slot.y;
    const group = shape(this.svg, "g", { transform: `translate(${x} ${y})`, "data-slot": slot.name });
    const disc = shape(group, "circle", { r: this.radius });
    const size = (3.05 * this.radius) / Math.max(slot.name.length, 4);
    const label = shape(group, "text", { "font-size": size }, slot.name);
    if (this.onPick) {
      group.setAttribute("role", "button");
      group.setAttribute("tabindex", slot.channels.length ? 0 : -1);
      group.addEventListener("click", () => this.onPick(slot.name));
      group.addEventListener("keydown", (event) => event.key === "Enter" && this.onPick(slot.name));
    }
    return { x, y, group, disc, label, title: shape(group, "title") };
  }

  /**
   * `look(slot)` gives a slot's {classes, colour, tag, title}. `moves` are {from, to}, drawn as arrows;
   * `activity` is a list of [x, y, weight], drawn as a glow.
   */
  show(layout, look, moves = [], activity = []) {
    if (changed(this.svg, layout.id)) this.#build(layout);
    const looks = layout.slots.map(look);
    if (!changed(this, layout.id, looks, moves, activity)) return;
    this.underlay.replaceChildren();
    this.overlay.replaceChildren();
    const glow = shape(this.underlay, "g", { class: "activity" });
    for (const [x, y, weight] of activity) shape(glow, "circle", { cx: UNIT * x, cy: -UNIT * y, r: 42, opacity: 0.6 * weight });
    for (const { from, to } of moves) this.#arrow(this.#slots.get(from), this.#slots.get(to));
    layout.slots.forEach((slot, i) => {
      const { classes, colour, tag, title } = looks[i], drawn = this.#slots.get(slot.name);
      drawn.group.setAttribute("class", `slot ${classes}${colour && isLight(colour) ? " light" : ""}`);
      drawn.disc.style.fill = colour ? css(colour) : "";
      drawn.title.textContent = title;
      if (tag) shape(this.overlay, "text", { class: "tag", x: drawn.x, y: drawn.y + this.radius + 9 }, tag);
    });
  }

  #arrow(from, to) {
    if (!from || !to) return;
    const angle = Math.atan2(to.y - from.y, to.x - from.x);
    const step = ({ x, y }, length, turn = 0) => ({ x: x + length * Math.cos(angle + turn), y: y + length * Math.sin(angle + turn) });
    const tip = step(to, -this.radius - 3);
    const strokes = [step(from, this.radius), step(tip, -18, 0.5), step(tip, -18, -0.5)];
    shape(this.underlay, "path", { class: "arrow", d: strokes.map(({ x, y }) => `M${x} ${y}L${tip.x} ${tip.y}`).join("") });
  }
}

/** A slot in words, under both of its names. */
export function slotTitle(slot) {
  if (!slot.channels.length) return `${slot.name}: ${slot.blocked ? "blocked" : "empty"}`;
  return `Slot ${slot.name}, sensor ${slot.sensor}`;
}
