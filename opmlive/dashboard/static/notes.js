// Notes. Each belongs to the run in which its typing began, and this tab keeps it, through reloads, until the service has it.

import { command } from "./api.js";
import { $, changed, element, on, toast } from "./dom.js";
import { fileName } from "./numbers.js";
import { runUnderWay } from "./session.js";

const kept = JSON.parse(sessionStorage.getItem("notes")) ?? { draft: null, unsent: [] }; // each has `text` and `run`
let present = null; // the run that was under way when the service last answered
let sending = Promise.resolve();

function store() {
  sessionStorage.setItem("notes", JSON.stringify(kept));
  showUnsent();
}

function forget(note) {
  kept.unsent = kept.unsent.filter((other) => other !== note);
  store();
}

async function send(note, name, details) {
  try {
    await command(name, details);
  } catch (error) {
    note.problem = error.unanswered ? "The service did not confirm it." : error.message;
    return store();
  }
  forget(note);
  toast(`Noted: ${note.text}`);
}

function unsentRow(note) {
  const button = (words, action) => on(element("button", {}, words), "click", action), { text, run } = note, now = present;
  const addToPresent = now && button("Add to this run", () => send(note, "note", { text, run: now.id }));
  const addToOwn = now?.id !== run.id && button(`Add to ${fileName(run.file ?? "its run")}`, () => send(note, "amend", { note: text, run: run.id }));
  return element("li", {}, element("span", {}, `Note not saved: “${text}” `, element("small", {}, note.problem)), addToOwn, addToPresent, button("Discard", () => forget(note)));
}

function showUnsent() {
  const failed = kept.unsent.filter(({ problem }) => problem);
  $("unsent").hidden = !failed.length;
  if (changed($("unsent"), failed, present?.id)) $("unsent").replaceChildren(...failed.map(unsentRow));
}

export function showNotes() {
  const run = runUnderWay();
  present = run && { id: run.id, file: run.file };
  $("note").disabled = $("add-note").disabled = !(run || kept.draft);
  $("note").placeholder = run ? "Note, saved as an annotation" : "Notes are taken during a run";
  showUnsent();
}

$("note").addEventListener("input", () => {
  const text = $("note").value, run = kept.draft?.run ?? present;
  kept.draft = text && run ? { text, run } : null;
  store();
});
$("note-form").addEventListener("submit", (event) => {
  event.preventDefault();
  const note = kept.draft && { ...kept.draft, text: kept.draft.text.trim() };
  if (!note?.text) return;
  [$("note").value, kept.draft] = ["", null];
  kept.unsent.push(note);
  store();
  sending = sending.then(() => send(note, "note", { text: note.text, run: note.run.id }));
});

for (const note of kept.unsent) note.problem ??= "The page was reloaded before it was confirmed, so it may be saved after all.";
$("note").value = kept.draft?.text ?? "";
showUnsent();
