// The advice that stands, which the service keeps, and where its run's activity was found.

import { command } from "./api.js";
import { $, changed, element, offer, onClick, show } from "./dom.js";
import { drawHead } from "./head.js";
import { fileName } from "./numbers.js";
import { isRecording, session } from "./session.js";

const BANDS = { "8,13": "Change at 8–13 Hz", "15,29": "Change at 15–29 Hz" };
const endedRuns = () => session.status.recording?.runs ?? [];
const runTitle = (file) => fileName(file).replace(/^.*_run-0*(\d+)_?(.*)\.xdf$/, "Run $1 $2").trim();

/** Arrays are slots by sensor. Sensors that are named after their slots take new names as they move, so only slots count. */
export function sameArray(one, other) {
  const unnamed = [one, other].some((array) => Object.entries(array).every(([sensor, slot]) => sensor === slot));
  const [these, those] = [one, other].map((array) => JSON.stringify((unnamed ? Object.values(array) : Object.entries(array)).sort()));
  return these === those;
}

/** The menus as the arguments of `advise`. */
function menusQuestion() {
  const basis = $("advice-basis").value, move = Number($("advice-moves").value);
  if (basis === "none") return { move, run: null, event: null, band: null };
  return { move, run: $("advice-run").value, event: JSON.parse($("advice-event").value), band: BANDS[basis] ? basis.split(",").map(Number) : null };
}

function setMenus({ move, run, event, band }) {
  const values = { moves: move, run, event: JSON.stringify(event), basis: run ? `${band ?? "evoked"}` : "none" };
  for (const [menu, value] of Object.entries(values)) {
    if ([...$(`advice-${menu}`).options].some((option) => option.value === `${value}`)) $(`advice-${menu}`).value = value;
  }
}

function menusMatch(question) {
  const same = Object.entries(menusQuestion()).every(([name, value]) => JSON.stringify(value) === JSON.stringify(question[name] ?? null));
  return same && !(question.add || question.remove || question.window);
}

class AdvicePanel {
  #reply = null; // the service's, with the `time` of the status that named it
  #asking = false;
  #problem = "";
  #askedAfter; // the id of the last ended run when this page last asked
  #noiseByChoice = false;

  constructor() {
    onClick("advise", () => this.#ask());
    $("advice-basis").addEventListener("change", () => (this.#noiseByChoice = $("advice-basis").value === "none"));
    for (const menu of ["run", "basis", "event", "moves"]) $(`advice-${menu}`).addEventListener("change", () => this.show());
  }

  get #busy() {
    const { advising, advised } = session.status;
    return this.#asking || advising?.busy || Boolean(advised && advised.time !== this.#reply?.time && !this.#problem);
  }

  /** The advised array, unless the helmet has since been changed in some other way. */
  get target() {
    return this.#busy || this.#problem ? null : session.status.advised?.target ?? null;
  }

  get activity() {
    return session.status.advised && this.#reply?.advice.activity;
  }

  async #ask() {
    [this.#asking, this.#problem, this.#askedAfter] = [true, "", endedRuns().at(-1)?.id ?? ""];
    await command("advise", menusQuestion()).catch((error) => (this.#problem = error.message));
    this.#asking = false;
  }

  /** Whoever asked for it, the page shows the service's advice, and the menus show its question. */
  async #follow({ time, question }) {
    this.#problem = "";
    setMenus(question);
    try {
      this.#reply = { ...(await command("advise", { kept: true })), time };
    } catch (error) {
      this.#problem = error.message;
    }
  }

  #offerMenus() {
    // A run tells where the activity is only within regions, and only around events.
    const runs = session.regions.length ? endedRuns() : [], asked = session.status.advised?.question.event;
    const codes = [...new Set([...session.triggers.map(({ code }) => code), asked].filter((code) => code != null))];
    offer("advice-run", runs.toReversed().map(({ id, file }) => [id, runTitle(file)]));
    offer("advice-basis", [...(runs.length ? [["evoked", "Evoked response"], ...Object.entries(BANDS)] : []), ["none", "Noise alone"]]);
    offer("advice-event", [["null", "Any code"], ...codes.map((code) => [JSON.stringify(code), typeof code === "number" ? `Code ${code}` : code])]);
  }

  show() {
    const { advised, advising, hands } = session.status, last = endedRuns().at(-1)?.id ?? "";
    this.#offerMenus();
    if (changed(this, advised?.time) && advised) this.#follow(advised);
    const canAsk = !(this.#asking || advising?.busy || isRecording() || hands || session.stale);
    if (canAsk && advising?.last_run !== last && this.#askedAfter !== last) {
      $("advice-run").selectedIndex = 0;
      if ($("advice-basis").value === "none" && !this.#noiseByChoice) $("advice-basis").selectedIndex = 0;
      this.#ask();
    }
    $("advice-run").hidden = $("advice-event").hidden = $("advice-basis").value === "none";
    $("advise").disabled = !canAsk;
    this.#showAdvice();
    this.#showActivity();
  }

  #showAdvice() {
    const { advised, sensors } = session.status, reply = advised && !this.#busy && !this.#problem ? this.#reply : null;
    const say = (headline, detail, tone) => [show("advice", headline, tone), show("advice-detail", detail)];
    show("advice-from", reply?.runs.length ? `from ${runTitle(reply.runs.at(-1))}${advised.participant && `, of ${advised.participant}`}` : "");
    show("advice-notes", reply?.advice.notes.join(" ") ?? "");
    show("advice-menus", reply && !menusMatch(advised.question) ? "The advice above is not for what these menus show. Press Ask again." : "", "warn");
    $("assumptions").hidden = !reply?.advice.notes.length;
    if (this.#busy) say("Working it out …", "");
    else if (this.#problem) say("No advice", this.#problem, "warn");
    else if (!reply) say("No advice yet", isRecording() ? "It comes by itself once this run is stopped." : "");
    else if (!advised.target) say("The array has changed", "This advice was for another one. Ask again.");
    else {
      const { summary, one_more: more, add, move, swap, remove } = reply.advice, steps = [...add, ...move, ...swap, ...remove].length;
      const headline = steps ? summary : "No move is worth making.", made = steps && sameArray(sensors, advised.target) ? "Its moves are made." : "";
      if (reply.stands) say(reply.stands, made || headline);
      else say(headline, made || (more?.worth_it ? `One more sensor would do most in ${more.slot}.` : ""));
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
      element("li", {}, element("span", {}, `${typeof event === "number" ? "Code " : ""}${event}: ${region}`), element("span", { className: "end" }, `within ${Math.round(1000 * spread)} mm`))));
  }
}

export const advicePanel = new AdvicePanel();
