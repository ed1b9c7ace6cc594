// What a task has learnt: each field over time, its typical day, and its distribution.

import { get, getFile, getGroups, send, withQuery } from "../api.js";
import { choice, download, empty, h, heading, labelled, link, note, warning } from "../dom.js";
import { counted, fieldKind, fieldName, taskTitle } from "../format.js";
import { goTo } from "../page.js";
import { zone as consoleZone, DAY, later, moment, startOf } from "../time.js";
import { answerOf } from "./answer.js";
import { asCsv } from "./figures.js";
import { map } from "./map.js";
import { filtersOf, studyControls, studyOf } from "./study.js";

/** @typedef {import("../page.js").Page} Page */
/** @typedef {Answers & {question: Query, leavesOut: boolean, silence: string}} Results */

/** @type {[string, string][]} */
const RANGES = [["", "Automatic"], ["24h", "Last 24 hours"], ["7d", "Last 7 days"], ["30d", "Last 30 days"], ["365d", "Last year"], ["all", "All time"], ["dates", "Between dates…"]];
/** What "Automatic" shows, unless it has no report. */
const USUAL_RANGE = "90d";

/** @type {(page: Page, id: string) => Promise<Child>} */
export async function results(page, id) {
  const [groups, listed, tags] = await Promise.all([getGroups(), get("tasks", { limit: 200 }), get("tags")]);
  /** @type {Task[]} */
  const known = listed.items.filter((/** @type {Task} */ task) => task.fields.length > 0);
  /** @type {Task | undefined} */
  const task = id ? await get(`tasks/${id}`) : (known.find(({ ended }) => !ended) ?? known[0]);
  if (!task?.fields.length) return firstSteps(page, groups.some(({ terminals }) => terminals > 0));

  // A link that is copied from here must show the same to whoever opens it, whatever is launched meanwhile.
  page.path = `results/${task.id}`;
  if (page.isOpen) page.adjust({ zone: page.query.zone ?? consoleZone.chosen() ?? task.time_zone ?? consoleZone.own });

  const others = known.some((other) => other.id === task.id) ? known : [task, ...known];
  const chooser = choice("task", others.map((other) => [String(other.id), taskTitle(other)]), String(task.id));
  chooser.onchange = () => goTo(withQuery(`results/${chooser.value}`, { ...page.query, field: null, mean_of: null, with: null, zoom: null }));
  /** @type {Results | null} */
  let shown = null;
  /** @type {(found: Results) => Child} */
  const show = (found) => {
    shown = found;
    return draw(page, task, found);
  };
  const current = async () => (shown && document.querySelector("main [aria-busy]") === null ? shown : await load(page, task));
  const saveCsv = async () => {
    const found = await current();
    download(`task-${task.id}-by-${found.question.by}.csv`, asCsv(found));
  };
  const saveMethod = async () => {
    const { from, to } = timesOf(page, null);
    download(`task-${task.id}-method.md`, await getFile(`tasks/${task.id}/method`, { from, to }));
  };
  const publish = async () => {
    const title = prompt("Publish these answers as they are now, for cohorts of at least 20 terminals. Their title:", task.name);
    if (title === null) return;
    const { by, ...selection } = (await current()).question;
    goTo(`published/${(await send("POST", withQuery(`tasks/${task.id}/publish`, selection), { title, by })).id}`);
  };
  const places = task.fields.filter((field) => fieldKind(field) === "place").map(fieldName);
  return [
    heading(taskTitle(task), page.action("Download CSV", saveCsv), page.action("Method statement", saveMethod), page.may("operator") && [page.action("Publish", publish), link("launch", "Launch a task", "button")]),
    h("div", "filters", labelled("Task", chooser), controls(page, task)),
    studyControls(page, task, tags, task.fields.map(fieldName)),
    task.secure && page.live(() => get(`tasks/${task.id}/sums`), (progress) => secureSums(page, task, progress), 10),
    page.live(() => load(page, task), show, 10),
    places.map((place) => map(page, task, place, () => ({ ...timesOf(page, null), ...filtersOf(page) }))),
  ];
}

/** @type {(page: Page, task: Task, progress: SumProgress) => Child} */
function secureSums(page, { id, secure }, { closed, reports, pending, late, recorded }) {
  const where = `${counted(reports, "report")} in ${counted(closed, "sum")}, ${pending} in open batches, ${late} late.`;
  const collect = () => page.action("Collect", () => send("POST", `tasks/${id}/collect`), "Close the batches of recorded times? Later reports of those times are in no sum.");
  return h("div", "actions", note(`Secure sums at ε ${secure?.budget} with the helper at ${secure?.helper}: ${where}`), recorded > 0 && page.may("operator") && collect());
}

/** @type {(page: Page, hasTerminals: boolean) => Child} */
function firstSteps(page, hasTerminals) {
  /** @type {(path: string, text: string) => Child} */
  const step = (path, text) => page.may("operator") && link(path, text, "button primary");
  return [
    heading("Results"),
    hasTerminals
      ? empty("No task has been launched", "A task says what terminals report. Its estimates appear here.", step("launch", "Launch a task"))
      : empty("No terminal is enrolled", "Enrol terminals and launch a task. Its estimates then appear here.", step("enrol", "Enrol terminals")),
  ];
}

