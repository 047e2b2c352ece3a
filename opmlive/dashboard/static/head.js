// The head in the helmet, from three sides. Places are in the head's frame, in metres.

import { $, changed, element, shape, show } from "./dom.js";
import { median } from "./numbers.js";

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
  show("head-verdict", poor ? "The fit is doubtful" : head.measured ? "Position measured" : "Position assumed", poor ? "warn" : head.measured ? "good" : "");
  show("head-method", head.method.replace(/^./, (letter) => letter.toUpperCase()).replace(/\.?$/, "."));
  show("head-warning", head.warnings.join(" "), "warn");
  const landmarks = ["nasion", "lpa", "rpa"].map((name) => head.landmarks[name]?.residual);
  const gaps = Object.values(head.distances);
  const rows = [
    ["Residuals at nasion, left and right ear", landmarks],
    ["Residual of the head shape", [head.shape_residual]],
    ["Residual of the helmet's points", [head.tie_residual]],
    ["Slots from the scalp: least, median, most", [Math.min(...gaps), median(gaps), Math.max(...gaps)], 0],
  ];
  $("residuals").replaceChildren(...rows.filter(([, lengths]) => lengths[0] != null).map(([name, lengths, digits = 1]) => {
    const text = `${lengths.map((metres) => (1000 * metres).toFixed(digits)).join(", ")} mm`;
    return element("li", {}, element("span", { className: "detail" }, name), element("span", { className: "end" }, text));
  }));
}
