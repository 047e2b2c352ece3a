// Talking to the dashboard's process.

const PATIENCE = 6000; // ms

async function get(path, query) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  const response = await fetch(`${path}?${new URLSearchParams(given)}`, { signal: AbortSignal.timeout(PATIENCE) });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

export async function getState(query) {
  return (await get("api/state", query)).json();
}

/** Reads what frames.py packs. */
export async function getFrame(query) {
  const bytes = await (await get("api/frame", query)).arrayBuffer();
  const length = new DataView(bytes).getUint32(0, true);
  const text = new TextDecoder().decode(new Uint8Array(bytes, 4, length));
  return JSON.parse(text, (_, value) => {
    if (!value?.floats) return value;
    const [first, count] = value.floats;
    return new Float32Array(bytes, 4 + length + 4 * first, count);
  });
}

/** Sends a command. Afterwards the document gets the event "commanded", since the state will have changed. */
export async function command(name, details = {}) {
  const response = await fetch("api/command", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ command: name, ...details }),
  });
  const reply = await response.json();
  document.dispatchEvent(new Event("commanded"));
  if (!reply.ok) throw new Error(reply.error);
  return reply;
}
