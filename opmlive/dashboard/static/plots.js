// Canvas plots. Names are drawn as text, so nothing in them can act as markup.

const COLOURS = ["#56b4e9", "#e69f00", "#2fc79b", "#e08fbd", "#f0e442", "#eef2f6"];
const GRID = "#2b3645", DIM = "#9dadc0";
const scales = new Map();

/** A round full scale that holds `peak`, and changes only when it must. */
export function steadyScale(name, peak) {
  const old = scales.get(name);
  if (old && peak <= 1.25 * old && peak > old / 4) return old;
  const decade = 10 ** Math.floor(Math.log10(Math.max(peak, 1)));
  scales.set(name, decade * [1, 2, 5, 10].find((step) => step * decade >= peak));
  return scales.get(name);
}

/** `value` is in the first of `units`, each of which is a thousandth of the next. */
export function withUnit(value, units) {
  const index = Math.min(Math.floor(Math.log10(Math.max(value, 1)) / 3), units.length - 1);
  return `${value / 1000 ** index} ${units[index]}`;
}

function surface(canvas) {
  const ratio = devicePixelRatio, width = canvas.clientWidth, height = canvas.clientHeight;
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const size = { width: Math.round(width * ratio), height: Math.round(height * ratio) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: `${0.92 * rem}px system-ui, sans-serif`, textBaseline: "middle", lineJoin: "bevel" });
  const text = (words, x, y, align, colour = DIM, most = undefined) => {
    Object.assign(pen, { textAlign: align, fillStyle: colour }).fillText(words, x, y, most);
  };
  const line = (points, colour, thickness = 1, dashes = []) => {
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness }).setLineDash(dashes);
    pen.beginPath();
    for (const [x, y] of points) pen.lineTo(x, y);
    pen.stroke();
  };
  return { pen, width, height, rem, text, line, bottom: height - 1.3 * rem };
}

/** One lane per name, with a time axis. Returns where to draw in lane `i`, at x in 0..1 and y in -1..1. */
function lanes(s, names, colourOf, ticks) {
  const left = Math.min(Math.max(...names.map((name) => s.pen.measureText(name).width), 4 * s.rem), 0.3 * s.width) + 0.6 * s.rem;
  const lane = s.bottom / names.length, span = s.width - left;
  for (const [x, label] of ticks) {
    s.line([[left + x * span, 0], [left + x * span, s.bottom]], GRID);
    s.text(label, left + x * span, s.height - 0.5 * s.rem, x > 0.97 ? "right" : "center");
  }
  names.forEach((name, i) => s.text(name, 0, (i + 0.5) * lane - 0.2 * s.rem, "left", colourOf(i), left - 0.5 * s.rem));
  return (i, x, y) => [left + Math.max(x, 0) * span, (i + 0.5 - 0.5 * Math.max(-1.2, Math.min(y, 1.2))) * lane];
}

const peakOf = (rows) => rows.map((row) => row.reduce((most, value) => Math.max(most, Math.abs(value)), 0));

/** Regions differ too much in size to share a scale, so each lane states its own. */
function ownScales(s, canvas, names, peaks, at) {
  return names.map((name, i) => {
    const scale = steadyScale(`${canvas.id} ${name}`, peaks[i]), [, y] = at(i, 0, 0);
    s.text(`±${withUnit(scale, ["pAm", "nAm", "µAm"])}`, 0, y + 0.85 * s.rem, "left");
    return scale;
  });
}

/** Channels of one `colour` share a scale, which is returned. Without a colour, the lanes are regions. */
export function drawTraces(canvas, traces, colour, bad = Object.create(null)) {
  const s = surface(canvas);
  if (!traces) return null;
  const peaks = peakOf(traces.names.map((name, i) => (name in bad ? [] : [...traces.low[i], ...traces.high[i]])));
  const shared = steadyScale(canvas.id, Math.max(...peaks));
  const colourOf = (i) => (traces.names[i] in bad ? "#ff7a3d" : colour ?? COLOURS[i]);
  const at = lanes(s, traces.names, colourOf, [0, 1, 2, 3, 4].map((ago) => [1 - ago / 5, ago ? `−${ago} s` : "now"]));
  const own = colour ? [] : ownScales(s, canvas, traces.names, peaks, at);
  traces.names.forEach((_, i) => {
    const points = traces.x.flatMap((x, k) => {
      const ends = [traces.low[i][k], traces.high[i][k]];
      return (k && traces.high[i][k] < traces.high[i][k - 1] ? ends.reverse() : ends).map((y) => at(i, x, y / (own[i] ?? shared)));
    });
    s.line(points, colourOf(i), s.rem / 13);
  });
  return shared;
}

export function drawAverage(canvas, average, names) {
  const s = surface(canvas);
  if (!average?.trials || !names) return;
  const [before, after] = average.span;
  const ticks = [0, 0.2, 0.4].map((time) => [(time + before) / (before + after), time ? `${time * 1000} ms` : "0"]);
  const at = lanes(s, names, (i) => COLOURS[i], ticks);
  const own = ownScales(s, canvas, names, peakOf(average.values), at);
  average.values.forEach((values, i) => {
    s.line([at(i, 0, 0), at(i, 1, 0)], GRID);
    s.line(values.map((y, k) => at(i, k / values.length, y / own[i])), COLOURS[i], s.rem / 7);
  });
}

export function drawSpectra(canvas, spectra) {
  const s = surface(canvas);
  if (!spectra) return;
  const log = (value) => Math.log10(Math.max(value, 1)), left = 3.2 * s.rem, top = 0.6 * s.rem;
  const low = Math.floor(log(Math.min(...spectra.after)));
  const high = Math.max(Math.ceil(log(steadyScale("spectra", Math.max(...spectra.before)))), low + 2);
  const x = (frequency) => left + (log(frequency) / log(spectra.frequencies.at(-1))) * (s.width - left);
  const y = (value) => s.bottom - ((log(value) - low) / (high - low)) * (s.bottom - top);
  for (let decade = low; decade <= high; decade++) {
    s.line([[left, y(10 ** decade)], [s.width, y(10 ** decade)]], GRID);
    s.text(decade < 3 ? 10 ** decade : `${10 ** (decade - 3)}k`, left - 0.5 * s.rem, y(10 ** decade), "right");
  }
  for (const frequency of [1, 3, 10, 30, 100]) {
    s.line([[x(frequency), top], [x(frequency), s.bottom]], GRID);
    s.text(`${frequency} Hz`, x(frequency), s.height - 0.5 * s.rem, "center");
  }
  [["before", COLOURS[1]], ["after", COLOURS[0]]].forEach(([name, colour], i) => {
    s.line(spectra.frequencies.map((frequency, k) => [x(frequency), y(spectra[name][k])]), colour, s.rem / 7);
    s.text(`${name} HFC`, s.width, top + (0.6 + 1.15 * i) * s.rem, "right", colour);
  });
}
