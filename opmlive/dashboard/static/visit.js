// Whose run it is. The service owns the participant and the label; a field differs from them only while it is being typed in.

import { command } from "./api.js";
import { $, ask, element, show, toast } from "./dom.js";
import { fileName } from "./numbers.js";
import { isRecording, session } from "./session.js";

const PAUSE = 600; // ms without typing, after which the next run's value is sent
const recordedRun = () => (isRecording() ? session.status.recording : null); // a failed run is followed by Start run

class VisitField {
  #draft = null; // what has been typed and is not confirmed yet: the `run` under way when it began, and whether it `failed`
  #sending = Promise.resolve();
  #timer;

  constructor(name) {
    this.name = name;
    this.node = $(name);
    const send = () => this.send().catch((error) => toast(error.message, "bad"));
    this.node.addEventListener("input", () => {
      this.#draft = { run: this.#draft ? this.#draft.run : recordedRun() };
      clearTimeout(this.#timer);
      if (!this.#draft.run) this.#timer = setTimeout(send, PAUSE);
    });
    this.node.addEventListener("change", send);
    this.node.addEventListener("blur", send);
    addEventListener("pagehide", () => this.#draft && !this.#draft.run && command("visit", { [name]: this.text }).catch(() => {}));
  }

  get text() {
    return this.node.value.trim();
  }

  /** Resolves once the service has what was typed. */
  send() {
    this.#sending = this.#sending.catch(() => {}).then(async () => {
      const draft = this.#draft;
      if (!draft) return;
      draft.failed = false;
      try {
        await (draft.run ? correctPresentRun(draft.run, this.text) : command("visit", { [this.name]: this.text }));
      } catch (error) {
        draft.failed = true;
        if (error.unanswered) throw error; // the draft stays, for when the service is back
        this.#draft = null;
        throw error;
      }
      if (this.#draft === draft) this.#draft = null;
    });
    return this.#sending;
  }

  show() {
    const { visit, recording } = session.status, value = (recordedRun() ? recording : visit)[this.name];
    if (this.#draft?.failed) this.send().catch(() => {});
    if (!this.#draft && this.text !== value) this.node.value = value;
  }
}

async function correctPresentRun(run, participant) {
  if (participant === run.participant) return;
  const question = `Is this run of ${participant || "no participant"}, not of ${run.participant}?`;
  const detail = `${fileName(run.file ?? "Its file")} is being recorded. No sample changes.`;
  const applies = () => recordedRun()?.id === run.id;
  if (run.participant && !(await ask(question, detail, "Correct this run", "Only the next runs", { applies }))) {
    await command("visit", { participant });
    return toast(`The next runs are for ${participant || "no participant"}.`);
  }
  await command("amend", { run: run.id, participant });
  toast(`${fileName(run.file ?? "This run")} is now of ${participant || "no participant"}.`);
}

/** Asks for the true participant of a run that has ended. */
export async function correctRun({ id, file, participant }) {
  const body = element("input", { value: participant, maxLength: 40, autocomplete: "off", ariaLabel: "True code" });
  const applies = () => session.status.recording?.runs.some((run) => run.id === id && run.participant === participant);
  const detail = "The correction is added to its file, and export uses it. No sample changes.";
  if (!(await ask(`Whose run is ${fileName(file)}?`, detail, "Correct", "Cancel", { body, applies }))) return;
  if (body.value.trim() !== participant) await command("amend", { run: id, participant: body.value.trim() });
}

const fields = ["participant", "label"].map((name) => new VisitField(name));

/** Starts a run with what the page shows at this moment, or not at all. */
export async function startRun() {
  const shown = [...fields.map(({ text }) => text), session.status.array];
  await Promise.all(fields.map((field) => field.send()));
  const { visit, array } = session.status ?? {};
  if (JSON.stringify(shown) !== JSON.stringify([visit?.participant, visit?.label, array])) {
    throw new Error("No run was started: the participant, the label or the array has just changed. Look again.");
  }
  await command("start", { visit: visit.id });
}

export function showVisit() {
  const run = recordedRun(), { participant, label } = run ?? session.status.visit;
  const { recording } = session.status, records = recording && recording.state !== "off"; // there is none if another machine records
  for (const field of fields) field.show();
  $("participant").disabled = !recording;
  $("label").disabled = Boolean(run) || !recording;
  $("label").placeholder = run ? "none" : "optional";
  show("whose", records ? [participant || "No participant", label].filter(Boolean).join(" · ") : "", participant ? "" : "warn");
}
