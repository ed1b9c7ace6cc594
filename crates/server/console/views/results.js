// What a task has learnt: each field over time, its typical day, and its distribution.

import { get, getFile, getGroups, send, withQuery } from "../api.js";
import { chart, timeAxis } from "../chart.js";
import { card, choice, download, empty, h, heading, labelled, link, note, table, tiles, warning } from "../dom.js";
import { amount, counted, day, fieldKind, fieldName, likely, moment, percent, taskTitle } from "../format.js";
import { goTo } from "../page.js";
import { map } from "./map.js";
import { filtersOf, findings, studyControls, studyOf } from "./study.js";

/** @typedef {import("../page.js").Page} Page */
/** @typedef {{query: Query, series: Series[], typical: Series[], estimates: Estimate[]}} Results */

/** @type {[string, string][]} */
const RANGES = [["", "Automatic"], ["24h", "Last 24 hours"], ["7d", "Last 7 days"], ["30d", "Last 30 days"], ["365d", "Last year"], ["all", "All time"], ["dates", "Between dates…"]];
const DAY = 86_400;
const BARS = 16;
/** @type {Record<string, number>} The longest that a point of each kind is, in seconds. */
const LENGTHS = { hour: 3600, day: DAY, week: 7 * DAY, month: 31 * DAY };

