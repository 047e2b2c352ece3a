// What every view shows: the readings, the run's button, the banners and the events.

import { command } from "./api.js";
import { $, ask, changed, element, onClick, show, toast } from "./dom.js";
import { showNotes } from "./notes.js";
import { counted, fileName, minutes, whole } from "./numbers.js";
import { isRecording, runUnderWay, session } from "./session.js";
import { showVisit, startRun } from "./visit.js";

const TONES = { warning: "warn", error: "bad" };
const STAGES = {
  inside: "Hands in the helmet. The data are marked bad, and learning waits.",
  zeroing: "Hands are out. Zeroing the sensors …",
  checking: "Hands are out. Checking the wiring of what moved …",
};
const SHARED = ["frozen", "baseline", "dashboard"]; // kinds of event by which one page changes what another shows
const dismissed = new Set();
let lastEvent = Infinity; // its time; nothing is announced that happened before the page was opened

function showAlarm(stale, status) {
  const failed = status?.recording?.state === "failed" && "RECORDING STOPPED: the disk cannot be written";
  const text = [stale && !status?.zeroing && `DATA ARE STALE: ${stale}`, failed, status?.source.warning].filter(Boolean).join(" · ");
  show("alarm", text);
  $("alarm").hidden = !text;
  document.body.classList.toggle("stale", Boolean(stale));
  document.body.classList.toggle("offline", !status);
  document.title = [stale && "STALE", session.name, "opmlive"].filter(Boolean).join(" · ");
  const canStart = status?.recording && status.recording.state !== "off" && !status.hands && !status.zeroing;
  $("start-stop").disabled = !(status && (isRecording() || canStart));
}

export const showOffline = () => showAlarm("No connection to opmlive", null);

function showReadings({ source, processing, recording }) {
  const connected = source.state === "connected", skipped = processing?.skipped ?? 0, faulty = session.faults.size;
  show("source", connected ? `${Math.round(source.sfreq)} Hz` : source.state, connected ? "" : "bad");
  show("good", processing?.channels ? `${processing.channels - faulty} / ${processing.channels}` : "–", faulty ? "warn" : "");
  if (processing?.state === "behind") show("latency", "behind", "warn");
  else show("latency", processing?.latency == null ? "–" : `${(processing.latency * 1000).toFixed(1)} ms`);
  show("lost", `${whole(source.lost)}${skipped ? ` + ${whole(skipped)} skipped` : ""}`, source.lost + skipped ? "warn" : "");
  const gigabytes = recording?.free_bytes / 1e9;
  show("disk", gigabytes >= 0 ? `${gigabytes < 100 ? gigabytes.toFixed(1) : whole(gigabytes)} GB` : "–", recording?.low ? "bad" : "");
}

function showRun({ source, recording, hands }) {
  const idle = { failed: "Run failed", idle: "Not recording", off: "No folder set" }[recording?.state] ?? "Recorded elsewhere";
  show("run", isRecording() ? `Recording ${minutes(recording.samples / source.sfreq)}` : idle, recording?.state === "failed" ? "bad" : "");
  show("start-stop", isRecording() ? "Stop run" : "Start run");
  document.body.classList.toggle("recording", isRecording());
  $("hands").hidden = !hands;
  const steps = hands?.checklist?.steps, ticked = steps && ` ${steps.filter(({ made }) => made).length} of ${counted(steps.length, "move")} ticked.`;
  show("hands-text", (STAGES[hands?.stage] ?? "") + (ticked ?? ""));
  $("hands-out").hidden = hands?.stage !== "inside";
}

function showNotices({ unsaved, notices }) {
  const fresh = notices.filter((notice) => !dismissed.has(notice));
  $("notices").hidden = !fresh.length;
  show("notices-text", fresh.join(" "));
  $("unsaved").hidden = !unsaved;
  show("unsaved", unsaved ? `Not yet in the session file: ${unsaved.changes.join("; ")}. ${unsaved.reason} It is saved once the file is mended.` : "");
}

function showEvents({ events, time }) {
  const last = events.at(-1);
  if (!last || !changed($("events"), last.time)) return;
  const shared = events.findLast((event) => event.time > lastEvent && SHARED.includes(event.kind));
  if (shared) toast(shared.message);
  lastEvent = last.time;
  const clock = (event) => new Date(Date.now() - (time - event.time) * 1000).toLocaleTimeString("en-GB");
  show("event-time", clock(last));
  show("event", last.message, TONES[last.level]);
  $("events").replaceChildren(...events.toReversed().map((event) => {
    const message = element("span", {}, event.message);
    message.dataset.tone = TONES[event.level] ?? "";
    return element("li", {}, element("time", {}, clock(event)), message);
  }));
}

export function showHeader() {
  const { status } = session;
  show("name", session.name);
  showAlarm(session.stale, status);
  if (!status) return;
  showReadings(status);
  showRun(status);
  showVisit();
  showNotes();
  showNotices(status);
  showEvents(status);
}

async function start() {
  await startRun();
  location.hash = "record";
}

async function stop() {
  const run = runUnderWay(), applies = () => runUnderWay()?.id === run.id;
  const detail = `${fileName(run.file ?? "Its file")}${run.participant && `, of ${run.participant},`} will be closed. The streams go on.`;
  if (!(await ask("Stop this run?", detail, "Stop and save", "Keep recording", { applies }))) return;
  const { file } = await command("stop", { run: run.id });
  if (file) toast(`Saved ${fileName(file)}.`);
  if (location.hash === "#record") location.hash = "between";
}

onClick("start-stop", () => (isRecording() ? stop() : start()));
onClick("dismiss", () => {
  for (const notice of session.status?.notices ?? []) dismissed.add(notice);
  $("notices").hidden = true;
});
onClick("open-log", () => $("log").showModal());
