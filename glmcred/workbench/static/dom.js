// Building the page. Text always goes in as text, and never as markup.

const SVG = "http://www.w3.org/2000/svg";

/**
 * @template {Element} T
 * @param {T} element
 * @param {Record<string, any>} props
 * @param {any[]} children
 */
function filled(element, props, children) {
  for (const [name, value] of Object.entries(props)) {
    if (value === false || value === null || value === undefined) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(/** @type {any} */ (element).style, value);
    else element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, any>} [props]
 * @param {...any} children
 */
export function h(tag, props = {}, ...children) {
  return filled(document.createElement(tag), props, children);
}

/** @param {string} tag @param {Record<string, any>} [props] @param {...any} children */
export function s(tag, props = {}, ...children) {
  return filled(document.createElementNS(SVG, tag), props, children);
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** The fields that the user has changed and has not yet sent. @type {WeakSet<Element>} */
const unsent = new WeakSet();
addEventListener("input", (event) => unsent.add(/** @type {Element} */ (event.target)), true);

/** @param {Element | null} parent @returns {any[]} */
const fieldsIn = (parent) => [...(parent?.querySelectorAll("input, select, textarea") ?? [])];

/** Two fields ask the same question if they stand in one place, with one label and one default.
 * @param {any} field */
const question = (field) => JSON.stringify([
  field.closest("[data-place]")?.dataset.place, field.id,
  field.labels[0]?.textContent, field.getAttribute("aria-label"),
  field.defaultValue, field.defaultChecked, field.querySelector("[selected]")?.value,
]);

/** Replace what an element shows. The keyboard, the scrolling and what was not yet sent are kept.
 * @param {HTMLElement} parent @param {...any} children */
export function show(parent, ...children) {
  const focused = /** @type {any} */ (parent.contains(document.activeElement) ? document.activeElement : null);
  const caret = [focused?.selectionStart, focused?.selectionEnd];
  const scrolled = () => [...parent.querySelectorAll("[data-place]")];
  const tops = new Map(scrolled().map((each) => [each.getAttribute("data-place"), each.scrollTop]));
  const answers = new Map(fieldsIn(parent).filter((field) => unsent.delete(field)).map((field) => [question(field), field]));
  parent.replaceChildren(...h("div", {}, children).childNodes);
  for (const each of scrolled()) each.scrollTop = tops.get(each.getAttribute("data-place")) ?? 0;
  for (const field of answers.size ? fieldsIn(parent) : []) {
    const old = answers.get(question(field));
    if (old) unsent.add(Object.assign(field, { value: old.value, checked: old.checked }));
  }
  const again = /** @type {any} */ (focused?.id ? document.getElementById(focused.id) : null);
  again?.focus({ preventScroll: true });
  if (Number.isInteger(caret[0]) && Number.isInteger(again?.selectionStart)) again.setSelectionRange(...caret);
}

/** Do some work, and if it fails show why beside the control that asked for it.
 * @param {Element} control @param {() => any} work */
export async function attempt(control, work) {
  const home = control.closest(".row, li, td, section") ?? control.parentElement;
  document.querySelectorAll(".error[data-passing]").forEach((old) => old.remove());
  control.setAttribute("aria-busy", "true");
  const sent = fieldsIn(home).filter((field) => unsent.delete(field));
  try {
    await work();
  } catch (error) {
    for (const field of sent) if (field !== control) unsent.add(field);
    const text = error instanceof Error ? error.message : String(error);
    const message = h("p", { class: "error text", role: "alert", "data-passing": true }, text);
    // The user may have gone on to another view while the work ran.
    if (home?.isConnected) home.append(message);
    else document.querySelector(".page")?.prepend(message);
    message.scrollIntoView({ block: "nearest" });
  } finally {
    control.removeAttribute("aria-busy");
  }
}

/** @param {string} text @param {() => any} work @param {Record<string, any>} [props] */
export function button(text, work, props = {}) {
  const id = `do-${text.toLowerCase().replace(/\W+/g, "-")}`;
  const element = h("button", { type: "button", id, ...props }, text);
  element.addEventListener("click", () => element.hasAttribute("aria-busy") || attempt(element, work));
  return element;
}

/** @param {string} text @param {HTMLElement} control @param {string} [kind] */
export function labelled(text, control, kind) {
  const name = h("span", {}, text);
  return h("label", { class: kind }, kind === "tick" ? [control, name] : [name, control]);
}

/** @param {string} id @param {(string | string[])[]} options values, or pairs of value and text
 * @param {string | null} [chosen] @param {(value: string) => any} [changed] */
export function select(id, options, chosen, changed) {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  if (chosen && !pairs.some(([value]) => value === chosen)) pairs.push([chosen, chosen]);
  const items = pairs.map(([value, text]) => h("option", { value, selected: value === chosen }, text));
  const element = h("select", { id }, items);
  if (changed) element.addEventListener("change", () => attempt(element, () => changed(element.value)));
  return element;
}

/** @param {string} id @param {any} value @param {Record<string, any>} [props]
 * @param {(value: string) => any} [changed] */
export function input(id, value, props = {}, changed) {
  const element = h("input", { id, value: value ?? "", autocomplete: "off", ...props });
  if (!changed) return element;
  // The browser's own change event misses text that was typed before a redraw.
  const send = () => unsent.has(element) && element.value !== element.defaultValue && attempt(element, () => changed(element.value));
  element.addEventListener("blur", send);
  element.addEventListener("keydown", (event) => event.key === "Enter" && send());
  return element;
}

/** A row of fields that Enter or its button submits, each under its own name.
 * @param {string} action @param {(values: Record<string, any>) => any} work
 * @param {Record<string, [string, HTMLElement, string?]>} fields @param {...any} extras */
export function form(action, work, fields, ...extras) {
  const submit = h("button", { class: "main", id: `do-${action.toLowerCase().replace(/\W+/g, "-")}` }, action);
  /** @param {any} control */
  const valueOf = (control) => (control.type === "checkbox" ? control.checked : control.value);
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    const values = Object.entries(fields).map(([name, [, control]]) => [name, valueOf(control)]);
    if (!submit.hasAttribute("aria-busy")) attempt(submit, () => work(Object.fromEntries(values)));
  };
  const controls = Object.values(fields).map(([text, control, kind]) => labelled(text, control, kind));
  return h("form", { class: "row", onsubmit }, controls, submit, extras);
}

/** @param {string} title @param {string} hint @param {...any} children */
export const card = (title, hint, ...children) =>
  h("section", { class: "card" }, h("h2", {}, title), hint && h("p", { class: "hint" }, hint), children);

/** @param {string} place @param {...any} children */
export const page = (place, ...children) => h("div", { class: "page", "data-place": place }, children);

/** @param {string} title @param {string} text @param {...any} children */
export const empty = (title, text, ...children) =>
  page("empty", h("div", { class: "empty" }, h("h1", {}, title), h("p", {}, text), h("section", {}, children)));

/** An entry of a list at the side.
 * @param {string} name @param {boolean} chosen @param {() => any} onclick @param {string} [remark] */
export const pick = (name, chosen, onclick, remark) =>
  h("button", { class: "pick", id: `pick-${name}`, "aria-current": chosen && "true", onclick },
    name, remark && h("small", {}, remark));
