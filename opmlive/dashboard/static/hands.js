// Changing the array: the service is told while hands are in the helmet, and zeroes and checks once they are out.

import { command } from "./api.js";
import { ask, toast } from "./dom.js";
import { session } from "./session.js";

export async function handsIn() {
  if (!session.status.hands) await command("hands", { inside: true });
}

export async function handsOut(touched = true) {
  const { check, notes } = await command("hands", { inside: false, zero: touched, check: touched });
  if (check?.verdict === "faults") toast("The wiring check has found faults. See Set up.", "warn");
  else if (notes.length) toast(notes.join(" "));
}

/** Has the operator do `instruction`, then sends the command that says so. Resolves to whether it was done. */
export async function byHand(instruction, name, details) {
  const alreadyIn = Boolean(session.status.hands);
  await handsIn();
  let done = false;
  try {
    if (await ask(instruction, "Confirm once it is done. Until then the data are marked bad.", "Done")) {
      await command(name, details);
      done = true;
    }
  } finally {
    if (!alreadyIn) await handsOut(done);
  }
  return done;
}
