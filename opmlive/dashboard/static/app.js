// Keeps the page true: the state twice a second, and frames for whichever view is open.

import { getFrame, getState } from "./api.js";
import { between } from "./between.js";
import { $ } from "./dom.js";
import { findFaults } from "./faults.js";
import { showHeader, showOffline } from "./header.js";
import { record } from "./record.js";
import { session } from "./session.js";
import { setup } from "./setup.js";

const STATE_PERIOD = 500, FRAME_PERIOD = 40; // ms

/** Each view has `show()`. It may have `stateQuery()`, and `frameQuery()` with `draw(frame)`. */
const VIEWS = { setup, record, between };
const viewName = () => (Object.hasOwn(VIEWS, location.hash.slice(1)) ? location.hash.slice(1) : "setup");
const sleep = (time) => new Promise((resolve) => setTimeout(resolve, time));
let hurry = () => {};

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
  showView();
}

async function followState() {
  for (;;) {
    const next = new Promise((resolve) => {
      hurry = resolve;
      setTimeout(resolve, STATE_PERIOD);
    });
    await refresh().catch(reportError);
    await next;
  }
}

/** A frame is asked for only once the last is drawn, so a slow browser gets fewer and never falls behind. */
async function followFrames() {
  for (;;) {
    const next = sleep(FRAME_PERIOD), view = VIEWS[viewName()];
    const query = session.layout && session.status && !document.hidden && view.frameQuery?.();
    const frame = query && (await getFrame(query).catch(() => sleep(STATE_PERIOD)));
    try {
      if (frame && view === VIEWS[viewName()]) view.draw(frame);
    } catch (error) {
      reportError(error);
    }
    await next;
  }
}

for (const event of ["commanded", "chosen", "visibilitychange"]) document.addEventListener(event, () => hurry());
addEventListener("hashchange", () => {
  showView();
  hurry();
});
history.replaceState(null, "", location.pathname + location.hash); // a token has become a cookie, and need not stay in view
showView();
followState();
followFrames();
