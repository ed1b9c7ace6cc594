// One field's answer: its figures, its course over time, its typical day, and its distribution.

import { chart, timeAxis } from "../chart.js";
import { card, h, note, table, tiles, warning } from "../dom.js";
import { clock, counted, percent, rounding } from "../format.js";
import { DAY } from "../time.js";
import { figuresOf, partsOf, seriesOf, tile } from "./figures.js";
import { findings } from "./study.js";

const BARS = 16;
/** @type {Record<string, number>} The longest that a point of each kind is, in seconds. */
const LENGTHS = { hour: 3600, day: DAY, week: 7 * DAY, month: 31 * DAY };

/** @type {(answers: Answers, estimate: Estimate) => Child} */
export function answerOf(answers, estimate) {
  const { question, extent } = answers;
  const [overTime, ofTheDay] = seriesOf(answers, estimate);
  if (!overTime || !ofTheDay) return null;
  const weighing = !estimate.categories && overTime.series.length > 1 && note("The mean above is of all reports together. The points' own average differs where some rest on fewer.");
  return h(
    "div",
    "stack field",
    estimate.cohort && h("h2", "", estimate.cohort.replace(/^([^=]*)=$/, "The rest, by $1")),
    tiles(figuresOf(answers, estimate).map(tile)),
    findings(question, estimate),
    card(`${estimate.field}, each ${overTime.by}`, seriesChart(overTime, estimate, extent), weighing),
    h("div", "columns", card(`The typical day (${extent.zone})`, seriesChart(ofTheDay, estimate, extent)), card("The distribution", distribution(estimate))),
  );
}

/** @type {(series: Series, estimate: Estimate, extent: Extent) => Child} */
function seriesChart(whole, { categories }, extent) {
  const { field, by, series, left_out: leftOut } = whole;
  const omitted = leftOut > 0 && warning(`${counted(leftOut, "report")} left out: their slots are longer than a point. Launch a task with shorter slots to see these.`);
  if (series.length === 0) return omitted;
  if (categories && !series[0].shares) return note("This field has too many categories to follow over time.");

  const isTypical = by === "hour-of-day";
  const places = isTypical ? Array.from({ length: 24 }, (_, hour) => hour) : withGaps(series, LENGTHS[by]);
  const known = new Map(series.map((point) => [point.start ?? point.hour, point]));
  const points = places.map((place) => known.get(place));
  const hours = { label: "Hour", values: places, steps: [1, 2, 3, 6, 12], text: clock };
  const [times, parts] = [timeAxis(places, by !== "hour", extent.zone), partsOf(whole, extent)];
  const x = isTypical ? hours : { ...times, text: (/** @type {number} */ time) => `${times.text(time)}${parts.includes(time) ? ", in part" : ""}` };
  const partial = parts.length > 0 && note(`Only a part is covered of the ${by} from ${parts.map(times.text).join(", and of that from ")}.`);
  const title = `${field}, by ${by}`;
  if (categories) {
    const shares = categories.map(({ label }) => ({ label, values: points.map((point) => point?.shares?.[label] ?? null) }));
    return [omitted, chart(title, x, shares, { top: 1, text: percent }), partial];
  }
  const means = { label: "Mean (95% interval)", values: points.map((point) => point?.mean ?? null), band: points.map((point) => point?.mean_interval ?? null) };
  const differences = { label: "Difference (95% interval)", colour: 2, values: points.map((point) => point?.difference ?? null), band: points.map((point) => point?.difference_interval ?? null) };
  const lines = differences.values.some((value) => value !== null) ? [means, differences] : [means];
  return [omitted, chart(title, x, lines, { height: isTypical ? 220 : 280 }), partial];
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
  const x = { label: "Around", values: sums(levels).map((sum) => sum / perBar), text: rounding([levels[0], levels[1]]) };
  return [
    chart(`The distribution of ${field}`, x, [{ label: "Share", values: sums(histogram), style: "bars" }], { top: 0.05, height: 220, text: percent }),
    note("The shape is much less certain than the mean."),
  ];
}
