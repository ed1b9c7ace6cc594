// A study's questions of a task: which terminals and times, what is compared, and what was found.

import { card, choice, h, labelled, note, table, tiles } from "../dom.js";
import { likely, rounding } from "../format.js";
import { findingsOf, tile } from "./figures.js";

/** @typedef {import("../page.js").Page} Page */

/** The parameters that choose reports, and those that ask something of them. The address has the API's names. */
const FILTERS = ["where", "hours", "weekdays", "with"];
const QUESTIONS = ["field", "per", "compare", "compare_times", "above", "below"];

/** @type {(page: Page, names: string[]) => Query} */
const given = (page, names) => Object.fromEntries(names.map((name) => [name, page.query[name]]));

/** @type {(page: Page) => Query} */
export const filtersOf = (page) => given(page, FILTERS);

/** @type {(page: Page) => Query} */
export const studyOf = (page) => given(page, [...FILTERS, ...QUESTIONS]);

/** @type {(page: Page, task: Task, tags: Tags, fields: string[]) => Child} */
export function studyControls(page, { secure }, tags, fields) {
  const all = Object.entries(tags).flatMap(([key, values]) => Object.keys(values).map((value) => `${key}=${value}`));
  const cohorts = secure ? (secure.cohorts ?? []) : all;
  const keys = cohorts.map((cohort) => cohort.split("=")[0]);
  /** @type {(name: string, none: string, options: string[]) => HTMLElement} */
  const oneOf = (name, none, options) => page.bind(choice(name, [["", none], ...new Set([...options, page.query[name]].filter(Boolean))], page.query[name]));
  /** @type {(name: string, placeholder: string) => HTMLElement} */
  const typed = (name, placeholder) => page.bind(h("input", { type: "search", name, placeholder, value: page.query[name] ?? "" }));
  const controls = [
    labelled("Only terminals tagged", oneOf("where", "Any", cohorts)),
    labelled("Only these hours", typed("hours", "22-06")),
    labelled("Only these weekdays", typed("weekdays", "mon-fri")),
    !secure && labelled("Also these tasks", typed("with", "2,3")),
    labelled("An answer for each", oneOf("per", "No tag", secure ? keys : [...keys, "group"])),
    labelled("Compare with the rest", oneOf("compare", "No cohort", cohorts)),
    labelled("Compare these times", typed("compare_times", "after=2018-12-01")),
    labelled("Field", oneOf("field", "All", fields)),
    labelled("Share above", typed("above", "A number")),
    labelled("Share below", typed("below", "A number")),
  ];
  const open = Object.values(studyOf(page)).some(Boolean);
  return h("details", { id: "study", open }, h("summary", "", "Filter and compare"), h("div", "filters", controls));
}

/** @type {(question: Record<string, unknown>, estimate: Estimate) => Child} */
export function findings(question, estimate) {
  const { sides = [], categories } = estimate;
  const figures = findingsOf(question, estimate).map(tile);
  const rows = sides.map(({ name, sign, mean, mean_interval: ends, terminals, reports }) => [sign > 0 ? "+" : "−", name, !categories && `${rounding(ends)(mean)} (${likely(ends)})`, terminals, reports]);
  const explanation = rows.length > 0 && [table(["Sign", "Side", "Mean", "Terminals", "Reports"], rows), note("A difference adds up the sides by their signs. An interval that holds 0 has found none.")];
  return (figures.length > 0 || explanation) && h("div", "findings", card("Findings", tiles(figures), explanation));
}
