// Keeps the page true: the state twice a second, and frames for whichever view is open.

import { getState, queryText, streamFrames } from "./api.js";
import { between } from "./between.js";
import { $, reviewQuestion } from "./dom.js";
import { findFaults } from "./faults.js";
import { showHeader, showOffline } from "./header.js";
import { record } from "./record.js";
import { session } from "./session.js";
import { setup } from "./setup.js";

const STATE_PERIOD = 500, IDLE_PERIOD = 100; // ms

/** Each view has `show()`. It may have `stateQuery()`, and `frameQuery()` with `draw(frames)`. */
const VIEWS = { setup, record, between };
const viewName = () => (Object.hasOwn(VIEWS, location.hash.slice(1)) ? location.hash.slice(1) : "setup");
const sleep = (time) => new Promise((resolve) => setTimeout(resolve, time));
let hurry = () => {};
const commands = []; // that wait for a state which was asked for after their replies

function showView() {
  for (const name of Object.keys(VIEWS)) $(`${name}-view`).hidden = name !== viewName();
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${viewName()}` ? "page" : null;
  if (session.layout && session.status) VIEWS[viewName()].show();
}

async function refresh() {
  const known = { layout: session.layout?.id, checked: session.checked };
  const query = { ...known, view: document.hidden ? "none" : viewName(), ...VIEWS[viewName()].stateQuery?.() };
  const state = await getState(query).catch(() => null);
  if (!state) return showOffline();
  Object.assign(session, state);
  session.slots = new Map(session.layout?.slots.map((slot) => [slot.name, slot]));
  session.faults = findFaults(session);
  showHeader();
  if (session.status) reviewQuestion();
  showView();
}

async function followState() {
  for (;;) {
    const next = new Promise((resolve) => {
      hurry = resolve;
      setTimeout(resolve, STATE_PERIOD);
    });
    const waiting = commands.splice(0);
    await refresh().catch(reportError);
    for (const resume of waiting) resume();
    await next;
  }
}

const frameQuery = () => session.layout && session.status && !document.hidden && VIEWS[viewName()].frameQuery?.();

async function drawFrames(query) {
  for await (const frames of streamFrames(query)) {
    if (queryText(frameQuery() || {}) !== queryText(query)) return;
    try {
      VIEWS[viewName()].draw(frames);
    } catch (error) {
      reportError(error);
    }
  }
}

/** A broken stream needs no alarm of its own: the state tells what is wrong. */
async function followFrames() {
  for (;;) {
    const query = frameQuery();
    await (query ? drawFrames(query).catch(() => sleep(STATE_PERIOD)) : sleep(IDLE_PERIOD));
  }
}

document.addEventListener("commanded", ({ detail }) => commands.push(detail));
for (const event of ["commanded", "chosen", "visibilitychange"]) document.addEventListener(event, () => hurry());
addEventListener("hashchange", () => {
  showView();
  hurry();
});
history.replaceState(null, "", location.pathname + location.hash); // a token has become a cookie, and need not stay in view
showView();
followState();
followFrames();
