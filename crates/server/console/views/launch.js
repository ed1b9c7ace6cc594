// Launches a task, and shows what error to expect while the form is filled in.

import { get, getGroups, Stale, send } from "../api.js";
import { card, choice, facts, fill, form, groupField, h, heading, labelled, note, warning } from "../dom.js";
import { amount, counted, fieldKind, fieldName, taskTitle } from "../format.js";
import { goTo } from "../page.js";
import { zone as consoleZone } from "../time.js";

/** @type {[string, string][]} */
const SLOTS = [["", "Each terminal's own"], ["15m", "15 minutes"], ["1h", "An hour"], ["6h", "6 hours"], ["1d", "A day"]];
const MAX_FIELDS = 32;

/** @type {(page: import("../page.js").Page) => Promise<Child>} */
export async function launch(page) {
  let [groups, running] = await Promise.all([getGroups(), runningTasks()]);
  const group = groupField(groups, page.query.group ?? groups[0]?.group.name ?? "default");
  const name = h("input", { name: "name", maxLength: 256 });
  const slot = choice("slot", SLOTS, "1h");
  const summary = choice("summary", [["", "Each terminal's own"], "mean", "min", "max", "last"]);
  const period = h("input", { name: "period", value: "2s", required: true });
  const zone = h("input", { name: "time_zone", value: consoleZone.get() });
  const beside = h("input", { name: "beside", type: "checkbox" });
  const others = () => running.filter((task) => task.group === group.input.value);
  const terminals = h("input", { name: "terminals", type: "number", min: "1" });
  const budget = h("input", { name: "budget" });
  const secure = secureSums(budget);
  const rows = h("div", "stack");
  const replaces = h("div", "");
  const outlook = h("div", { id: "outlook", className: "stack", ariaLive: "polite" });

  /** @type {Map<Element, (part: string) => string | null>} */
  const readers = new Map();
  const fields = (part = "range") => [...rows.children].map((row) => readers.get(row)?.(part) ?? null);
  const addField = () => {
    if (rows.children.length === MAX_FIELDS) return;
    const { element, read } = fieldRow(rows.children.length > 0, forecast);
    readers.set(element, read);
    rows.append(element);
    element.querySelector("input")?.focus();
  };

  let latest = 0;
  async function forecast() {
    const turn = ++latest;
    await new Promise((resolve) => setTimeout(resolve, 150));
    if (turn !== latest) return;
    const sharing = beside.checked ? others() : [];
    const reserved = sharing.reduce((sum, task) => sum + Number.parseFloat(task.secure?.budget ?? "0"), 0);
    const fleet = { tasks: 1 + sharing.filter((task) => !task.secure).length, reserved, terminals: terminals.value, budget: budget.value, slot: slot.value, group: group.input.value, fields: rows.children.length };
    const parts = await Promise.all(fields().map((field) => field && expectation(field, fleet)));
    if (turn === latest) fill(outlook, parts.some(Boolean) ? parts : note("Give a field its name and range to see the error."));
  }

  const followGroup = () => {
    const chosen = groups.find((known) => known.group.name === group.input.value);
    const [commonest] = Object.entries(chosen?.budgets ?? {}).sort((a, b) => b[1] - a[1]);
    // These follow the group only until something is typed into them.
    terminals.defaultValue = String(chosen?.terminals || 100);
    budget.defaultValue = commonest?.[0] ?? "4/day";
    sayWhatEnds();
  };
  const sayWhatEnds = () => {
    const numbers = others().map(({ id }) => id);
    fill(replaces, numbers.length > 0 && !beside.checked && warning(`This takes the place of the group's current task, number ${numbers.join(" and ")}.`));
  };
  beside.oninput = sayWhatEnds;
  const start = async () => {
    const request = { name: name.value, group: group.input.value, fields: fields(), period: period.value, slot: slot.value || null, summary: summary.value || null, secure: secure.read() };
    const besides = { beside: beside.checked, time_zone: zone.value || null, units: fields("unit").filter(Boolean), summaries: fields("summary").filter(Boolean) };
    const ending = beside.checked ? [] : others();
    if (ending.length > 0 && !confirm(`This ends ${ending.map(taskTitle).join(" and ")}. Go on?`)) return;
    const launched = await send("POST", "tasks", { ...request, ...besides, running: others().map(({ id }) => id) }).catch(async (error) => {
      if (!(error instanceof Stale)) throw error;
      running = await runningTasks();
      sayWhatEnds();
      throw new Error(`Nothing is launched, since the group's tasks have changed. It now runs ${others().map(taskTitle).join(" and ") || "none"}.`);
    });
    goTo(`results/${launched.id}`);
  };
  const questions = form(
    "Launch",
    start,
    h("div", "row", labelled("Description", name), group.element),
    rows,
    h("div", "actions", h("button", { type: "button", onclick: addField }, "Add a field")),
    h("div", "row", labelled("Slot", slot, "The time that one report stands for"), labelled("Summary", summary, "How its readings become one"), labelled("Period", period, "The time between readings")),
    h("div", "row", labelled("Time zone", zone, "That of its answers")),
    secure.element,
    h("label", "", beside, " Run beside the group's other tasks, and divide each owner's budget with them"),
    replaces,
  );
  const assumptions = h("div", "row", labelled("Terminals", terminals), labelled("Their budget", budget));
  const expected = card("The error to expect", assumptions, outlook, note("Root mean square errors, for readings spread evenly over the range. A 95% interval is about ± twice that."));
  group.input.addEventListener("input", followGroup);
  followGroup();
  addField();
  forecast();
  return [heading("Launch a task"), h("div", { className: "columns", oninput: forecast }, card("What to collect", questions), expected)];
}

