// Building and updating elements. All text goes in as text, so no name or note can act as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

/** Adds an SVG element to `parent`. */
export function shape(parent, tag, attributes = {}, text = "") {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

/** Sets an element's text, and its `tone`: "good", "warn", "bad" or "". The page is touched only for a change. */
export function show(id, text, tone = "") {
  const node = $(id);
  if (node.textContent !== text) node.textContent = text;
  if ((node.dataset.tone ?? "") !== tone) node.dataset.tone = tone;
}

const shown = new WeakMap();

/** Whether `facts` differ from those last given for `owner`. Rebuilding only then keeps focus and scrolling. */
export function changed(owner, ...facts) {
  const text = JSON.stringify(facts);
  if (shown.get(owner) === text) return false;
  shown.set(owner, text);
  return true;
}

/** Gives a select its `options`, pairs of value and label, and keeps the choice if it is still there. */
export function offer(id, options) {
  const select = $(id);
  if (!changed(select, options)) return;
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, label]) => new Option(label, value, false, `${value}` === chosen)));
}

/** The value of the chosen button in a group of radio buttons. */
export const choice = (id) => $(id).querySelector("input:checked").value;

let question = null; // the one that is open

/**
 * Puts a question in a dialog, with a `body` of controls if it needs some. Resolves to whether the answer was yes, or to
 * null once `applies()` is false.
 */
export function ask(text, detail, yes, no = "Cancel", { body, applies = () => true } = {}) {
  question?.settle(null);
  show("question-text", text);
  show("question-detail", detail);
  show("question-yes", yes);
  show("question-no", no);
  $("question-body").replaceChildren(...(body ? [body] : []));
  $("question").showModal();
  if (body?.matches("input")) body.select();
  return new Promise((resolve) => {
    const settle = (answer) => {
      question = null;
      $("question").close();
      resolve(answer);
    };
    question = { text, applies, settle };
  });
}

/** Closes a question that the state has overtaken. */
export function reviewQuestion() {
  if (!question || question.applies()) return;
  toast(`“${question.text}” no longer applies: something was changed elsewhere.`, "warn");
  question.settle(null);
}

$("question-no").addEventListener("click", () => question?.settle(false));
$("question").addEventListener("close", () => $("question").open || question?.settle(false));
$("question").addEventListener("submit", (event) => {
  event.preventDefault();
  question?.settle(true);
});

let toastTimer;

/** Says something for a few seconds, in every view. */
export function toast(text, tone = "") {
  show("toast", text, tone);
  $("toast").hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("toast").hidden = true), tone ? 10000 : 4000);
}

/** Runs `action` when `node` gets the event, one at a time, and shows why if it fails. */
export function on(node, event, action) {
  node.addEventListener(event, async (details) => {
    if (event === "submit") details.preventDefault();
    if (node.ariaBusy === "true") return;
    node.ariaBusy = "true";
    try {
      await action(details);
    } catch (error) {
      toast(error.message, "bad");
    } finally {
      node.ariaBusy = "false";
    }
  });
  return node;
}

export const onClick = (id, action) => on($(id), "click", action);
