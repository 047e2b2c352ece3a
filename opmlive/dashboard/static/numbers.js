// Numbers as people read them, and scales that hold still.

const PREFIXES = ["f", "p", "n", "µ", "m", ""];

/** `value` in SI units, like "1.5 pT". */
export function withUnit(value, unit) {
  const rounded = Number(value.toPrecision(Math.abs(value) < 1e-14 ? 1 : 2));
  const power = Math.floor(Math.log10(Math.abs(rounded) || 1e-15) / 3 + 1e-9);
  const index = clamp(power + 5, 0, PREFIXES.length - 1);
  return `${Number((rounded / 1000 ** (index - 5)).toPrecision(2))} ${PREFIXES[index]}${unit}`.replace("-", "−");
}

export const whole = (value) => Math.round(value).toLocaleString("en");
export const counted = (count, thing) => `${whole(count)} ${thing}${count === 1 ? "" : "s"}`;
export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
export const fileName = (path) => path.split(/[\\/]/).at(-1);

export function minutes(seconds) {
  return `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;
}

export function median(values) {
  const sorted = Float64Array.from(values).filter(Number.isFinite).sort();
  return sorted.length ? sorted[sorted.length >> 1] : NaN;
}

export const peakOf = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value) || 0), 0);

/** A round full scale that holds `peak`. The `old` one stays for as long as it will do. */
export function steadyScale(old, peak) {
  if (!(peak > 0 && peak < Infinity)) return old ?? 1e-12;
  if (old && peak <= 1.25 * old && peak > old / 2.2) return old;
  const decade = 10 ** Math.floor(Math.log10(peak));
  return decade * ([1, 1.5, 2, 3, 5, 7].find((step) => step * decade >= peak) ?? 10);
}