/** @type {() => Promise<Task[]>} */
const runningTasks = async () => (await get("tasks", { limit: 10_000 })).items.filter((/** @type {Task} */ task) => !task.ended);

/**
 * The choice between local noise and secure sums, and a way to read it as the API's `secure`.
 * @param {HTMLInputElement} budget
 */
function secureSums(budget) {
  const noise = choice("noise", [["", "On each terminal"], ["laplace", "Secure sums, each slot"], ["cube", "Secure sums, each day, with half the error"]]);
  const helper = h("input", { name: "helper", type: "url", required: true, placeholder: "https://helper.example.org" });
  const key = h("input", { name: "helper_key", required: true });
  const token = h("input", { name: "helper_token", type: "password", autocomplete: "off" });
  const bins = h("input", { name: "bins", type: "number", min: "2", max: "256" });
  const [cohorts, thresholds] = [["cohorts", "tariff=night"], ["thresholds", "power=3000"]].map(([name, placeholder]) => h("input", { name, placeholder }));
  /** @type {(list: HTMLInputElement) => string[]} */
  const items = (list) => list.value.split(",").map((item) => item.trim()).filter(Boolean);
  const fixed = [labelled("Cohorts", cohorts, "To compare later, between commas"), labelled("Thresholds", thresholds, "For shares above them")];
  const details = h("fieldset", "row", labelled("Helper", helper), labelled("Its public key", key), labelled("Its token", token), labelled("Bins", bins, "For a histogram"), fixed);
  noise.oninput = () => {
    details.hidden = details.disabled = !noise.value;
  };
  noise.dispatchEvent(new Event("input"));
  const read = () => {
    const asked = { helper: helper.value, helper_key: hexKey(key.value), helper_token: token.value || null, budget: budget.value, noise: noise.value, bins: Number(bins.value) || null };
    return noise.value ? { ...asked, cohorts: items(cohorts), thresholds: items(thresholds) } : undefined;
  };
  return { element: [labelled("Noise", noise, "Secure sums spend all of the budget that is given beside the forecast"), details], read };
}

/**
 * An Ed25519 key as 64 hex digits. In PEM, they are the last 32 bytes.
 * @param {string} text
 */
