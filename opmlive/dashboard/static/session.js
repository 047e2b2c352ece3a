// The last that was heard of the session. app.js writes it, and the views read it. The keys are Monitor.state's.

export const session = {
  status: null,
  layout: null,
  check: null,
  triggers: [],
  regions: [],
  bands: {},
  slots: new Map(), // the layout's, by name
  faults: new Map(), // from findFaults
};

/** The status of the run under way, even if its disk fails; or null. */
export const runUnderWay = () => (session.status?.recording?.id ? session.status.recording : null);

export const isRecording = () => session.status?.recording?.state === "recording";

/** What learning says of itself, in words: how much it removes, what it is doing, and any warning. */
export function learningWords() {
  const { learning, held } = session.status.processing ?? {};
  const removed = learning?.removed_db == null ? "" : `${Math.round(learning.removed_db)} dB removed`;
  return { state: held ? "held" : learning?.state ?? "off", removed, warning: learning?.warning ?? "" };
}
