// Advice from the run just ended, and where that run's activity was found.

import { command } from "./api.js";
import { $, changed, element, offer, onClick, show } from "./dom.js";
import { drawHead } from "./head.js";
import { fileName } from "./numbers.js";
import { isRecording, session } from "./session.js";

const BANDS = { "8,13": "Change at 8–13 Hz", "15,29": "Change at 15–29 Hz" };
const endedRuns = () => session.status.recording?.runs ?? [];

/** Arrays are slots by sensor. Sensors that are named after their slots take new names as they move, so only slots count. */
export function sameArray(one, other) {
  const unnamed = [one, other].some((array) => Object.entries(array).every(([sensor, slot]) => sensor === slot));
  const [these, those] = [one, other].map((array) => JSON.stringify((unnamed ? Object.values(array) : Object.entries(array)).sort()));
  return these === those;
}

class AdvicePanel {
  #reply = null; // the service's, with `before`: the array that it was asked about
  #busy = false;
  #problem = "";
  #askedAfter; // the last ended run when advice was last asked for; null for none

  constructor() {
    onClick("advise", () => this.#ask());
    $("advice-basis").addEventListener("change", () => this.show());
  }

  /** The advised array, unless the helmet has since been changed in some other way. */
  get target() {
    const reply = this.#reply, { sensors } = session.status;
    return reply && (sameArray(sensors, reply.before) || sameArray(sensors, reply.slots)) ? reply.slots : null;
  }

  get activity() {
    return this.#reply?.advice.activity;
  }

  async #ask() {
    const basis = $("advice-basis").value, event = $("advice-event").value, before = session.status.sensors;
    const fromRun = basis === "none" ? {} : { runs: 1, event: event ? Number(event) : null, band: BANDS[basis] ? basis.split(",").map(Number) : null };
    this.#askedAfter = endedRuns().at(-1)?.file ?? null;
    [this.#busy, this.#reply, this.#problem] = [true, null, ""];
    try {
      this.#reply = { ...(await command("advise", { move: Number($("advice-moves").value), ...fromRun })), before };
    } catch (error) {
      this.#problem = error.message;
    } finally {
      this.#busy = false;
    }
  }

  show() {
    const last = endedRuns().at(-1), canAsk = !(this.#busy || isRecording() || session.status.hands || session.stale);
    // A run tells where the activity is only within regions, and only around triggers.
    const codes = [...new Set(session.triggers.map(({ code }) => code).filter((code) => code !== null))];
    const ofRun = last && session.regions.length ? [["evoked", "Evoked response"], ...Object.entries(BANDS)] : [];
    if (changed(this, ofRun.length)) $("advice-basis").value = "";
    offer("advice-basis", [...ofRun, ["none", "Noise alone"]]);
    offer("advice-event", [["", "Any code"], ...codes.map((code) => [code, `Code ${code}`])]);
    $("advice-event").hidden = $("advice-basis").value === "none";
    $("advise").disabled = !canAsk;
    if (canAsk && this.#askedAfter !== (last?.file ?? null)) this.#ask();
    this.#showAdvice();
    this.#showActivity();
  }

  #showAdvice() {
    const reply = this.#reply, say = (headline, detail, tone) => [show("advice", headline, tone), show("advice-detail", detail)];
    show("advice-from", reply?.runs.length ? `from ${fileName(reply.runs.at(-1))}` : "");
    show("advice-notes", reply?.advice.notes.join(" ") ?? "");
    $("assumptions").hidden = !reply?.advice.notes.length;
    if (this.#busy) say("Working it out …", "");
    else if (this.#problem) say("No advice", this.#problem, "warn");
    else if (!reply) say("No advice yet", isRecording() ? "It comes by itself once this run is stopped." : "");
    else if (!this.target) say("The array has changed", "This advice was for another one. Ask again.");
    else {
      const { summary, one_more: more } = reply.advice;
      const next = more?.worth_it ? `One more sensor would do most in ${more.slot}.` : "";
      say(sameArray(reply.before, reply.slots) ? "No move is worth making." : summary, next);
    }
  }

  #showActivity() {
    const { activity } = this, sources = activity?.sources ?? [];
    const without = session.regions.length ? "A run with triggers shows where in the regions this participant responds." : "Name regions under [rois] to have it found.";
    show("activity", activity?.message ?? without);
    $("activity").className = activity ? "" : "detail";
    drawHead($("activity-head"), session.layout, sources);
    if (!changed($("sources"), sources)) return;
    $("sources").replaceChildren(...sources.map(({ event, region, spread }) =>
      element("li", {}, element("span", {}, `Code ${event}: ${region}`), element("span", { className: "end" }, `within ${Math.round(1000 * spread)} mm`))));
  }
}

export const advicePanel = new AdvicePanel();
