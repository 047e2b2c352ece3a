// The helmet from above: each slot's name, its state, and the field in it.

import { steadyScale } from "./plots.js";

const ZERO = [32, 43, 56], POSITIVE = [190, 110, 0], NEGATIVE = [0, 114, 200];

function add(parent, tag, attributes, text = "") {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

export class Helmet {
  constructor(svg, layout) {
    svg.replaceChildren();
    add(svg, "path", { d: "M-36 -542 0 -580 36 -542" });
    add(svg, "text", { class: "side", x: -490, y: -490 }, "Left");
    add(svg, "text", { class: "side", x: 490, y: -490 }, "Right");
    this.radius = 505 * layout.radius;
    this.slots = layout.slots.map((slot) => {
      const x = 505 * slot.x, y = -505 * slot.y;
      const group = add(svg, "g", { transform: `translate(${x} ${y})` });
      const size = Math.min((this.radius * (slot.channels.length ? 2.45 : 2.8)) / Math.max(slot.name.length, 4), 30);
      const disc = add(group, "circle", { r: this.radius });
      add(group, "text", { "font-size": size }, slot.name);
      return { ...slot, x, y, group, disc, title: add(group, "title", {}) };
    });
    this.overlay = add(svg, "g", {});
  }

  /** `bad` has reasons by channel; `advice` has the slot `to`, and `from` if it is a move. */
  showStates(bad, advice) {
    const key = JSON.stringify([bad, advice]);
    if (key === this.shown) return;
    this.shown = key;
    this.overlay.replaceChildren();
    for (const slot of this.slots) {
      const why = [...new Set(slot.channels.filter((name) => name in bad).map((name) => bad[name]))].join(", ");
      let state = slot.blocked ? "blocked" : slot.name === advice?.to ? "advised" : "empty";
      if (slot.channels.length) state = why ? "bad" : "good";
      slot.group.setAttribute("class", `slot ${state}`);
      slot.title.textContent = `${slot.name}: ${slot.sensor ? `sensor ${slot.sensor}, ` : ""}${state} ${why}`.trim();
      if (why) add(this.overlay, "text", { class: "why", x: slot.x, y: slot.y + this.radius + 8 }, why);
    }
    const [from, to] = [advice?.from, advice?.to].map((name) => this.slots.find((slot) => slot.name === name));
    if (from && to) this.#arrow(from, to);
  }

  #arrow(from, to) {
    const angle = Math.atan2(to.y - from.y, to.x - from.x);
    const step = ({ x, y }, length, turn = 0) => ({ x: x + length * Math.cos(angle + turn), y: y + length * Math.sin(angle + turn) });
    const tip = step(to, -this.radius - 4);
    const strokes = [step(from, 0.8 * this.radius), step(tip, -22, 0.5), step(tip, -22, -0.5)];
    add(this.overlay, "path", { class: "arrow", d: strokes.map(({ x, y }) => `M${x} ${y}L${tip.x} ${tip.y}`).join("") });
  }

  /** Returns the field, in fT, that has the strongest colour. */
  showField(values) {
    if (values?.length !== this.slots.length) return null;
    const peak = Math.max(...values.map(Math.abs));
    this.level = 0.9 * (this.level ?? peak) + 0.1 * peak;
    const scale = steadyScale("field", 0.6 * this.level);
    this.slots.forEach((slot, i) => {
      const share = Math.min(Math.abs(values[i]) / scale, 1), end = values[i] < 0 ? NEGATIVE : POSITIVE;
      slot.disc.style.fill = `rgb(${ZERO.map((start, k) => Math.round(start + share * (end[k] - start)))})`;
    });
    return scale;
  }
}
