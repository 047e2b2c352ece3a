// Spectra on logarithmic axes.

import { Surface } from "./canvas.js";
import { AMBER, BLUE, DIM, GRID, series } from "./colours.js";
import { changed } from "./dom.js";

const log = (value) => Math.log10(Math.max(value, 1));

export function drawRoomSpectra(canvas, spectra) {
  draw(canvas, spectra, spectra && [["median channel, fT/√Hz", spectra.before, AMBER], ["after HFC", spectra.after, BLUE]]);
}

export function drawChannelSpectra(canvas, spectra) {
  const own = spectra?.channels.map(({ name, values }, i) => [name, values, series(i)]);
  draw(canvas, spectra, spectra && [["median channel", spectra.after, DIM], ...own]);
}

/** `curves` are [name, values, colour]. */
function draw(canvas, spectra, curves) {
  if (!changed(canvas, curves, canvas.clientWidth, canvas.clientHeight)) return;
  const surface = new Surface(canvas), { width, height, rem } = surface;
  if (!spectra?.frequencies.length) return surface.text("Listening …", width / 2, height / 2, "center");
  const logs = curves.flatMap(([, values]) => values.map(log));
  const low = Math.floor(2 * Math.min(...logs) - 0.2) / 2, high = Math.max(Math.ceil(Math.max(...logs)), low + 2);
  const left = 2.7 * rem, top = 0.6 * rem, bottom = height - 1.4 * rem, highest = spectra.frequencies.at(-1);
  const x = (frequency) => left + (log(frequency) / log(highest)) * (width - left);
  const y = (value) => bottom - ((log(value) - low) / (high - low)) * (bottom - top);
  for (let decade = Math.max(Math.ceil(low), 0); decade <= high; decade++) {
    surface.line([[left, y(10 ** decade)], [width, y(10 ** decade)]], GRID);
    const label = decade < 3 ? 10 ** decade : decade < 6 ? `${10 ** (decade - 3)}k` : `${10 ** (decade - 6)}M`;
    surface.text(label, left - 0.5 * rem, y(10 ** decade), "right");
  }
  for (const frequency of [1, 3, 10, 30, 100].filter((tick) => tick <= highest)) {
    surface.line([[x(frequency), top], [x(frequency), bottom]], GRID);
    surface.text(`${frequency} Hz`, x(frequency), height - 0.5 * rem, "center");
  }
  curves.forEach(([name, values, colour], i) => {
    surface.line(spectra.frequencies.map((frequency, k) => [x(frequency), y(values[k])]), colour, 1.5);
    surface.text(name, width - 0.2 * rem, top + (0.8 + 1.1 * i) * rem, "right", colour, 0.7 * width);
  });
}
