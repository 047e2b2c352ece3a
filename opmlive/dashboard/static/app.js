// Polls the dashboard's process and keeps the page true. All text goes in through textContent.

import { Helmet } from "./helmet.js";
import { drawAverage, drawSpectra, drawTraces, withUnit } from "./plots.js";

const FIELD = ["fT", "pT", "nT"];
const PERIOD = 120; // ms between polls
const $ = (id) => document.getElementById(id);
const page = { layoutId: "", helmet: null, advice: null, advisedFor: null, advising: false, recording: false, problem: null };

function show(id, text, className = "") {
  if ($(id).textContent !== text) $(id).textContent = text;
  if ($(id).tagName === "DD") $(id).className = className;
}

function offer(id, labels, values = labels) {
  const select = $(id), chosen = select.value;
  select.hidden = labels.length < (id === "trigger" ? 1 : 2);
  if ([...select.options].map((option) => option.text).join("\n") === labels.join("\n")) return;
  select.replaceChildren(...labels.map((label, i) => new Option(label, values[i], false, `${values[i]}` === chosen)));
}

async function command(message) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(message) };
  const reply = await (await fetch("api/command", options)).json();
  if (!reply.ok) throw new Error(reply.error);
  return reply;
}

function onClick(id, action) {
  $(id).addEventListener("click", () => action().catch((error) => {
    page.problem = { text: error.message, until: Date.now() + 8000 };
  }));
}

function showAlarm(stale, status) {
  const failed = status?.recording?.state === "failed" && "RECORDING STOPPED: the disk cannot be written";
  const problem = page.problem?.until > Date.now() && page.problem.text;
  const text = [stale && `DATA ARE STALE: ${stale}`, failed, problem].filter(Boolean).join(" · ");
  show("alarm", text);
  $("alarm").hidden = !text;
  document.body.classList.toggle("stale", Boolean(stale));
  document.body.classList.toggle("offline", !status);
  $("record").disabled = !status?.recording || status.recording.state === "off";
}

