// The log of decisions and incidents, in pages.

import { get, getGroups, withQuery } from "../api.js";
import { badge, card, choice, empty, h, heading, labelled, link, note, table } from "../dom.js";
import { moment, withLocalTimes } from "../time.js";

/** @typedef {import("../page.js").Page} Page */

/** @type {[string, string][]} */
const KINDS = [
  ["", "All"],
  ["halted,privacy-miss,conflict,error,failed,clock,undelivered,restored", "Trouble"],
  ["pending,trial,live,halted,reverted,superseded,component", "Releases"],
  ["task", "Tasks"],
  ["enrolled,moved,labelled,retired,left,erased,conflict,group", "Terminals"],
  ["watch,feedback,retraining,retrained,privacy-miss,recovered", "Feedback"],
  ["token,trust,author,request", "Access and keys"],
];

/** @type {(page: Page) => Promise<Child>} */
export async function events(page) {
  const names = (await getGroups()).map(({ group }) => group.name);
  const load = () => page.list("events", { group: page.query.group, kind: page.query.kind, search: page.query.search });
  /** @type {(listing: Listing<LogEntry>) => Child} */
  const draw = (listing) => {
    if (listing.items.length === 0) return empty("No events", "Every change and incident is logged here, with the name of the token that caused it.");
    const rows = listing.items.map(({ time, kind, group, message, by }) => [h("time", "", moment(time)), badge(kind), group, withLocalTimes(message), by ?? h("span", "quiet", "the edge")]);
    return card(null, table(["Time", "Kind", "Group", "What happened", "By"], rows), page.pager(listing));
  };
  const { kind, group } = page.query;
  const kinds = page.bind(choice("kind", kind && !KINDS.some(([known]) => known === kind) ? [...KINDS, [kind, "Those of the link"]] : KINDS, kind));
  return [
    heading("Events"),
    h("div", "filters", labelled("Search", page.searchField("Message or token")), labelled("Kind", kinds), labelled("Group", page.bind(choice("group", [["", "All"], ...names], group)))),
    page.live(load, draw),
  ];
}

/**
 * The newest events that pass a filter, for another view.
 * @type {(page: Page, filter: () => Query, ifNone: string) => Child}
 */
export function eventList(page, filter, ifNone) {
  /** @type {(entry: LogEntry) => Child} */
  const item = ({ time, kind, message, by }) => h("li", "", badge(kind), h("div", "", withLocalTimes(message), h("small", "reason", by ? `${moment(time)}, by ${by}` : moment(time))));
  /** @type {(listing: Listing<LogEntry>) => Child} */
  const draw = ({ items, next }) => (items.length === 0 ? note(ifNone) : [h("ol", "events", items.map(item)), next && link(withQuery("events", filter()), "All of them")]);
  return page.live(() => get("events", { ...filter(), limit: 10 }), draw);
}
