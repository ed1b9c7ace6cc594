// One terminal: its health, and its ε a day against its budget.

import { get, getGroups, send } from "../api.js";
import { chart, timeAxis } from "../chart.js";
import { card, facts, form, groupField, h, heading, labelled, link, note, warning } from "../dom.js";
import { amount } from "../format.js";
import { goTo } from "../page.js";
import { ago, DAY, seconds } from "../time.js";
import { eventList } from "./events.js";
import { tagForm, tagsOf } from "./tags.js";
import { budgetOf, healthOf } from "./terminals.js";

/** @type {(page: import("../page.js").Page, name: string) => Promise<Child>} */
export async function terminal(page, name) {
  const path = `terminals/${name}`;
  /** @type {[Terminal, CountedGroup[]]} */
  const [first, groups] = await Promise.all([get(path), getGroups()]);
  const group = groupField(groups, first.group);
  const label = h("input", { name: "label", value: first.label, maxLength: 256 });
  // Only what was edited is sent, since a colleague may have changed the rest.
  const known = { group: first.group, label: first.label };
  const save = async () => {
    const edits = Object.entries({ group: group.input.value, label: label.value }).filter(([key, value]) => value !== known[/** @type {"group" | "label"} */ (key)]);
    /** @type {Terminal} */
    const saved = await send("PATCH", path, Object.fromEntries(edits));
    group.input.value = known.group = saved.group;
    label.value = known.label = saved.label;
    await page.refresh();
    return `Saved. It is in the group ${saved.group}.`;
  };
  const retire = () => page.action("Retire", () => send("DELETE", path).then(() => goTo("terminals")), `Retire ${name}? That ends its access. Its reports stay.`);
  const erasure = `Erase ${name} for good, with its reports, label and tags? Estimates are then as if it had never joined.`;
  const erase = () => page.action("Erase", () => send("POST", `${path}/erase`).then(() => goTo("terminals")), erasure);
  const load = () => Promise.all([get(path), get(`${path}/spending`)]);
  return [
    heading(name, page.may("operator") && [retire(), erase()]),
    page.live(load, ([current, days]) => h("div", "columns", card("State", describe(current)), card("ε a day", spending(current, days))), 5),
    h(
      "div",
      "columns",
      card("Events", eventList(page, () => ({ search: `\`${name}\`` }), "No event names this terminal.")),
      page.may("operator") && card("Change", form("Save", save, h("div", "row", labelled("Label", label), group.element)), tagForm(page, name)),
    ),
  ];
}

/** @type {(terminal: Terminal) => Child} */
function describe(terminal) {
  const { label, group, status, pacing, authenticated, reports, spent, last_seen: seen } = terminal;
  return [
    facts([
      ["Health", healthOf(terminal)],
      ["Label", label || "–"],
      ["Group", link(`terminals?group=${group}`, group)],
      ["Tags", tagsOf(terminal)],
      ["Budget", budgetOf(terminal)],
      ["Slot", pacing ? `${pacing.slot}, its ${pacing.summary}` : "none"],
      ["Release", status.release ? link(`releases/${status.release}`, String(status.release)) : "built-in"],
      ["Last heard", ago(seen)],
      ["Reports stored", reports],
      ["Reports waiting", status.spooled],
      ["ε in all", amount(Math.max(spent, status.spent))],
      ["Faults", status.faults],
      ["Key", authenticated ? "its messages are sealed" : "none"],
    ]),
    status.notice && warning(`It says: ${status.notice}`),
  ];
}

/**
 * The most that a budget such as 4/day or 1/2h allows in one day.
 * @param {string} budget
 */
function mostInADay(budget) {
  const [epsilon, window] = budget.split("/");
  return Number(epsilon) * Math.ceil(DAY / seconds(window));
}

/** @type {(terminal: Terminal, days: {start: number, epsilon: number}[]) => Child} */
function spending({ pacing, without_budget: isWithout }, days) {
  const most = pacing?.budget ? mostInADay(pacing.budget) : null;
  /** @type {import("../chart.js").Line[]} */
  const lines = [{ label: "Spent", values: days.map(({ epsilon }) => epsilon), style: "bars" }];
  if (most !== null) lines.push({ label: "Budget allows", values: days.map(() => most), style: "dashed", colour: 3 });
  return [
    isWithout && warning("This terminal has no budget, so its reports together can give its home's day away. Only its owner can set one, with --budget 4/day."),
    chart("ε for each of the last 30 days", timeAxis(days.map(({ start }) => start), true, "UTC"), lines, { top: (most ?? 1) * 1.2 }),
    note("What its stored reports cost, by the UTC day that they tell of."),
  ];
}
