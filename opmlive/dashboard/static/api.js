// Talking to the dashboard's process.

const PATIENCE = 6000; // ms

export const queryText = (query) => `${new URLSearchParams(Object.entries(query).filter(([, value]) => value != null))}`;

async function get(path, query, signal = AbortSignal.timeout(PATIENCE)) {
  const response = await fetch(`${path}?${queryText(query)}`, { signal });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

export async function getState(query) {
  return (await get("api/state", query)).json();
}

/** Reads what frames.py packs. Returns the whole frames in `bytes`, and the bytes that are left. */
function unpack(bytes) {
  const frames = [], lengths = new DataView(bytes.buffer, bytes.byteOffset);
  let at = 0;
  while (at + 8 <= bytes.length) {
    const middle = at + 8 + lengths.getUint32(at, true), end = middle + lengths.getUint32(at + 4, true);
    if (end > bytes.length) break;
    const floats = new Float32Array(bytes.slice(middle, end).buffer), text = new TextDecoder().decode(bytes.subarray(at + 8, middle));
    frames.push(JSON.parse(text, (_, value) => (value?.floats ? floats.subarray(...value.floats) : value)));
    at = end;
  }
  return [frames, bytes.subarray(at)];
}

export async function getAverage(query) {
  const [[average]] = unpack(new Uint8Array(await (await get("api/average", query)).arrayBuffer()));
  return average;
}

/** Yields all the frames that have come since it last did, so that a slow browser draws less often and keeps up. */
export async function* streamFrames(query) {
  const leaving = new AbortController();
  try {
    const reader = (await get("api/frames", query, leaving.signal)).body.getReader();
    for (let frames, rest = new Uint8Array(0); ; ) {
      const { value, done } = await reader.read();
      if (done) throw new Error("The frames have ended.");
      const bytes = new Uint8Array(rest.length + value.length);
      bytes.set(rest);
      bytes.set(value, rest.length);
      [frames, rest] = unpack(bytes);
      if (frames.length) yield frames;
    }
  } finally {
    leaving.abort();
  }
}

/**
 * Sends a command, and resolves once the page shows what came of it. An error is `unanswered` if the service may not
 * have seen the command. The document gets the event "commanded", whose `detail` is to be called after the next state.
 */
export async function command(name, details = {}) {
  const body = JSON.stringify({ command: name, ...details }), headers = { "Content-Type": "application/json" };
  const reply = await fetch("api/command", { method: "POST", headers, body, keepalive: name === "visit" })
    .then((response) => response.json())
    .catch(() => ({ error: "There is no connection to opmlive.", unanswered: true }));
  await new Promise((detail) => document.dispatchEvent(new CustomEvent("commanded", { detail })));
  if (!reply.ok) throw Object.assign(new Error(reply.error), { unanswered: reply.unanswered });
  return reply;
}
