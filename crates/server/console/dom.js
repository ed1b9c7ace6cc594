// The pieces that views are built from. Text only ever becomes text nodes, so no one's text is markup.

import { count } from "./format.js";

/** @type {(child: Child) => (Node | string)[]} */
export function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child === null || child === undefined || child === false) return [];
  return [typeof child === "number" ? count(child) : child];
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {NoInfer<Partial<HTMLElementTagNameMap[Tag]>> | string} properties A string is its classes.
 * @param {Child[]} children
 * @returns {NoInfer<HTMLElementTagNameMap[Tag]>}
 */
export function h(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), typeof properties === "string" ? { className: properties } : properties);
  element.append(...nodes(children));
  return element;
}

/** @type {(element: Element, ...children: Child[]) => void} */
export const fill = (element, ...children) => element.replaceChildren(...nodes(children));

/** @type {(path: string, text: Child, className?: string) => HTMLElement} */
export const link = (path, text, className = "") => h("a", { href: `#/${path}`, className }, text);

/** @type {(title: Child, ...actions: Child[]) => HTMLElement} */
export const heading = (title, ...actions) => h("div", "heading", h("h1", "", title), h("div", "actions", actions));

/** @type {(title: Child, ...children: Child[]) => HTMLElement} */
export const card = (title, ...children) => h("section", "card", title && h("h2", "", title), children);

/** @type {(...children: Child[]) => HTMLElement} */
export const note = (...children) => h("p", "quiet", children);

/** @type {(...children: Child[]) => HTMLElement} */
export const warning = (...children) => h("p", "notice warn", children);

/** @type {(error: unknown) => HTMLElement} */
export const problem = (error) => h("p", { className: "notice bad", role: "alert" }, inTheFormsWords(error instanceof Error ? error.message : String(error)));

/**
 * The edge begins a message with the path of the value that it refuses. That becomes its control's label.
 * @param {string} message
 */
function inTheFormsWords(message) {
  const [, path, cause] = message.match(/^([a-z_.\d[\]]+): (.*)$/s) ?? [];
  const name = path?.match(/[a-z_]+/g)?.at(-1);
  const control = name && document.querySelector(`main :is([name=${name}], [name=${name.replace(/s$/, "")}])`);
  const label = control instanceof Element && control.closest("label")?.querySelector("span")?.textContent;
  return label ? `${label}: ${cause}` : message;
}

/** @type {(title: string, advice: Child, ...actions: Child[]) => HTMLElement} */
export const empty = (title, advice, ...actions) => h("section", "card empty", h("h2", "", title), note(advice), h("div", "actions", actions));

/** @type {Record<string, string[]>} */
const TONES = {
  good: ["ok", "live", "running", "recovered"],
  busy: ["paused", "trial", "pending", "feedback", "retraining", "retrained"],
  warn: ["unhealthy", "no budget", "clock", "stopped", "offline", "silent", "no-fields", "reverted", "restored"],
  bad: ["conflict", "out-of-step", "broker-refuses", "spool-full", "dead-sensor", "faulty", "halted", "privacy-miss", "error", "failed", "undelivered"],
};

/** @type {(word: string) => string} */
export const tone = (word) => Object.keys(TONES).find((name) => TONES[name].includes(word)) ?? "plain";

/** @type {(word: string) => HTMLElement} */
export const badge = (word) => h("span", `badge ${tone(word)}`, word);

/** @type {(figures: [string, Child, Child?][]) => HTMLElement} */
export const tiles = (figures) =>
  h("dl", "tiles", figures.map(([name, value, detail]) => h("div", "", h("dt", "", name), h("dd", "", value), detail && h("dd", "detail", detail))));

/** @type {(pairs: [string, Child][]) => HTMLElement} */
export const facts = (pairs) => h("dl", "facts", pairs.map(([name, value]) => [h("dt", "", name), h("dd", "", value)]));

/**
 * On a phone each row becomes a block, in which a cell shows its column's name.
 * @param {string[]} columns
 * @param {Child[][]} rows
 */
export function table(columns, rows) {
  /** @type {(content: Child, column: number) => HTMLElement} */
  const cell = (content, column) => {
    const element = h("td", "", content !== "" && nodes(content).length > 0 && h("div", "", content));
    element.dataset.column = columns[column];
    return element;
  };
  const head = h("tr", "", columns.map((column) => h("th", { scope: "col" }, column)));
  return h("table", "", h("thead", "", head), h("tbody", "", rows.map((row) => h("tr", "", row.map(cell)))));
}

/** @type {(name: string, control: HTMLElement, hint?: string) => HTMLElement} */
export const labelled = (name, control, hint) => h("label", "control", h("span", "", name), control, hint && h("small", "", hint));

/**
 * @param {string} name
 * @param {(string | [string, string])[]} options Each a value, or a value and its text.
 * @param {string | null} [chosen]
 */
export function choice(name, options, chosen) {
  const pairs = options.map((option) => (typeof option === "string" ? [option, option] : option));
  return h("select", { name }, pairs.map(([value, text]) => new Option(text, value, false, value === chosen)));
}

/**
 * A field for a group's name, which offers those that exist and warns of any other.
 * @param {CountedGroup[]} groups
 * @param {string} value
 */
export function groupField(groups, value) {
  const names = groups.map(({ group }) => group.name);
  const input = h("input", { name: "group", value, required: true, maxLength: 24, autocomplete: "off" });
  const hint = h("small", "warn");
  input.setAttribute("list", "groups");
  input.addEventListener("input", () => fill(hint, input.value && names.length > 0 && !names.includes(input.value) ? "This makes a new group." : null));
  const known = h("datalist", { id: "groups" }, names.map((name) => new Option(name)));
  return { input, element: h("label", "control", h("span", "", "Group"), input, known, hint) };
}

/**
 * A form that shows why its work failed, or what that says of its success, and cannot be sent twice at once.
 * @param {string} action
 * @param {() => Promise<unknown>} work
 * @param {Child[]} children
 */
export function form(action, work, ...children) {
  const outcome = h("div", "");
  const submit = h("button", { type: "submit", className: "primary" }, action);
  const element = h("form", "", children, outcome, h("div", "actions", submit));
  element.onsubmit = async (event) => {
    event.preventDefault();
    if (submit.ariaDisabled === "true") return;
    submit.ariaDisabled = "true";
    fill(outcome);
    await work().then(
      (done) => fill(outcome, typeof done === "string" && h("p", { className: "notice good", role: "status" }, done)),
      (error) => fill(outcome, problem(error)),
    );
    submit.ariaDisabled = null;
  };
  return element;
}

/** @type {(name: string, file: Blob) => void} */
export function download(name, file) {
  const href = URL.createObjectURL(file);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