/** @type {(page: Page, task: Task) => Child} */
function controls(page, task) {
  const { range, by, zone } = page.query;
  const ranges = page.bind(choice("range", RANGES, range));
  const dates = [["from", "From"], ["to", "To"]].map(([name, text]) => labelled(text, page.bind(h("input", { type: "date", name, value: page.query[name] ?? "" }))));
  const showDates = () => {
    for (const date of dates) date.hidden = ranges.value !== "dates";
  };
  ranges.addEventListener("input", showDates);
  showDates();
  const zones = [...new Set([task.time_zone ?? "UTC", "UTC", consoleZone.own, consoleZone.get(), zone])];
  const zoneChoice = page.bind(choice("zone", zones, zone));
  zoneChoice.addEventListener("input", () => consoleZone.set(zoneChoice.value));
  return [
    labelled("Time range", ranges),
    dates,
    labelled("A point for each", page.bind(choice("by", [["", "Automatic"], ["hour", "Hour"], ["day", "Day"], ["week", "Week"], ["month", "Month"]], by))),
    labelled("Time zone", zoneChoice),
  ];
}

/**
 * The times that are chosen, in seconds since 1970. Dates include the last one.
 * @type {(page: Page, automatic: string | null) => {from: number | null, to: number | null, time_zone: string}}
 */
function timesOf(page, automatic) {
  const { range = automatic, from, to, zone } = page.query;
  if (range === "dates") return { from: from ? startOf(from, zone) : null, to: to ? startOf(later(to, 1), zone) : null, time_zone: zone };
  const [, number, unit] = range?.match(/^(\d+)([hd])$/) ?? [];
  return { from: number ? thisMinute() - Number(number) * (unit === "h" ? 3600 : DAY) : null, to: null, time_zone: zone };
}

const thisMinute = () => 60 * Math.floor(Date.now() / 60_000);

/**
 * By itself it shows the last 90 days, or all time if those are empty; and hours until there are three days.
 * @type {(page: Page, task: Task) => Promise<Results>}
 */
async function load(page, task) {
  const { range, by, zone } = page.query;
  let query = { ...timesOf(page, USUAL_RANGE), ...studyOf(page) };
  /** @type {(step: string) => Promise<Series[]>} */
  const seriesBy = (step) => get(`tasks/${task.id}/series`, { ...query, by: step });

  let series = await seriesBy(by ?? "day");
  if (!range && series.length === 0) {
    query = { ...query, from: null };
    series = await seriesBy(by ?? "day");
  }
  if (!by && series.every((field) => field.series.length < 3)) {
    const hourly = await seriesBy("hour");
    if (hourly.every((field) => field.left_out === 0)) series = hourly;
  }
  const [typical, estimates] = await Promise.all([seriesBy("hour-of-day"), get(`${withQuery(`tasks/${task.id}/estimates`, query)}&quantiles=`)]);
  const extent = { zone, from: Number(query.from ?? 0), to: Math.min(Number(query.to ?? Infinity), thisMinute()), launched: task.created };
  const silence = estimates.length === 0 ? await whyNoReports(task) : "";
  return { question: { ...query, by: series[0]?.by ?? "day" }, extent, series, typical, estimates, leavesOut: !range && query.from !== null, silence };
}

/** @param {Task} task */
async function whyNoReports({ id, group }) {
  /** @type {[Listing<Task>, Overview]} */
  const [{ items }, { terminals, health }] = await Promise.all([get("tasks", { after: id + 1, limit: 1 }), get(`groups/${group}`)]);
  if (items[0]?.ended) return "The task has ended. Only reports that terminals still hold can come.";
  if (terminals === 0) return "Its group has no terminals.";
  const unable = health["no-fields"] ?? 0;
  if (unable > 0 && !health.ok) return `No terminal serves it: ${counted(unable, "terminal")} cannot, mostly because the owner does not offer its fields.`;
  return "A terminal with a budget reports after a slot has ended, so the first can take a day.";
}

/** @type {(page: Page, task: Task, results: Results) => Child} */
function draw(page, task, results) {
  const { estimates, extent, leavesOut, silence } = results;
  const toTerminals = link(`terminals?group=${task.group}`, "See the terminals", "button");
  if (estimates.length === 0) {
    return page.query.range || Object.values(filtersOf(page)).some(Boolean)
      ? empty("No reports in this time range", "Choose a longer one, or fewer filters.", toTerminals)
      : empty("No reports", silence, toTerminals);
  }
  const covered = `From ${extent.from > 0 ? moment(extent.from, extent.zone) : "the first report"} until ${moment(extent.to, extent.zone)}.`;
  const rest = leavesOut && [" What is over 90 days old is left out: ", link(page.address({ range: "all" }), "show all time")];
  const warnings = [...new Set(estimates.flatMap((estimate) => estimate.warnings ?? []))].map((text) => warning(text));
  const names = task.fields.filter((field) => fieldKind(field) !== "place").map(fieldName);
  const fields = names.filter((name) => (page.query.field ?? name) === name).map((name) => {
    const own = estimates.filter(({ field }) => field === name);
    return own.length > 0 ? own.map((estimate) => answerOf(results, estimate)) : empty(name, "No report in this time range holds this field.", toTerminals);
  });
  return [h("p", { id: "extent", className: "quiet" }, covered, rest), warnings, fields];
}
