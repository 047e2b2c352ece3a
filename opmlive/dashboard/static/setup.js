// Set up: are the sensors well, wired as the session says, and close to the head?

import { command } from "./api.js";
import { css, gradient, RISING } from "./colours.js";
import { $, changed, choice, element, offer, onClick, show, toast } from "./dom.js";
import { drawHead, showCoils, showFit } from "./head.js";
import { Helmet, slotTitle } from "./helmet.js";
import { MEASURES } from "./measures.js";
import { counted, minutes } from "./numbers.js";
import { isRecording, learningWords, session } from "./session.js";
import { slotPanel } from "./slot.js";
import { drawRoomSpectra } from "./spectrum.js";

const LEARNING = {
  off: "Learning is switched off in the session file.",
  starting: "Listening to the room …",
  following: "Learnt from the room, and following it.",
  frozen: "Frozen: the operators stay as they are.",
  held: "Learning waits until hands are out.",
};

const helmet = new Helmet($("helmet"), (name) => slotPanel.pick(name));

function showHelmet() {
  const { layout, faults } = session, measure = MEASURES[choice("measure")]();
  const axes = [...new Set(layout.slots.flatMap((slot) => slot.channels.map((channel) => channel.axis)))].filter(Boolean).sort();
  offer("axis", [["", "Worst axis"], ...axes.map((axis) => [axis, `Axis ${axis.toUpperCase()}`])]);
  $("axis").hidden = axes.length < 2 || Boolean(measure.ofSlots);
  const axis = $("axis").hidden ? "" : $("axis").value;
  helmet.show(layout, (slot) => {
    const channels = slot.channels.filter((channel) => !axis || channel.axis === axis);
    const fault = channels.map(({ name }) => faults.get(name)).find(Boolean), colour = measure.colour(slot, channels);
    const state = fault ? "bad" : slot.channels.length ? "good" : slot.blocked ? "blocked" : "empty";
    return {
      classes: [state, colour && measure.ofSlots && "tinted", slot.name === slotPanel.name && "chosen"].filter(Boolean).join(" "),
      colour,
      tag: fault?.word,
      title: [slotTitle(slot), measure.words(slot, channels), fault?.word].filter(Boolean).join("\n"),
    };
  });
  showKey(measure);
}

function showKey({ name, ticks, kinds }) {
  if (!changed($("measure-name"), name, ticks, kinds)) return;
  show("measure-name", name);
  $("measure-scale").hidden = !ticks;
  $("measure-kinds").hidden = !kinds;
  $("measure-colours").style.background = gradient(RISING);
  $("measure-ticks").replaceChildren(...(ticks ?? []).map((tick) => element("span", {}, tick)));
  $("measure-kinds").replaceChildren(...(kinds ?? []).map(({ heading, colour }) => {
    const item = element("li", {}, heading);
    item.style.setProperty("--swatch", css(colour));
    return item;
  }));
}

function showCheck() {
  const { check, status, faults } = session;
  const listed = session.layout.slots.flatMap((slot) => slot.channels).filter(({ name }) => faults.has(name)).length;
  if (status.checking || !check) show("verdict", session.check_problem ? "Not checked" : "Checking …");
  else if (listed) show("verdict", `${counted(listed, "channel")} at fault`, "warn");
  else if (check.verdict === "ok") show("verdict", "The wiring fits", "good");
  else show("verdict", "The wiring cannot be told");
  const { gains = {}, slots = {} } = check?.corrections ?? {};
  const corrections = Object.keys(gains).length + Object.keys(slots).length;
  const fit = check?.fit && `At ${check.fit.frequency} Hz the channels agree to ${Math.round(100 * check.fit.r2_before)}\u00a0%`
    + (corrections ? `; corrected, to ${Math.round(100 * check.fit.r2_after)}\u00a0%.` : ".");
  const notes = [fit, ...(check?.notes ?? [session.check_problem]), ...(status.left_out ?? [])];
  show("check-notes", [...new Set(notes)].filter(Boolean).join(" "));
  $("check").disabled = Boolean(status.checking || status.hands || status.zeroing);
  $("correct").hidden = !corrections;
  $("correct").disabled = isRecording();
  show("correct", isRecording() ? "Stop the run to correct" : `Apply ${counted(corrections, "correction")}`);
  if (changed($("findings"), [...faults], session.layout.id)) $("findings").replaceChildren(...findings());
}

/** The faults by kind, each a button that opens its slot. */
function findings() {
  const groups = new Map();
  for (const slot of session.layout.slots) {
    for (const { name } of slot.channels.filter((channel) => session.faults.has(channel.name))) {
      const { heading, detail } = session.faults.get(name);
      const where = !name.startsWith(slot.name) && element("small", {}, slot.name);
      const button = element("button", { onclick: () => slotPanel.open(slot.name) }, `${name} ${detail}`.trim(), where);
      groups.set(heading, [...(groups.get(heading) ?? []), button]);
    }
  }
  return [...groups].map(([heading, buttons]) => element("div", {}, element("h3", {}, `${heading}: ${buttons.length}`), ...buttons));
}

function showZeroing() {
  const { zeroing, can_zero: canZero, hands, events, time } = session.status;
  const last = events.findLast(({ kind }) => kind === "zeroed");
  $("zero").disabled = canZero === false || isRecording() || Boolean(zeroing || hands);
  $("zero-progress").hidden = !zeroing;
  if (zeroing?.progress == null) $("zero-progress").removeAttribute("value");
  else $("zero-progress").value = zeroing.progress;
  if (zeroing) show("zeroing", `${minutes(zeroing.seconds)} ${zeroing.message || "Zeroing …"}`);
  else if (canZero === false) show("zeroing", "This source cannot be zeroed from here.");
  else if (isRecording()) show("zeroing", "Zeroing interrupts the data. Stop the run first.");
  else show("zeroing", last ? `Zeroed ${minutes(time - last.time)} ago.` : "Zero once the door is shut and the head is at rest.");
}

function showLearning() {
  const { state, removed, warning } = learningWords(), frozen = session.status.processing?.frozen;
  show("removed", removed);
  show("learning", warning || (LEARNING[state] ?? ""), warning ? "warn" : "");
  show("freeze", frozen ? "Unfreeze" : "Freeze");
}

function showAll() {
  slotPanel.show();
  showHelmet();
  showCheck();
  showZeroing();
  showLearning();
  $("head-panel").hidden = slotPanel.hasSensor;
  drawHead($("head"), session.layout);
  showFit(session.layout.head);
  showCoils(session.layout.head, session.status);
  drawRoomSpectra($("spectra"), session.spectra);
}

export const setup = {
  show: showAll,
  stateQuery: () => ({ slot: slotPanel.name }),
  frameQuery: () => slotPanel.frameQuery(),
  draw: (frames) => slotPanel.draw(frames),
};

for (const id of ["measure", "axis"]) $(id).addEventListener("change", () => session.layout && showHelmet());
document.addEventListener("chosen", showAll);
onClick("check", () => command("check"));
onClick("zero", () => command("zero"));
onClick("freeze", () => command("freeze", { frozen: !session.status.processing.frozen }));
onClick("correct", async () => {
  const { saved } = await command("correct", { ...session.check.corrections, array: session.status.array });
  toast(saved ? "Corrected, here and in the session file." : "Corrected, but not in the session file.", saved ? "" : "warn");
});
