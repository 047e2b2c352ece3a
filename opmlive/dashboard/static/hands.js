// Changing the array. The service keeps the checklist and its ticks, and takes the moves that were made as the hands leave.

import { command } from "./api.js";
import { ask, element, toast } from "./dom.js";
import { session } from "./session.js";

const handsAreIn = () => session.status.hands?.stage === "inside";

export async function handsIn() {
  if (!session.status.hands) await command("hands", { inside: true });
}

/** Puts hands in, with the moves from the array called `array` to `slots` as the checklist. Resolves to that. */
export async function beginChecklist(slots, array) {
  await handsIn();
  return (await command("arrange", { slots, array, as_checklist: true })).checklist;
}

/** `made` has the numbers of the checklist's moves that were made. */
export async function handsOut(checklist, made, touched = true) {
  const moves = checklist ? { checklist: checklist.id, made } : {};
  const { check, notes } = await command("hands", { inside: false, zero: touched, check: touched, ...moves });
  if (check?.verdict === "faults") toast("The wiring check has found faults. See Set up.", "warn");
  else if (notes.length) toast(notes.join(" "));
}

export const allMoves = (checklist) => checklist.steps.map((_, index) => index + 1);

/** Takes the hands out. Unless every move is ticked, it asks which were made. */
export async function leave() {
  const checklist = session.status.hands?.checklist;
  if (!checklist || checklist.steps.every(({ made }) => made)) return handsOut(checklist, checklist && allMoves(checklist));
  const boxes = checklist.steps.map(({ made }) => element("input", { type: "checkbox", checked: made }));
  const body = element("ol", { className: "checklist scrolls" }, ...boxes.map((box, index) =>
    element("li", {}, element("label", {}, box, checklist.steps[index].text))));
  const applies = () => handsAreIn() && JSON.stringify(session.status.hands.checklist) === JSON.stringify(checklist);
  const detail = "Those that are ticked are taken. The other sensors count as unmoved.";
  if (!(await ask("Which moves were made?", detail, "Take these moves", "Keep hands in", { body, applies }))) return;
  await handsOut(checklist, allMoves(checklist).filter((number) => boxes[number - 1].checked));
}

/**
 * Has the operator do `instruction`, which gives some sensors the `places` (null is outside), then sends the command
 * that says so. Resolves to whether it was done. If the page goes meanwhile, the move is still on the service's checklist.
 */
export async function byHand(instruction, places, name, details) {
  const { array, sensors, hands: alreadyIn } = session.status;
  if (alreadyIn?.checklist) throw new Error("Another change is under way. End it first, with Hands out.");
  const slots = Object.fromEntries(Object.entries({ ...sensors, ...places }).filter(([, slot]) => slot));
  const checklist = await beginChecklist(slots, array).catch(async (error) => {
    if (!alreadyIn && handsAreIn() && !session.status.hands.checklist) await handsOut(null, null, false);
    throw error;
  });
  const applies = () => handsAreIn() && session.status.hands.checklist?.id === checklist.id;
  const done = await ask(instruction, "Confirm once it is done. Until then the data are marked bad.", "Done", "Cancel", { applies });
  if (done === null) return false;
  if (done) await command(name, { ...details, array });
  else await command("arrange", { slots: sensors, array, as_checklist: true }); // which leaves no move on it
  if (!alreadyIn) await handsOut(null, null, done);
  return done;
}
