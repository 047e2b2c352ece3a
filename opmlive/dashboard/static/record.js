// Record: every channel, the field over the head, and the regions.

import { command } from "./api.js";
import { averagePanel } from "./average.js";
import { gradient, SIGNED, UNSIGNED } from "./colours.js";
import { Columns } from "./columns.js";
import { $, changed, choice, element, offer, onClick, show } from "./dom.js";
import { FieldMap } from "./fieldmap.js";
import { regionLanes, sensorLanes, triggerLanes } from "./lanes.js";
import { fileName, steadyScale, withUnit } from "./numbers.js";
import { isRecording, learningWords, session } from "./session.js";
import { showTimeAxis, Strip } from "./strip.js";

const SCALES = [-13, -12, -11, -10, -9].flatMap((power) => [1, 2, 5].map((step) => step * 10 ** power));

const sensors = new Columns(), regions = new Columns(), map = new FieldMap($("field"));
const field = { level: null, scale: null };
let paused = false;

function sensorOptions() {
  return { butterfly: choice("style") === "butterfly", scale: Number($("scale").value), slots: session.slots, faults: session.faults };
}

/** The band that the regions show, or "" for their currents. */
const chosenBand = () => $("region-stream").querySelector("input:checked")?.value ?? "";

/** The region that each channel to be shown belongs to. */
function regionChannels() {
  const band = regions.source === "bands" && chosenBand();
  const ending = !band ? "" : session.bands[band] ? `_${band}_relative` : `_${band}`;
  return new Map(session.regions.map((region) => [region + ending, region]));
}

const strips = {
  traces: new Strip($("traces"), sensors, sensorLanes(sensorOptions, (words) => show("traces-scale", words)), true),
  triggers: new Strip($("trigger-trace"), sensors, triggerLanes()),
  regions: new Strip($("regions"), regions, regionLanes(regionChannels)),
};

function showRun() {
  const { recording } = session.status, running = isRecording();
  const saved = recording?.runs?.at(-1), off = recording?.state === "off" ? 'To record, set directory = "data" under [record].' : "";
  show("file", running ? fileName(recording.file ?? "Opening the file …") : saved ? `Last saved: ${fileName(saved.file)}` : off);
  $("file").title = (running ? recording.file : saved?.file) ?? "";
}

function showRegions() {
  const names = Object.keys(session.bands), { baseline, baseline_left: left } = session.status.processing?.bands ?? {};
  $("regions-panel").hidden = !session.regions.length;
  $("region-stream").hidden = !names.length;
  if (changed($("region-stream"), names)) {
    $("region-stream").replaceChildren(...["", ...names].map((value) =>
      element("label", {}, element("input", { type: "radio", name: "region-stream", value, checked: !value }), value ? `${value} amplitude` : "Currents")));
  }
  const relative = session.bands[chosenBand()] === true;
  const words = { start: "Against the first seconds", taking: `Taking the baseline: ${Math.ceil(left)} s more`, taken: "Against the baseline" };
  $("baseline").hidden = !relative;
  $("baseline").disabled = baseline === "taking";
  show("baseline-state", (relative && words[baseline]) || "");
}

function showField() {
  const { removed, warning, state } = learningWords();
  show("field-removed", [removed, state === "frozen" && "frozen"].filter(Boolean).join(", "));
  show("field-warning", warning, "warn");
}

function drawField(picture) {
  const signed = choice("field-mode") === "now", peak = map.peakOf(picture);
  field.level = 0.95 * (field.level || peak) + 0.05 * peak;
  field.scale = steadyScale(field.scale, 1.1 * field.level);
  map.draw(picture, field.scale, signed);
  if (!changed(field, field.scale, signed)) return;
  show("field-top", `${withUnit(field.scale, "T")}${signed ? " out" : ""}`);
  show("field-bottom", signed ? `${withUnit(field.scale, "T")} in` : "0");
  $("field-colours").style.background = gradient(signed ? SIGNED : UNSIGNED, "top");
}

function markMaps(trust) {
  const { slots } = session.layout;
  const faulty = slots.filter((slot) => slot.channels.some(({ name }) => session.faults.get(name)?.out)).map(({ name }) => name);
  for (const each of [map, averagePanel.map]) each.mark({ slots, faulty, trust });
}

const regionStream = () => (chosenBand() ? "bands" : "roi");

function frameQuery() {
  const plot = `${$("span").value},${strips.traces.width}`;
  return paused ? null : { [choice("stream")]: plot, [regionStream()]: plot, field: choice("field-mode") };
}

function draw(frames) {
  const [trust, picture] = ["trust", "field"].map((part) => frames.findLast((frame) => frame[part])?.[part]);
  if (trust) markMaps(trust);
  if (picture) drawField(picture);
  const added = sensors.accept(frames, choice("stream"));
  strips.traces.advance(added);
  strips.triggers.advance(added);
  strips.regions.advance(regions.accept(frames, regionStream()));
}

function showAll() {
  showRun();
  showRegions();
  showField();
  show("usable", session.usable == null ? "" : `${Math.round(100 * session.usable)} % of the time usable`, session.usable < 0.7 ? "warn" : "");
  averagePanel.show();
}

export const record = { show: showAll, frameQuery, draw };

/** With more channels than lines of text, the pointer tells which is which. */
function namePointed({ clientY }) {
  const { lanes } = strips.traces, y = clientY - $("traces").getBoundingClientRect().top, away = (lane) => Math.abs(lane.y - y);
  if (choice("style") === "butterfly" || !lanes.length) return;
  const { name, slot } = sensors.channels[lanes.reduce((best, lane) => (away(lane) < away(best) ? lane : best)).channel];
  show("pointed", [slot ? `${name} in ${slot}` : name, session.faults.get(name)?.word].filter(Boolean).join(", "));
}

function pause(wanted) {
  paused = wanted;
  show("pause", paused ? "Resume" : "Pause");
  $("pause").ariaPressed = paused;
  showTimeAxis($("time"), Number($("span").value), paused);
}

offer("scale", [[0, "Auto scale"], ...SCALES.map((scale) => [scale, withUnit(scale, "T")])]);
pause(false);
onClick("pause", () => pause(!paused));
for (const id of ["span", "stream", "region-stream", "field-mode"]) $(id).addEventListener("change", () => pause(false));
for (const id of ["style", "scale"]) $(id).addEventListener("change", () => strips.traces.review());
$("region-stream").addEventListener("change", () => {
  strips.regions.review();
  showRegions();
});
$("field-mode").addEventListener("change", () => (field.level = null));
$("traces").addEventListener("pointermove", namePointed);
$("traces").addEventListener("pointerleave", () => show("pointed", ""));
onClick("baseline", () => command("baseline"));