/** @type {(page: Page, id: string) => Promise<Child>} */
export async function results(page, id) {
  const [groups, listed, tags] = await Promise.all([getGroups(), get("tasks", { limit: 200 }), get("tags")]);
  /** @type {Task[]} */
  const known = listed.items.filter((/** @type {Task} */ task) => task.fields.length > 0);
  /** @type {Task | undefined} */
  const task = id ? await get(`tasks/${id}`) : (known.find(({ ended }) => !ended) ?? known[0]);
  if (!task?.fields.length) return firstSteps(page, groups.some(({ terminals }) => terminals > 0));

  const others = known.some((other) => other.id === task.id) ? known : [task, ...known];
  const chooser = choice("task", others.map((other) => [String(other.id), taskTitle(other)]), String(task.id));
  chooser.onchange = () => goTo(withQuery(`results/${chooser.value}`, { ...page.query, field: null, mean_of: null, with: null }));
  const saveCsv = async () => {
    const { query } = await load(page, task);
    download(`task-${task.id}-by-${query.by}.csv`, await getFile(`tasks/${task.id}/series`, { ...query, format: "csv" }));
  };
  const saveMethod = async () => download(`task-${task.id}-method.md`, await getFile(`tasks/${task.id}/method`, { ...timesOf(page, task, null), time_zone: null }));
  const publish = async () => {
    const title = prompt("Publish these answers as they are now, for cohorts of at least 20 terminals. Their title:", task.name);
    if (title === null) return;
    const { by, ...selection } = (await load(page, task)).query;
    goTo(`published/${(await send("POST", withQuery(`tasks/${task.id}/publish`, selection), { title, by })).id}`);
  };
  const places = task.fields.filter((field) => fieldKind(field) === "place").map(fieldName);
  return [
    heading(taskTitle(task), page.action("Download CSV", saveCsv), page.action("Method statement", saveMethod), page.may("operator") && [page.action("Publish", publish), link("launch", "Launch a task", "button")]),
    h("div", "filters", labelled("Task", chooser), controls(page, task)),
    studyControls(page, task, tags, task.fields.map(fieldName)),
    task.secure && page.live(() => get(`tasks/${task.id}/sums`), (progress) => secureSums(page, task, progress), 10),
    page.live(() => load(page, task), (found) => draw(page, task, found), 10),
    places.map((place) => map(page, task, place, () => ({ ...timesOf(page, task, null), ...filtersOf(page) }))),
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

/** @type {(page: Page, task: Task) => string} */
const zoneOf = (page, task) => page.query.zone ?? task.time_zone ?? "UTC";

/** @type {(page: Page, task: Task) => Child} */
function controls(page, task) {
  const { range, by } = page.query;
  const zone = zoneOf(page, task);
  const ranges = page.bind(choice("range", RANGES, range));
  const dates = [["from", "From"], ["to", "To"]].map(([name, text]) => labelled(text, page.bind(h("input", { type: "date", name, value: page.query[name] ?? "" }))));
  const showDates = () => {
    for (const date of dates) date.hidden = ranges.value !== "dates";
  };
  ranges.addEventListener("input", showDates);
  showDates();
  const zones = [...new Set([task.time_zone ?? "UTC", "UTC", Intl.DateTimeFormat().resolvedOptions().timeZone, zone])];
  return [
    labelled("Time range", ranges),
    dates,
    labelled("A point for each", page.bind(choice("by", [["", "Automatic"], ["hour", "Hour"], ["day", "Day"], ["week", "Week"], ["month", "Month"]], by))),
    labelled("Time zone", page.bind(choice("zone", zones, zone))),
  ];
}

/**
 * The times that are chosen, in their zone. Dates include the last one.
 * @type {(page: Page, task: Task, automatic: string | null) => Query}
 */
function timesOf(page, task, automatic) {
  const { range, from, to } = page.query;
  const dayAfter = to && new Date(Date.parse(to) + 1000 * DAY).toISOString().slice(0, 10);
  const times = range === "dates" ? { from, to: dayAfter } : { from: range === "all" ? null : (range ?? automatic) };
  return { ...times, time_zone: zoneOf(page, task) };
}

/**
 * By itself it shows the last 90 days, or all time if those are empty; and hours until there are three days.
 * @type {(page: Page, task: Task) => Promise<Results>}
 */
async function load(page, task) {
  const { range, by } = page.query;
  let query = { ...timesOf(page, task, "90d"), ...studyOf(page) };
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
  return { query: { ...query, by: series[0]?.by ?? "day" }, series, typical, estimates };
}

/** @type {(page: Page, task: Task, results: Results) => Child} */
function draw(page, task, { series, typical, estimates }) {
  const toTerminals = link(`terminals?group=${task.group}`, "See the terminals", "button");
  if (estimates.length === 0) {
    return page.query.range || Object.values(filtersOf(page)).some(Boolean)
      ? empty("No reports in this time range", "Choose a longer one, or fewer filters.", toTerminals)
      : empty("No reports yet", "A terminal with a budget reports after a slot has ended, so the first can take a day.", toTerminals);
  }
  const zone = zoneOf(page, task);
  const warnings = [...new Set(estimates.flatMap((estimate) => estimate.warnings ?? []))].map((text) => warning(text));
  /** @type {(estimate: Estimate) => Child} */
  const answer = (estimate) => answerOf(page.query, estimate, [series, typical], zone);
  const names = task.fields.filter((field) => fieldKind(field) !== "place").map(fieldName);
  const fields = names.filter((name) => (page.query.field ?? name) === name).map((name) => {
    const own = estimates.filter(({ field }) => field === name);
    return own.length > 0 ? own.map(answer) : empty(name, "No report in this time range holds this field.", toTerminals);
  });
  return [warnings, fields];
}

/** @type {(question: Record<string, unknown>, estimate: Estimate, seriesAndTypical: Series[][], zone: string) => Child} */
export function answerOf(question, estimate, seriesAndTypical, zone) {
  const [overTime, ofTheDay] = seriesAndTypical.map((all) => all.find(({ field, cohort }) => field === estimate.field && cohort === estimate.cohort));
  if (!overTime || !ofTheDay) return null;
  return h(
    "div",
    "stack field",
    estimate.cohort && h("h2", "", estimate.cohort.replace(/^([^=]*)=$/, "The rest, by $1")),
    summary(estimate, overTime, zone),
    findings(question, estimate),
    card(`${estimate.field}, each ${overTime.by}`, seriesChart(overTime, estimate, zone)),
    h("div", "columns", card(`The typical day (${zone})`, seriesChart(ofTheDay, estimate, zone)), card("The distribution", distribution(estimate))),
  );
}

/** @type {(estimate: Estimate, series: Series, zone: string) => Child} */
function summary(estimate, { series, by }, zone) {
  const { field, mean, mean_interval: interval, terminals, reports, categories, no_value_share: lacking, excluded, total, total_interval: ofTotal } = estimate;
  /** @type {[string, Child, Child?][]} */
  const figures = [["Terminals", terminals], ["Reports", reports, excluded ? `the task leaves out ${excluded} more` : undefined]];
  if (lacking !== undefined) figures.push(["Had no value", percent(lacking), "the mean is of the rest"]);
  if (total !== undefined && ofTotal) figures.push(["Total of all slots", amount(total), likely(ofTotal)]);
  if (estimate.cut_off_interval) figures.push(["Were cut off", percent(estimate.cut_off_share ?? 0), likely(estimate.cut_off_interval, percent)]);
  const last = series.at(-1);
  if (categories) {
    const commonest = categories.reduce((best, category) => (category.share > best.share ? category : best));
    return tiles([[`Commonest ${field}`, commonest.label, percent(commonest.share)], ...figures]);
  }
  if (last?.start !== undefined) {
    const isOver = Date.now() / 1000 >= last.start + LENGTHS[by];
    figures.unshift([`${LENGTHS[by] > DAY ? `The ${by} from ` : ""}${(by === "hour" ? moment : day)(last.start, zone)}${isOver ? "" : ", so far"}`, amount(last.mean), likely(last.mean_interval)]);
  }
  return tiles([[`Mean ${field}${estimate.unit ? ` (${estimate.unit})` : ""}`, amount(mean), likely(interval)], ...figures]);
}

/** @type {(series: Series, estimate: Estimate, zone: string) => Child} */
function seriesChart({ field, by, series, left_out: leftOut }, { categories }, zone) {
  const omitted = leftOut > 0 && warning(`${counted(leftOut, "report")} left out: their slots are longer than a point. Launch a task with shorter slots to see these.`);
  if (series.length === 0) return omitted;
  if (categories && !series[0].shares) return note("This field has too many categories to follow over time.");

  const isTypical = by === "hour-of-day";
  const places = isTypical ? Array.from({ length: 24 }, (_, hour) => hour) : withGaps(series, LENGTHS[by]);
  const known = new Map(series.map((point) => [point.start ?? point.hour, point]));
  const points = places.map((place) => known.get(place));
  const hours = { label: "Hour", values: places, steps: [1, 2, 3, 6, 12], text: (/** @type {number} */ hour) => `${String(hour).padStart(2, "0")}:00` };
  const x = isTypical ? hours : timeAxis(places, by !== "hour", zone);
  const title = `${field}, by ${by}`;
  if (categories) {
    const shares = categories.map(({ label }) => ({ label, values: points.map((point) => point?.shares?.[label] ?? null) }));
    return [omitted, chart(title, x, shares, { top: 1, text: percent })];
  }
  const means = { label: "Mean (95% interval)", values: points.map((point) => point?.mean ?? null), band: points.map((point) => point?.mean_interval ?? null) };
  const differences = { label: "Difference (95% interval)", colour: 2, values: points.map((point) => point?.difference ?? null), band: points.map((point) => point?.difference_interval ?? null) };
  const lines = differences.values.some((value) => value !== null) ? [means, differences] : [means];
  return [omitted, chart(title, x, lines, { height: isTypical ? 220 : 280 })];
}

/**
 * The points' times, with one more in each gap, so that no line crosses a time without reports.
 * @type {(points: SeriesPoint[], step: number) => number[]}
 */
function withGaps(points, step) {
  return points.flatMap(({ start = 0 }, index) => ((points[index + 1]?.start ?? start) > start + 1.5 * step ? [start, start + step] : [start]));
}

/** @type {(estimate: Estimate) => Child} */
function distribution({ field, histogram, levels, categories }) {
  if (categories) {
    const rows = categories.map(({ label, share, interval }) => [label, percent(share), interval?.map(percent).join(" to ")]);
    return h("div", "scroll", table(["Category", "Share", "95% interval"], rows));
  }
  if (levels.length === 0) return note("This task adds up values. One with bins gives their distribution.");
  const perBar = levels.length % BARS === 0 ? levels.length / BARS : 1;
  /** @type {(values: number[]) => number[]} */
  const sums = (values) => Array.from({ length: values.length / perBar }, (_, bar) => values.slice(perBar * bar, perBar * (bar + 1)).reduce((a, b) => a + b));
  const x = { label: "Around", values: sums(levels).map((sum) => sum / perBar), text: amount };
  return [
    chart(`The distribution of ${field}`, x, [{ label: "Share", values: sums(histogram), style: "bars" }], { top: 0.05, height: 220, text: percent }),
    note("The shape is much less certain than the mean."),
  ];
}
