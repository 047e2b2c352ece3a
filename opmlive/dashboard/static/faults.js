// What is wrong with which channel, from the service's watch on health and from the wiring check together.

import { whole } from "./numbers.js";

/** For each of the check's faults: its heading in the list, its word on the helmet, and its colour. */
export const KINDS = {
  reversed: { heading: "Reversed", word: "reversed", colour: [236, 170, 48] },
  gain: { heading: "Wrong gain", word: "gain", colour: [240, 228, 66] },
  slot: { heading: "In another slot", word: "slot", colour: [224, 143, 189] },
  misfit: { heading: "Disagrees with the others", word: "misfit", colour: [176, 160, 245] },
  noisy: { heading: "Noisy", word: "noisy", colour: [255, 122, 77] },
  unusable: { heading: "No usable signal", word: "unusable", colour: [150, 164, 182] },
};

function detailOf({ fault, gain, noise, likely_slot: slot }) {
  return { gain: `× ${gain}`, slot: `→ ${slot}`, noisy: `${whole(noise)} fT/√Hz` }[fault] ?? "";
}

/** A Map from channel to {heading, word, detail, out}. `out` means that processing has left the channel out. */
export function findFaults({ status, check }) {
  const faults = new Map();
  for (const channel of check?.channels.filter(({ fault }) => fault) ?? []) {
    const { heading = channel.fault, word = channel.fault } = KINDS[channel.fault] ?? {};
    faults.set(channel.name, { heading, word, detail: detailOf(channel), out: false });
  }
  for (const [name, reason] of Object.entries(status?.processing?.bad ?? {})) {
    faults.set(name, { heading: "Left out of processing", word: reason, detail: reason, out: true });
  }
  return faults;
}