function showStatus({ source, processing, recording, events, time }) {
  const bad = Object.entries(processing?.bad ?? {}), missing = source.lost + (processing?.skipped ?? 0);
  const connected = source.state === "connected";
  show("source", connected ? `${Math.round(source.sfreq)} Hz` : source.state, connected ? "" : "warn");
  if (processing) show("good", `${processing.channels - bad.length} / ${processing.channels}`, bad.length ? "warn" : "");
  show("latency", processing?.latency == null ? "–" : `${(processing.latency * 1000).toFixed(1)} ms`);
  show("lost", `${source.lost}${processing?.skipped ? ` + ${processing.skipped} skipped` : ""}`, missing ? "warn" : "");
  show("disk", recording?.free_bytes == null ? "–" : `${(recording.free_bytes / 1e9).toFixed(1)} GB`, recording?.low ? "warn" : "");
  show("faults", bad.map(([name, why]) => `${name}: ${why}`).join(" · "));

  page.recording = recording?.state === "recording";
  const seconds = Math.floor((recording?.samples ?? 0) / source.sfreq);
  const clock = `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
  const idle = { failed: "failed", idle: "stopped", off: "no folder set" }[recording?.state] ?? "elsewhere";
  show("run", page.recording ? clock : idle, page.recording ? "recording" : idle === "failed" ? "warn" : "");
  show("record", page.recording ? "Stop run" : "Start run");
  $("record").classList.toggle("stop", page.recording);

  if (page.lastEvent === events.at(-1)?.time) return;
  page.lastEvent = events.at(-1)?.time;
  $("events").replaceChildren(...events.toReversed().map((event) => {
    const item = Object.assign(document.createElement("li"), { className: event.level });
    const when = new Date(Date.now() - (time - event.time) * 1000).toLocaleTimeString("en-GB");
    item.append(Object.assign(document.createElement("time"), { textContent: when }), event.message);
    return item;
  }));
}

async function advise() {
  Object.assign(page, { advice: null, advising: true });
  $("confirm").hidden = true;
  show("instruction", "Measuring the noise …");
  show("gain", "");
  try {
    const { advice } = await command({ command: "advise", move: 1 });
    const [move] = advice.move, next = advice.one_more;
    const regions = advice.goal === "regions", mean = (values) => values.reduce((a, b) => a + b) / values.length;
    const figure = (of) => (regions ? mean(Object.values(of.regions)).toFixed(3) : `${(100 * of.field).toFixed(1)} %`);
    const change = `${regions ? "Expected correlation" : "Field explained"} ${figure(advice.before)}${move ? ` → ${figure(advice.after)}` : ""}.`;
    const more = !next ? "" : next.worth_it ? ` Next slot to fill: ${next.slot}.` : " One more sensor is not worth it.";
    show("instruction", advice.instructions[0]);
    show("gain", change + more);
    page.advice = move ?? (next?.worth_it ? { to: next.slot } : null);
    $("confirm").hidden = !move;
  } catch (error) {
    show("instruction", "No advice");
    show("gain", error.message);
  } finally {
    page.advising = false;
  }
}

function draw(state) {
  const { status } = state, bad = Object.assign(Object.create(null), status?.processing?.bad);
  show("name", state.name);
  document.title = `${state.stale ? "STALE · " : ""}${state.name} · opmlive`;
  showAlarm(state.stale, status);
  if (status) showStatus(status);
  if (state.layout) Object.assign(page, { layoutId: state.layout.id, helmet: new Helmet($("helmet"), state.layout) });
  page.helmet?.showStates(bad, page.advice);

  const scale = (value) => (value ? `±${withUnit(value, FIELD)}` : "");
  const field = page.helmet?.showField(state.field), signed = $("field-mode").value === "now";
  show("field-scale", !field ? "" : signed ? `${scale(field)}, orange + and blue −` : `0 to ${withUnit(field, FIELD)}`);
  show("raw-scale", scale(drawTraces($("raw"), state.raw, "#e69f00", bad)));
  show("clean-scale", scale(drawTraces($("clean"), state.clean, "#56b4e9", bad)));
  drawTraces($("roi"), state.roi);
  drawAverage($("average"), state.average, state.roi?.names);
  show("trials", state.average ? `${state.average.trials} trials` : "no trigger yet");
  drawSpectra($("spectra"), state.spectra);
  offer("trigger", state.average?.triggers ?? []);
  for (const [id, count] of Object.entries(state.pages)) {
    const numbers = [...Array(count).keys()];
    offer(id, numbers.map((number) => `Page ${number + 1} of ${count}`), numbers);
  }

  const array = JSON.stringify([status?.processing?.sensors, Object.keys(bad)]);
  if (array !== page.array) Object.assign(page, { array, settled: Date.now() + 1500 });
  if (!state.stale && !page.advising && page.advisedFor !== array && Date.now() > page.settled) {
    page.advisedFor = array;
    advise();
  }
}

async function poll() {
  const choices = Object.fromEntries(["channels", "regions", "trigger"].map((id) => [id, $(id).value]));
  const query = new URLSearchParams({ ...choices, layout: page.layoutId, field: $("field-mode").value });
  try {
    draw(await (await fetch(`api/state?${query}`, { signal: AbortSignal.timeout(3000) })).json());
  } catch {
    showAlarm("No connection to opmlive", null);
  }
  setTimeout(poll, PERIOD);
}

onClick("record", () => command({ command: page.recording ? "stop" : "start" }));
onClick("reset", () => command({ command: "reset_average" }));
onClick("advise", async () => page.advising || advise());
onClick("confirm", async () => {
  const { sensor, to } = page.advice;
  $("confirm").hidden = true;
  await command({ command: "move", sensor, slot: to });
  page.advice = null;
  show("instruction", `Sensor ${sensor} is now in ${to}.`);
  show("gain", "");
});
history.replaceState(null, "", location.pathname); // a token has become a cookie, and need not stay in view
poll();
