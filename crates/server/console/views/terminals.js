// Finds terminals by name, group and health. Sums come from the edge and rows a page at a time, so the
// work here does not grow with the fleet.

import { getGroups } from "../api.js";
import { badge, card, choice, empty, h, heading, labelled, link, table, tone } from "../dom.js";
import { count } from "../format.js";
import { ago, withLocalTimes } from "../time.js";

/** @typedef {import("../page.js").Page} Page */

/** @type {(terminal: Terminal) => Child} */
export const budgetOf = ({ without_budget: isWithout, pacing }) => (isWithout ? badge("no budget") : pacing?.budget ? `ε ${pacing.budget}` : "–");

/** @type {(terminal: Terminal) => Child} */
export const healthOf = ({ health }) => [badge(health.state), health.reason && h("small", "reason", withLocalTimes(health.reason))];

/** @type {(page: Page) => Promise<Child>} */
export async function terminals(page) {
  const enrol = () => page.may("operator") && link("enrol", "Enrol terminals", "button primary");
  const names = (await getGroups()).map(({ group }) => group.name);
  const load = () => {
    const { group, search, health, without_budget, unhealthy } = page.query;
    return page.list("terminals", { group, search, health, without_budget, unhealthy });
  };
  /** @type {(listing: Listing<Terminal>) => Child} */
  const draw = (listing) => {
    if (listing.items.length === 0) {
      return Object.keys(page.query).length > 0
        ? empty("No terminal matches", "Try another search, or fewer filters.", link("terminals", "Show all", "button"))
        : empty("No terminal is enrolled", "Enrolling gives the one command that joins a device.", enrol());
    }
    const rows = listing.items.map((terminal) => {
      const { name, label, group, status, reports, last_seen: seen } = terminal;
      return [link(`terminals/${name}`, name), label, group, healthOf(terminal), budgetOf(terminal), String(status.release || "built-in"), reports, ago(seen)];
    });
    return card(null, table(["Name", "Label", "Group", "Health", "Budget", "Release", "Reports", "Last heard"], rows), page.pager(listing));
  };
  const group = page.bind(choice("group", [["", "All"], ...names], page.query.group));
  return [
    heading("Terminals", link("tags", "Tags", "button"), enrol()),
    h("div", "filters", labelled("Search", page.searchField("Name or label")), labelled("Group", group)),
    page.live(getGroups, (groups) => states(page, groups), 5),
    page.live(load, draw),
  ];
}

/**
 * How many terminals are in each state. Each count is a filter.
 * @type {(page: Page, groups: CountedGroup[]) => Child}
 */
function states(page, groups) {
  const { group, health, without_budget: withoutBudget, unhealthy } = page.query;
  const chosen = groups.filter((known) => !group || known.group.name === group);
  /** @type {(part: (totals: CountedGroup) => number) => number} */
  const sum = (part) => chosen.reduce((total, totals) => total + part(totals), 0);
  /** @type {(text: string, number: number, filter: Query, isCurrent: boolean) => Child} */
  const chip = (text, number, filter, isCurrent) => {
    const href = `#/${page.address({ health: null, without_budget: null, unhealthy: null, ...filter })}`;
    return (number > 0 || isCurrent) && h("a", { href, className: `chip ${tone(text)}`, ariaCurrent: isCurrent ? "true" : null }, h("b", "", count(number)), ` ${text}`);
  };
  const present = new Set([...chosen.flatMap((totals) => Object.keys(totals.health)), ...(health ? [health] : [])]);
  return h(
    "nav",
    { id: "states", className: "actions", ariaLabel: "Filter by health" },
    chip("in all", sum((totals) => totals.terminals), {}, !health && !withoutBudget && !unhealthy),
    chip("unhealthy", sum(({ terminals: all, health: { ok = 0, paused = 0 } }) => all - ok - paused), { unhealthy: true }, Boolean(unhealthy)),
    [...present].map((state) => chip(state, sum((totals) => totals.health[state] ?? 0), { health: state }, state === health)),
    chip("no budget", sum((totals) => totals.without_budget), { without_budget: true }, Boolean(withoutBudget)),
  );
}
