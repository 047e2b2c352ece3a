// The head in the helmet, from three sides. Places are in the head's frame, in metres.

import { command } from "./api.js";
import { $, changed, element, onClick, shape, show, toast } from "./dom.js";
import { fileName, median } from "./numbers.js";

/** For each side, a place's position in the picture, and how near to the eye it is. */
const SIDES = {
  left: { caption: "From the left", project: ([, y, z]) => [-y, z], nearness: ([x]) => -x },
  front: { caption: "From the front", project: ([x, , z]) => [-x, z], nearness: ([, y]) => y - 0.01 },
  top: { caption: "From above", project: ([x, y]) => [x, y], nearness: ([, , z]) => z - 0.04 },
};
const onPaper = ([u, v]) => [1000 * u, -1000 * v];

/** The least and greatest of each coordinate of what a side shows. */
function bounds(points) {
  return [0, 1].map((k) => [Math.min(...points.map((point) => point[k])), Math.max(...points.map((point) => point[k]))]);
}

function drawSide(figure, name, { head, slots }, sources, size) {
  const { project, nearness, caption } = SIDES[name], outline = head.outlines[name].map(onPaper);
  const middle = bounds([...outline, ...slots.map((slot) => onPaper(project(slot.position)))]).map(([low, high]) => (low + high) / 2);
  const svg = shape(figure, "svg", { viewBox: `${middle[0] - size / 2} ${middle[1] - size / 2} ${size} ${size}`, role: "img", "aria-label": caption });
  const dot = (place, r, kind) => {
    const [cx, cy] = onPaper(project(place));
    shape(svg, "circle", { cx, cy, r, class: kind });
  };
  const addSlots = (near) => {
    for (const { position, channels } of slots.filter((slot) => nearness(slot.position) > 0 === near)) {
      dot(position, channels.length ? 4.5 : 2.6, channels.length ? "sensor" : "empty");
    }
  };
  addSlots(false);
  shape(svg, "polygon", { class: "scalp", points: outline.join(" ") });
  addSlots(true);
  if (sources) {
    for (const { position, spread } of sources) dot(position, Math.max(1000 * spread, 6), "activity");
  } else {
    for (const point of head.points) dot(point, 1.5, "shape");
    for (const coil of head.coils) dot(coil, 3, "landmark");
    for (const { measured, fitted } of Object.values(head.landmarks)) {
      shape(svg, "polyline", { class: "landmark", points: [measured, fitted].map((place) => onPaper(project(place))).join(" ") });
      dot(measured, 3, "landmark");
    }
  }
  figure.append(element("figcaption", {}, caption));
}

/** With `sources`, as {position, spread}, it shows those in place of the fit's points. */
export function drawHead(container, layout, sources = null) {
  if (!changed(container, layout.id, sources)) return;
  container.replaceChildren();
  const extents = Object.entries(SIDES).flatMap(([name, { project }]) =>
    bounds([...layout.head.outlines[name], ...layout.slots.map((slot) => project(slot.position))].map(onPaper)));
  const size = 12 + Math.max(...extents.map(([low, high]) => high - low));
  for (const name of Object.keys(SIDES)) drawSide(container.appendChild(element("figure")), name, layout, sources, size);
}

/** How the head was placed, and how well that fits. */
export function showFit(head) {
  if (!changed($("residuals"), head)) return;
  const poor = head.measured && head.warnings.length > 0;
  const verdict = head.measured ? "Position measured" : head.placed_by === "depths" ? "Position estimated" : "Position assumed";
  show("head-verdict", poor ? "The fit is doubtful" : verdict, poor ? "warn" : head.measured ? "good" : "");
  show("head-method", head.method.replace(/^./, (letter) => letter.toUpperCase()).replace(/\.?$/, "."));
  show("head-warning", head.warnings.join(" "), "warn");
  const landmarks = ["nasion", "lpa", "rpa"].map((name) => head.landmarks[name]?.residual);
  const gaps = Object.values(head.distances), depths = Object.values(head.depths);
  const rows = [
    ["Residuals at nasion, left and right ear", landmarks],
    ["Residual of the head shape", [head.shape_residual]],
    ["Residual of the helmet's points", [head.tie_residual]],
    ["Slots from the scalp: least, median, most", [Math.min(...gaps), median(gaps), Math.max(...gaps)], 0],
    ["Measured depths: least, median, most", depths.length ? [Math.min(...depths), median(depths), Math.max(...depths)] : [], 0],
  ];
  $("residuals").replaceChildren(...rows.filter(([, lengths]) => lengths[0] != null).map(([name, lengths, digits = 1]) => {
    const text = `${lengths.map((metres) => (1000 * metres).toFixed(digits)).join(", ")} mm`;
    return element("li", {}, element("span", { className: "detail" }, name), element("span", { className: "end" }, text));
  }));
}

let located = null; // the reply to this page's last `locate`

/** The steps that measure the head and the sensors, and what the coils say. */
export function showCoils({ can_locate: canLocate, can_rescan: canRescan }, { processing, hands, zeroing }) {
  const listening = $("locate").ariaBusy === "true", followed = processing?.head, found = followed ?? located;
  $("locate").hidden = !canLocate;
  $("rescan").hidden = !canRescan;
  $("locate").disabled = Boolean(hands || zeroing);
  show("locate", listening ? "Listening …" : "Locate head");
  const millimetres = (metres) => `${(1000 * metres).toFixed(1)}\u00a0mm`;
  const fits = found?.coils?.map(({ used, goodness }) => (used ? (Math.floor(1000 * goodness) / 10).toFixed(1) : "–"));
  const words = [
    followed?.state === "searching" && "Looking for the coils …",
    followed?.state === "following" && `Following: ${millimetres(followed.moved)} from the last report.`,
    fits && followed?.state !== "lost" && `Within ${millimetres(found.uncertainty)}; coils fit by ${fits.join(", ")}\u00a0%.`,
    found?.warning,
  ];
  show("head-coils", words.filter(Boolean).join(" "), found?.warning ? "warn" : "");
}

onClick("locate", async () => {
  located = null;
  located = await command("locate");
  toast(located.saved ? "The head's place is in use, and saved in the session file." : "The head's place is in use until the service stops.");
});
onClick("rescan", async () => {
  const { file, depths, notes } = await command("rescan");
  toast([`${fileName(file)} gives the places of ${Object.keys(depths).length} sensors.`, ...notes].join(" "), notes.length ? "warn" : "");
});
