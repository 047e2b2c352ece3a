// Between runs: the moves that advice or a plan calls for, on the helmet and as a checklist.

import { advicePanel, sameArray } from "./advice.js";
import { command } from "./api.js";
import { $, changed, element, offer, on, onClick, show, toast } from "./dom.js";
import { handsIn, handsOut } from "./hands.js";
import { Helmet, slotTitle } from "./helmet.js";
import { counted, fileName, minutes } from "./numbers.js";
import { isRecording, session } from "./session.js";

const helmet = new Helmet($("moves"));
const plan = { runs: [] }; // each is slots by sensor
const checklist = { target: null, changes: [], instructions: [], problem: "" };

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
  Object.assign(checklist, { target, changes: [], instructions: [], problem: "" });
  if (!target || sameArray(target, session.status.sensors)) return;
  const { changes = [], instructions = [], message = "" } = await command("arrange", { slots: target, dry_run: true }).catch((error) => error);
  if (checklist.target === target) Object.assign(checklist, { changes, instructions, problem: message });
}

function checklistWords() {
  if (isRecording()) return "Sensors are moved between runs. Stop this one first.";
  if (checklist.problem || !checklist.target) return checklist.problem || "Nothing to do.";
  if (sameArray(checklist.target, session.status.sensors)) return "Every sensor is in its place. Start the next run.";
  return "Press Hands in, and make the moves in this order. Confirming takes the new array, zeroes it and checks its wiring.";
}

function showChecklist() {
  const { sensors, hands } = session.status, source = $("checklist-source").value;
  const target = isRecording() ? null : source === "advice" ? advicePanel.target : plan.runs[source];
  if (changed(checklist, target, sensors)) listMoves(target);
  const { instructions, problem } = checklist;
  show("checklist-state", checklistWords(), problem ? "warn" : "");
  $("hands-in").disabled = isRecording() || Boolean(hands);
  $("confirm").disabled = !instructions.length || (hands && hands.stage !== "inside");
  if (!changed($("checklist"), instructions)) return;
  $("checklist").replaceChildren(...instructions.map((text) =>
    element("li", {}, element("label", {}, on(element("input", { type: "checkbox" }), "change", handsIn), text))));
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
  const { recording, source } = session.status, runs = recording?.runs ?? [];
  if (!changed($("runs"), runs)) return;
  const rows = runs.toReversed().map(({ file, samples }) =>
    element("li", { title: file }, element("span", {}, fileName(file)), element("span", { className: "end" }, minutes(samples / source.sfreq))));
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
onClick("hands-in", handsIn);
onClick("confirm", async () => {
  const slots = checklist.target;
  await handsIn();
  await command("arrange", { slots });
  await handsOut();
});
