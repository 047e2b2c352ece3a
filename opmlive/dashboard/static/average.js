// The events by name, and the running average of the chosen one: a butterfly, and the field at one latency.

import { command, getAverage } from "./api.js";
import { Surface } from "./canvas.js";
import { css, GRID, placeColour, series, TEXT } from "./colours.js";
import { $, changed, choice, element, onClick, show } from "./dom.js";
import { FieldMap } from "./fieldmap.js";
import { clamp, counted, peakOf, steadyScale, whole, withUnit } from "./numbers.js";
import { session } from "./session.js";

const MARGIN = 3.9; // rem, left of the butterfly
const KEY_STEP = 0.005; // s

class AveragePanel {
  map = new FieldMap($("average-map"));
  #trigger = null;
  #latency = null; // s; null follows the peak
  #average = null;
  #fetching = false;
  #fetched = "";

  constructor() {
    const canvas = $("average");
    new ResizeObserver(() => this.#drawCurves()).observe(canvas);
    for (const event of ["pointerdown", "pointermove"]) canvas.addEventListener(event, (pointer) => pointer.buttons && this.#point(pointer));
    canvas.addEventListener("keydown", ({ key }) => {
      const step = { ArrowLeft: -KEY_STEP, ArrowRight: KEY_STEP }[key];
      if (step && this.#average?.trials) this.#choose(this.#average.latency + step);
    });
    $("averaged").addEventListener("change", () => this.#drawCurves());
    onClick("peak", () => this.#choose(null));
    onClick("reset", () => command("reset_average"));
  }

  #point({ offsetX }) {
    if (!this.#average?.trials) return;
    const [start, end] = this.#average.span;
    this.#choose(start + clamp((offsetX - this.left) / ($("average").clientWidth - this.left), 0, 1) * (end - start));
  }

  #choose(latency) {
    this.#latency = latency;
    $("peak").hidden = latency === null;
    this.#fetch();
  }

  /** The chosen trigger stays on offer while it has not yet come in this run, so that the choice holds. */
  show() {
    const counts = new Map(session.triggers.map(({ label, count }) => [label, count]));
    this.#trigger ??= session.triggers[0]?.label ?? null;
    const labels = [...new Set([...counts.keys(), this.#trigger])].filter(Boolean);
    if (changed($("codes"), labels)) $("codes").replaceChildren(...labels.map((label) => this.#button(label)));
    labels.forEach((label, i) => {
      const button = $("codes").children[i];
      button.ariaPressed = label === this.#trigger;
      button.lastChild.textContent = whole(counts.get(label) ?? 0);
    });
    $("averaged").hidden = $("regions-panel").hidden;
    this.#fetch();
  }

  #button(label) {
    const averaged = session.triggers.find((trigger) => trigger.label === label)?.code !== null;
    const onclick = () => {
      this.#trigger = label;
      this.show();
    };
    return element("button", { onclick, disabled: !averaged }, element("span", {}, label), element("b"));
  }

  /** One request at a time; what is chosen meanwhile is fetched after it. */
  async #fetch() {
    const query = { trigger: this.#trigger, latency: this.#latency }, wanted = JSON.stringify([query, session.averaged]);
    if (!this.#trigger || this.#fetching || wanted === this.#fetched) return;
    this.#fetching = true;
    const average = await getAverage(query).catch(() => null);
    this.#fetching = false;
    if (!average) return;
    this.#fetched = wanted;
    this.#draw(average);
    this.#fetch();
  }

  #draw(average) {
    this.#average = average;
    const share = average.judged > average.trials ? ` of ${whole(average.judged)}, ${Math.round((100 * average.trials) / average.judged)} %` : "";
    show("trials", counted(average.trials, "trial") + share);
    const delay = Math.round(1000 * average.filter_delay), late = average.trials && delay && `Times include the live filter's delay, about ${delay} ms.`;
    show("average-notes", [average.left_out && `Left out: ${average.left_out}.`, late].filter(Boolean).join(" "));
    $("average-notes").title = $("average-notes").textContent;
    this.#drawCurves();
    const scale = average.picture && steadyScale(null, 0.9 * this.map.peakOf(average.picture));
    this.map.draw(average.picture, scale);
    show("average-latency", scale ? `${Math.round(1000 * average.latency)} ms, ±${withUnit(scale, "T")}`.replace("-", "−") : "");
  }

  #showKey(regions) {
    if (!changed($("average-key"), regions)) return;
    $("average-key").replaceChildren(...regions.map((name, i) => {
      const entry = element("span", {}, `— ${name}`);
      entry.style.color = css(series(i));
      return entry;
    }));
  }

  #whyEmpty() {
    if (session.status?.recording?.events?.ended) return "No trial of the last run";
    return this.#trigger ? "Waiting for a trial" : "No event yet";
  }

  #drawCurves() {
    const surface = new Surface($("average")), { width, height, rem } = surface, stream = choice("averaged");
    const average = this.#average, curves = average?.[stream];
    this.#showKey(stream === "roi" && curves ? curves.names : []);
    if (!curves) return surface.text(this.#whyEmpty(), width / 2, height / 2, "center");
    const [start, end] = average.span, top = 0.5 * rem, bottom = height - 1.4 * rem, points = curves.values.length / curves.names.length;
    const scale = steadyScale(null, peakOf(curves.values));
    this.left = MARGIN * rem;
    const x = (time) => this.left + ((time - start) / (end - start)) * (width - this.left);
    const y = (value) => top + ((1 - value / scale) / 2) * (bottom - top);
    for (const time of [0, 0.2, 0.4]) {
      surface.line([[x(time), top], [x(time), bottom]], GRID);
      surface.text(time ? `${1000 * time} ms` : "0", x(time), height - 0.6 * rem, "center");
    }
    for (const value of [scale, 0, -scale]) {
      surface.text(value ? withUnit(value, stream === "roi" ? "Am" : "T") : "0", this.left - 0.4 * rem, y(value), "right");
    }
    const slotOf = new Map(session.layout.slots.flatMap((slot) => slot.channels.map(({ name }) => [name, slot])));
    curves.names.forEach((name, i) => {
      const values = curves.values.subarray(i * points, (i + 1) * points);
      const line = Array.from(values, (value, k) => [x(start + ((k + 0.5) / points) * (end - start)), y(value)]);
      if (stream === "roi") surface.line(line, series(i), 1.5);
      else surface.line(line, placeColour(slotOf.get(name)), ...(curves.names.length > 40 ? [1 / devicePixelRatio, 0.7] : [1.2]));
    });
    surface.line([[x(average.latency), top], [x(average.latency), bottom]], TEXT);
  }
}

export const averagePanel = new AveragePanel();