function hexKey(text) {
  const base64 = text.match(/KEY-----(.+)-----END/)?.[1];
  return base64 ? [...atob(base64).slice(-32)].map((byte) => byte.charCodeAt(0).toString(16).padStart(2, "0")).join("") : text.trim();
}

/**
 * The controls of one field, and a way to read its `range`, its `unit` or its `summary` as the API takes them.
 * @param {boolean} canBeRemoved
 * @param {() => void} changed
 */
function fieldRow(canBeRemoved, changed) {
  const name = h("input", { name: "field", required: true, maxLength: 64, placeholder: "temperature" });
  const kind = choice("kind", [["number", "A number"], ["category", "A category"], ["place", "A place"]]);
  const [low, high] = ["low", "high"].map((end) => h("input", { name: end, type: "number", step: "any", required: true }));
  const unit = h("input", { name: "unit", maxLength: 32 });
  const summary = choice("own_summary", [["", "The task's"], "mean", "min", "max", "last"]);
  const labels = h("input", { name: "categories", required: true, placeholder: "open|shut" });
  const middle = h("input", { name: "middle", required: true, placeholder: "47.37,8.54" });
  const resolution = h("input", { name: "resolution", type: "number", min: "0", max: "12", value: "7", required: true });
  const rings = h("input", { name: "rings", type: "number", min: "0", max: "8", value: "2", required: true });
  /** @type {Record<string, {controls: HTMLElement[], parts: () => string[]}>} */
  const kinds = {
    number: { controls: [labelled("Lowest", low), labelled("Highest", high), labelled("Unit", unit), labelled("Its summary", summary)], parts: () => [low.value, high.value] },
    category: { controls: [labelled("Categories, with | between them", labels)], parts: () => [labels.value] },
    place: { controls: [labelled("Middle", middle, "Latitude,longitude"), labelled("H3 resolution", resolution, "7 is 5 km² a cell"), labelled("Rings", rings)], parts: () => ["h3", middle.value, resolution.value, rings.value] },
  };
  kind.oninput = () => {
    for (const [which, { controls }] of Object.entries(kinds)) {
      for (const control of controls) {
        control.hidden = which !== kind.value;
        control.querySelector("input")?.toggleAttribute("disabled", control.hidden);
      }
    }
  };
  kind.dispatchEvent(new Event("input"));
  const remove = () => {
    element.remove();
    changed();
  };
  const element = h("fieldset", "row", labelled("Field", name), labelled("Kind", kind), Object.values(kinds).map(({ controls }) => controls), canBeRemoved && h("button", { type: "button", onclick: remove }, "Remove"));
  /** @type {(part: string) => string | null} */
  const read = (part) => {
    const parts = [name.value, ...(part === "range" ? kinds[kind.value].parts() : [kind.value === "number" && (part === "unit" ? unit : summary).value])];
    return parts.every(Boolean) ? parts.join(part === "range" ? ":" : "=") : null;
  };
  return { element, read };
}

/** @type {(field: string, fleet: Query) => Promise<Child>} */
async function expectation(field, fleet) {
  const title = h("h3", "", fieldName(field));
  if (fieldKind(field) !== "number") return h("div", "", title, note("There is no forecast for categories or places."));
  try {
    /** @type {Outlook} */
    const { portion, reports_per_window: reports, epsilon, questions, comparison } = await get("plan", { ...fleet, field });
    const errors = facts(questions.map(({ title, error, verdict }) => [title, error === null ? "needs a shorter slot" : verdict.replace(/^\S+/, amount(error))]));
    const designs = facts(comparison.designs.map(({ title, error, advised_high: top, advised_error: best }) => [title, `${amount(error)}, or ${amount(best)} with a range up to ${amount(top)}`]));
    const compared = note(`The mean of one slot of ${comparison.slot}, for skewed readings around ${amount(comparison.mean)}:`);
    return h("div", "", title, errors, note(`That is with local noise, for which each terminal sends ${counted(reports, "report")} for its ε ${portion}, at ε ${epsilon}.`), compared, designs);
  } catch (error) {
    return h("div", "", title, warning(error instanceof Error && error.message));
  }
}
