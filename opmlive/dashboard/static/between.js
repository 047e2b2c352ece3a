// Between runs: the moves that advice or a plan calls for, on the helmet and as a checklist.

import { advicePanel, sameArray } from "./advice.js";
import { command } from "./api.js";
import { $, changed, element, offer, on, onClick, show, toast } from "./dom.js";
import { allMoves, beginChecklist, handsIn, handsOut, leave } from "./hands.js";
import { Helmet, slotTitle } from "./helmet.js";
import { counted, fileName, minutes } from "./numbers.js";
import { isRecording, session } from "./session.js";
import { correctRun } from "./visit.js";

const helmet = new Helmet($("moves"));
const plan = { runs: [] }; // each is slots by sensor
// The moves from the `array` to the `target`. From Hands in on they are the service's checklist, which has the ticks.
const checklist = { array: null, target: null, changes: [], instructions: [], problem: "" };
const ticks = { sending: Promise.resolve(), unconfirmed: 0 };
const begun = () => session.status.hands?.checklist;

/** Reads the session's plan. After one of its runs, the next is chosen. */
async function readPlan() {
  const { sensors, recording } = session.status, last = recording?.runs.at(-1)?.file;
  plan.runs = (await command("plan")).runs;
  offerSources();
  const present = plan.runs.findIndex((slots) => sameArray(slots, sensors));
  if (changed(readPlan, last) && present >= 0) $("checklist-source").value = Math.min(present + (last ? 1 : 0), plan.runs.length - 1);
}

function offerSources() {
  offer("checklist-source", [["advice", "From advice"], ...plan.runs.map((_, i) => [i, `Plan: run ${i + 1} of ${plan.runs.length}`])]);
  $("checklist-source").hidden = !plan.runs.length;
}

/** Asks the service for the fewest hand movements that lead to `target`. */
async function listMoves(target) {
  const { array, sensors } = session.status;
  Object.assign(checklist, { array, target, changes: [], instructions: [], problem: "" });
  if (!target || sameArray(target, sensors)) return;
  const { changes = [], instructions = [], message = "" } = await command("arrange", { slots: target, array, dry_run: true }).catch((error) => error);
  if (checklist.target === target && checklist.array === array) Object.assign(checklist, { changes, instructions, problem: message });
}

function checklistWords() {
  if (begun()) return "Make the moves in this order, and tick each. Every page shows the same ticks.";
  if (isRecording()) return "Sensors are moved between runs. Stop this one first.";
  if (checklist.problem || !checklist.target) return checklist.problem || "Nothing to do.";
  if (!sameArray(checklist.target, session.status.sensors)) {
    return "Press Hands in, and make the moves in this order. Confirming takes the new array, zeroes it and checks its wiring.";
  }
  return session.status.unsaved ? "The moves are taken, but the session file lacks them." : "Every sensor is in its place. Start the next run.";
}

/** Gives a function that resolves to the service's checklist for the moves that are shown now. */
function shownChecklist() {
  const shown = begun(), { target, array } = checklist;
  return async () => shown ?? beginChecklist(target, array);
}

function tick(move, made) {
  const shown = shownChecklist();
  ticks.unconfirmed += 1;
  ticks.sending = ticks.sending
    .then(async () => command("tick", { move, made, checklist: (await shown()).id }))
    .catch((error) => toast(error.message, "bad"))
    .finally(() => (ticks.unconfirmed -= 1));
}

function showChecklist() {
  const { array, hands } = session.status, source = $("checklist-source").value, steps = begun()?.steps;
  const target = begun()?.target ?? (isRecording() ? null : source === "advice" ? advicePanel.target : plan.runs[source]);
  if (changed(checklist, target, array)) listMoves(target);
  const instructions = steps?.map(({ text }) => text) ?? checklist.instructions, leaving = Boolean(hands && hands.stage !== "inside");
  show("checklist-state", checklistWords(), checklist.problem && !steps ? "warn" : "");
  $("checklist-source").disabled = Boolean(steps);
  $("hands-in").disabled = isRecording() || Boolean(hands);
  $("confirm").disabled = !instructions.length || leaving;
  if (changed($("checklist"), instructions)) {
    $("checklist").replaceChildren(...instructions.map((text, index) => element("li", {},
      element("label", {}, element("input", { type: "checkbox", onchange: ({ target: box }) => tick(index + 1, box.checked) }), text))));
  }
  $("checklist").querySelectorAll("input").forEach((box, index) => {
    box.disabled = leaving;
    if (!ticks.unconfirmed) box.checked = Boolean(steps?.[index].made);
  });
}

function showHelmet() {
  const { changes } = checklist, activity = advicePanel.activity?.points ?? [];
  const [leaves, arrives] = ["from", "to"].map((end) => new Set(changes.map((change) => change[end])));
  const look = (slot) => {
    const faulty = slot.channels.some(({ name }) => session.faults.get(name)?.out);
    const now = slot.channels.length ? (faulty ? "bad" : "good") : slot.blocked ? "blocked" : "empty";
    return { classes: arrives.has(slot.name) ? "arrives" : leaves.has(slot.name) ? "leaves" : now, title: slotTitle(slot) };
  };
  helmet.show(session.layout, look, changes.length <= 8 ? changes : [], activity); // more arrows would only be a tangle
  show("moves-detail", counted(Object.keys(session.status.sensors).length, "sensor") + (changes.length ? `, ${changes.length} to move` : ""));
  $("activity-key").hidden = !activity.length;
}

function showRuns() {
  const runs = session.status.recording?.runs ?? [];
  if (!changed($("runs"), runs)) return;
  const rows = runs.toReversed().map((run) => {
    const whose = element("button", { className: "end", title: "Correct the participant" }, run.participant || "No participant");
    const length = element("time", {}, minutes(run.seconds) + (run.cut ? ", cut" : ""));
    return element("li", { title: run.file }, element("span", {}, fileName(run.file)), on(whose, "click", () => correctRun(run)), length);
  });
  $("runs").replaceChildren(...(rows.length ? rows : [element("li", { className: "detail" }, "None has ended yet.")]));
}

function showAll() {
  const { sensors, recording } = session.status;
  if (changed(plan, sensors, recording?.runs.length)) readPlan().catch((error) => toast(error.message, "bad"));
  offerSources();
  advicePanel.show();
  showChecklist();
  showHelmet();
  showRuns();
}

export const between = { show: showAll };

$("checklist-source").addEventListener("change", showAll);
onClick("hands-in", () => (checklist.instructions.length ? shownChecklist()() : handsIn()));
onClick("hands-out", async () => {
  await ticks.sending;
  if (!$("between-view").hidden && checklist.instructions.length) await shownChecklist()(); // they may have come after Hands in
  await leave();
});
onClick("confirm", async () => {
  const shown = shownChecklist();
  await ticks.sending;
  const whole = await shown();
  await handsOut(whole, allMoves(whole));
});
