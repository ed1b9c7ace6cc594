// Launches a task, and shows what error to expect while the form is filled in.

import { get, getGroups, send } from "../api.js";
import { card, choice, facts, fill, form, groupField, h, heading, labelled, note, warning } from "../dom.js";
import { amount, counted, fieldName } from "../format.js";
import { goTo } from "../page.js";

/** @type {[string, string][]} */
const SLOTS = [["", "Each terminal's own"], ["15m", "15 minutes"], ["1h", "An hour"], ["6h", "6 hours"], ["1d", "A day"]];
const MAX_FIELDS = 32;

/** @type {(page: import("../page.js").Page) => Promise<Child>} */
export async function launch(page) {
  const groups = await getGroups();
  const group = groupField(groups, page.query.group ?? groups[0]?.group.name ?? "default");
  const name = h("input", { name: "name", maxLength: 256 });
  const slot = choice("slot", SLOTS, "1h");
  const summary = choice("summary", [["", "Each terminal's own"], "mean", "min", "max", "last"]);
  const period = h("input", { name: "period", value: "2s", required: true });
  const terminals = h("input", { name: "terminals", type: "number", min: "1" });
  const budget = h("input", { name: "budget" });
  const rows = h("div", "stack");
  const replaces = h("div", "");
  const outlook = h("div", { id: "outlook", className: "stack", ariaLive: "polite" });

  /** @type {Map<Element, () => string | null>} */
  const readers = new Map();
  const fields = () => [...rows.children].map((row) => readers.get(row)?.() ?? null);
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
    const fleet = { terminals: terminals.value, budget: budget.value, slot: slot.value, group: group.input.value, fields: rows.children.length };
    const parts = await Promise.all(fields().map((field) => field && expectation(field, fleet)));
    if (turn === latest) fill(outlook, parts.some(Boolean) ? parts : note("Give a field its name and range to see the error."));
  }

  const followGroup = () => {
    const chosen = groups.find((known) => known.group.name === group.input.value);
    const [commonest] = Object.entries(chosen?.budgets ?? {}).sort((a, b) => b[1] - a[1]);
    terminals.value = String(chosen?.terminals || 100);
    budget.value = commonest?.[0] ?? "4/day";
    fill(replaces, Boolean(chosen?.group.task) && warning(`This takes the place of the group's current task, number ${chosen?.group.task}.`));
  };
  const start = async () => {
    const request = { name: name.value, group: group.input.value, fields: fields(), period: period.value, slot: slot.value || null, summary: summary.value || null };
    goTo(`results/${(await send("POST", "tasks", request)).id}`);
  };
  const questions = form(
    "Launch",
    start,
    h("div", "row", labelled("Description", name), group.element),
    rows,
    h("div", "actions", h("button", { type: "button", onclick: addField }, "Add a field")),
    h("div", "row", labelled("Slot", slot, "The time that one report stands for"), labelled("Summary", summary, "How its readings become one"), labelled("Period", period, "The time between readings")),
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

/**
 * The controls of one field, and a way to read them as NAME:LOW:HIGH or NAME:A|B|C.
 * @param {boolean} canBeRemoved
 * @param {() => void} changed
 */
function fieldRow(canBeRemoved, changed) {
  const name = h("input", { name: "field", required: true, maxLength: 64, placeholder: "temperature" });
  const kind = choice("kind", [["number", "A number"], ["category", "A category"]]);
  const [low, high] = ["low", "high"].map((end) => h("input", { name: end, type: "number", step: "any", required: true }));
  const labels = h("input", { name: "categories", required: true, placeholder: "open|shut" });
  const ofNumbers = [labelled("Lowest", low), labelled("Highest", high)];
  const ofCategories = labelled("Categories, with | between them", labels);
  kind.oninput = () => {
    const isNumber = kind.value === "number";
    for (const control of ofNumbers) control.hidden = !isNumber;
    for (const input of [low, high]) input.disabled = !isNumber;
    ofCategories.hidden = isNumber;
    labels.disabled = isNumber;
  };
  kind.dispatchEvent(new Event("input"));
  const remove = () => {
    element.remove();
    changed();
  };
  const element = h("fieldset", "row", labelled("Field", name), labelled("Kind", kind), ofNumbers, ofCategories, canBeRemoved && h("button", { type: "button", onclick: remove }, "Remove"));
  const read = () => {
    const parts = kind.value === "number" ? [name.value, low.value, high.value] : [name.value, labels.value];
    return parts.every(Boolean) ? parts.join(":") : null;
  };
  return { element, read };
}

/** @type {(field: string, fleet: Query) => Promise<Child>} */
async function expectation(field, fleet) {
  const title = h("h3", "", fieldName(field));
  if (field.split(":").length === 2) return h("div", "", title, note("There is no forecast for categories."));
  try {
    /** @type {Outlook} */
    const { reports_per_window: reports, epsilon, questions } = await get("plan", { ...fleet, field });
    const errors = facts(questions.map(({ title, error, verdict }) => [title, error === null ? "needs a shorter slot" : verdict.replace(/^\S+/, amount(error))]));
    return h("div", "", title, errors, note(`Each terminal sends ${counted(reports, "report")} for each budget, at ε ${epsilon}.`));
  } catch (error) {
    return h("div", "", title, warning(error instanceof Error && error.message));
  }
}
