// One slot: its sensor's readings and traces, and what can be done with it.

import { command } from "./api.js";
import { series } from "./colours.js";
import { Columns } from "./columns.js";
import { $, changed, choice, element, offer, on, onClick, show, toast } from "./dom.js";
import { byHand } from "./hands.js";
import { sensorLanes } from "./lanes.js";
import { distanceOf, noiseWords, staticWords } from "./measures.js";
import { isRecording, session } from "./session.js";
import { drawChannelSpectra } from "./spectrum.js";
import { showTimeAxis, Strip } from "./strip.js";

const SPAN = 5; // s
const NO_FAULTS = new Map(); // here a faulty channel is drawn in full, since that is what one came to see
const called = ({ name, sensor }) => (sensor === name ? "the sensor" : `sensor ${sensor}`);

class SlotPanel {
  name = null;
  #moving = false; // whether the next slot clicked is where the sensor goes
  #columns = new Columns();
  #strip;

  constructor() {
    const options = () => ({ slots: session.slots, faults: NO_FAULTS, colourOf: series });
    this.#strip = new Strip($("slot-traces"), this.#columns, sensorLanes(options, (words) => show("slot-scale", words)));
    showTimeAxis($("slot-time"), SPAN);
    onClick("slot-close", () => this.open(null));
    onClick("slot-move", () => this.open(this.name, !this.#moving));
    onClick("slot-remove", () => this.#remove());
    onClick("slot-fill", () => this.#fill($("spare").value));
    addEventListener("keydown", (event) => event.key === "Escape" && this.name && this.open(this.#moving ? this.name : null));
  }

  get #slot() {
    return session.slots.get(this.name);
  }

  get hasSensor() {
    return Boolean(this.#slot?.channels.length);
  }

  open(name, moving = false) {
    this.name = name;
    this.#moving = moving;
    document.dispatchEvent(new Event("chosen"));
  }

  pick(name) {
    if (this.#moving && name !== this.name) this.#moveTo(session.slots.get(name)).catch((error) => toast(error.message, "bad"));
    else this.open(name === this.name ? null : name);
  }

  async #moveTo(target) {
    const { name, sensor } = this.#slot;
    if (target.blocked) throw new Error(`Slot ${target.name} is blocked. Pick another.`);
    this.open(name);
    const done = target.sensor
      ? await byHand(`Swap ${called(this.#slot)} in ${name} with ${called(target)} in ${target.name}.`, { [sensor]: target.name, [target.sensor]: name }, "swap", { sensor, other: target.sensor })
      : await byHand(`Move ${called(this.#slot)} from ${name} to ${target.name}.`, { [sensor]: target.name }, "move", { sensor, slot: target.name });
    if (done && this.name === name) this.open(target.name);
  }

  #remove() {
    const { name, sensor } = this.#slot;
    return byHand(`Take ${called(this.#slot)} out of ${name}.`, { [sensor]: null }, "remove", { sensor });
  }

  #fill(spare) {
    const { name, sensor } = this.#slot;
    if (sensor) return byHand(`Take ${called(this.#slot)} out of ${name}, and put ${spare} in.`, { [sensor]: null, [spare]: name }, "replace", { sensor, spare });
    return byHand(`Put sensor ${spare} in ${name}.`, { [spare]: name }, "add", { sensor: spare, slot: name });
  }

  show() {
    const slot = this.#slot;
    $("slot-panel").hidden = !slot;
    $("slot-traces-panel").hidden = $("slot-spectra-panel").hidden = $("slot-channels").hidden = !this.hasSensor;
    if (!slot) return;
    const distance = distanceOf(slot), spares = session.status.spare ?? [], free = !isRecording();
    show("slot-title", `Slot ${slot.name} · ${slot.sensor ? `sensor ${slot.sensor}` : slot.blocked ? "blocked" : "empty"}`);
    show("slot-detail", `${Math.round(1000 * distance)} mm from the scalp`);
    this.#moving &&= free;
    $("slot-move").hidden = $("slot-remove").hidden = !(free && slot.sensor);
    $("slot-move").ariaPressed = this.#moving;
    $("spare").hidden = $("slot-fill").hidden = !free || !spares.length || slot.blocked || this.#moving;
    offer("spare", spares.map((spare) => [spare, spare]));
    show("slot-fill", slot.sensor ? "Replace" : "Put in");
    const hint = this.#moving ? "Click the slot that it goes to." : slot.sensor || spares.length ? "" : "To fill it, click a sensor and move it here.";
    show("slot-hint", free ? hint : "Sensors are moved between runs.", this.#moving ? "warn" : "");
    this.#showChannels(slot.channels);
    drawChannelSpectra($("slot-spectra"), session.spectra);
  }

  #showChannels(channels) {
    const table = $("slot-channels"), bad = session.status.processing?.bad ?? {};
    const marked = channels.map(({ name }) => bad[name] === "marked");
    if (changed(table, channels, marked)) {
      const heads = ["Channel", "Noise", "Static field", "State", ""].map((text) => element("th", {}, text));
      table.replaceChildren(element("tr", {}, ...heads), ...channels.map(({ name }, i) => {
        const button = on(element("button", {}, marked[i] ? "Unmark" : "Mark bad"), "click", () => command("mark", { channel: name, bad: !marked[i] }));
        const cells = ["noise", "static", "state"].map((part) => element("td", { id: `slot-${part}-${i}` }));
        return element("tr", {}, element("td", {}, name), ...cells, element("td", {}, button));
      }));
    }
    channels.forEach((channel, i) => {
      const fault = session.faults.get(channel.name);
      show(`slot-noise-${i}`, noiseWords(channel));
      show(`slot-static-${i}`, staticWords(channel));
      show(`slot-state-${i}`, fault?.word ?? "good", fault ? "bad" : "good");
    });
  }

  frameQuery() {
    if (!this.hasSensor) return null;
    return { slot: this.name, [choice("slot-stream")]: `${SPAN},${this.#strip.width}` };
  }

  draw(frames) {
    this.#strip.advance(this.#columns.accept(frames, choice("slot-stream")));
  }
}

export const slotPanel = new SlotPanel();
