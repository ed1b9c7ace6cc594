// The figures of an answer. The page and its download are both made from these.

import { clock, likely, percent, rounding } from "../format.js";
import { dateOf, day, endOf, moment } from "../time.js";

const COLUMNS = ["field", "start", "time", "mean", "low", "high", "terminals", "reports", "what", "in_part", "time_zone"];

/** @type {(answers: Answers, estimate: Estimate) => (Series | undefined)[]} Its course over time, and its typical day. */
export const seriesOf = ({ series, typical }, estimate) => [series, typical].map((all) => all.find(({ field, cohort }) => field === estimate.field && cohort === estimate.cohort));

/**
 * The starts of the points that are covered only in part.
 * @type {(series: Series, extent: Extent) => number[]}
 */
export function partsOf({ series, by }, { zone, from, to, launched }) {
  const ends = [...new Set([series[0]?.start, series.at(-1)?.start])].filter((start) => start !== undefined);
  /** @type {(start: number, end: number) => boolean} */
  const isCut = (start, end) => start < from || to < end || (start === ends[0] && start < launched && launched < Math.min(end, to));
  return ends.filter((start) => isCut(start, endOf(start, by, zone)));
}

/** @type {(answers: Answers, estimate: Estimate) => Figure[]} */
export function figuresOf(answers, estimate) {
  const { field, unit, mean, mean_interval: interval, terminals, reports, categories, no_value_share: lacking, excluded, total } = estimate;
  const [overTime, ofTheDay] = seriesOf(answers, estimate);
  const { zone } = answers.extent;
  /** @type {Figure[]} */
  const figures = [];
  if (categories) {
    const commonest = categories.reduce((best, category) => (category.share > best.share ? category : best));
    figures.push({ name: `Commonest ${field}: ${commonest.label}`, value: commonest.share, interval: commonest.interval, isShare: true });
  } else {
    figures.push({ name: `Mean ${field}${unit ? ` (${unit})` : ""}`, value: mean, interval });
    const last = overTime?.series.at(-1);
    if (overTime && last?.start !== undefined) {
      const when = overTime.by === "hour" ? moment(last.start, zone) : `${overTime.by === "day" ? "" : `The ${overTime.by} from `}${day(last.start, zone)}`;
      figures.push({ name: `${when}${partsOf(overTime, answers.extent).includes(last.start) ? ", in part" : ""}`, value: last.mean, interval: last.mean_interval });
    }
    if (ofTheDay && ofTheDay.series.length > 1) {
      const peak = ofTheDay.series.reduce((highest, point) => (point.mean > highest.mean ? point : highest));
      figures.push({ name: `Peak hour, from ${clock(peak.hour ?? 0)}`, value: peak.mean, interval: peak.mean_interval });
    }
  }
  figures.push({ name: "Terminals", value: terminals }, { name: "Reports", value: reports, remark: excluded ? `the task leaves out ${excluded} more` : undefined });
  if (lacking !== undefined) figures.push({ name: "Had no value", value: lacking, isShare: true, remark: "the mean is of the rest" });
  if (total !== undefined && !categories) figures.push({ name: "Total of all slots", value: total, interval: estimate.total_interval });
  if (estimate.cut_off_interval) figures.push({ name: "Were cut off", value: estimate.cut_off_share ?? 0, interval: estimate.cut_off_interval, isShare: true });
  return figures;
}

/** @type {(question: Record<string, unknown>, found: Findings) => Figure[]} */
export function findingsOf(question, found) {
  const all = [
    { name: "Difference", value: found.difference, interval: found.difference_interval },
    { name: `Above ${question.above}`, value: found.share_above, interval: found.share_above_interval, isShare: true },
    { name: `Below ${question.below}`, value: found.share_below, interval: found.share_below_interval, isShare: true },
    ...Object.entries(found.share_differences ?? {}).map(([name, { difference, interval }]) => ({ name: `Difference in the share ${name}`, value: difference, interval, isShare: true })),
  ];
  return all.flatMap(({ value, ...rest }) => (value === undefined ? [] : [{ value, ...rest }]));
}

/** @type {(figure: Figure) => [string, Child, Child?]} */
export function tile({ name, value, interval, isShare, remark }) {
  const text = isShare ? percent : rounding(interval);
  return [name, text(value), interval ? likely(interval, text) : remark];
}

/** @param {Answers} answers */
export function asCsv(answers) {
  /** @type {(cell: unknown) => string} A spreadsheet must not take text for a formula. */
  const quoted = (cell) => (typeof cell === "string" ? `"${cell.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"` : String(cell ?? ""));
  const rows = answers.estimates.flatMap((estimate) => rowsOf(answers, estimate));
  return new Blob([COLUMNS, ...rows.map((row) => row.map(quoted))].map((row) => `${row.join(",")}\n`), { type: "text/csv" });
}

/** @type {(answers: Answers, estimate: Estimate) => unknown[][]} */
function rowsOf(answers, estimate) {
  const { question, extent } = answers;
  const { field, cohort, categories, levels, histogram, sides = [] } = estimate;
  /** @type {(figure: Figure & {terminals?: number, reports?: number}, start?: number, time?: string, isPart?: boolean) => unknown[]} */
  const row = ({ name, value, interval, terminals, reports }, start, time, isPart) => [cohort ? `${field} (${cohort})` : field, start, time, value, interval?.[0], interval?.[1], terminals, reports, name, isPart, extent.zone];
  /** @type {(series: Series) => unknown[][]} */
  const ofPoints = (series) => {
    const parts = partsOf(series, extent);
    return series.series.flatMap((point) => {
      const { start, hour = 0, terminals, reports } = point;
      const time = start === undefined ? clock(hour) : series.by === "hour" ? moment(start, extent.zone) : dateOf(start, extent.zone);
      const own = categories ? Object.entries(point.shares ?? {}).map(([label, value]) => ({ name: `Share ${label}`, value })) : [{ name: "Mean", value: point.mean, interval: point.mean_interval }];
      return [...own, ...findingsOf(question, point)].map((figure) => row({ ...figure, name: `${figure.name}, by ${series.by}`, terminals, reports }, start, time, parts.includes(start ?? -1)));
    });
  };
  const shares = categories?.map(({ label, share, interval }) => ({ name: `Share ${label}`, value: share, interval })) ?? levels.map((level, index) => ({ name: `Share around ${level}`, value: histogram[index] }));
  const ofSides = categories ? [] : sides.map((side) => ({ ...side, name: `Mean of ${side.name}`, value: side.mean, interval: side.mean_interval }));
  const overall = [...figuresOf(answers, estimate), ...findingsOf(question, estimate), ...ofSides, ...shares];
  return [...seriesOf(answers, estimate).flatMap((series) => (series ? ofPoints(series) : [])), ...overall.map((figure) => row(figure))];
}
