// Charts, drawn by uPlot. Each can be read as a table too, by those who use no pointer.

import { fill, h, note, table } from "./dom.js";
import { amount, count, exact, rounding } from "./format.js";
import { zone as consoleZone, day, moment } from "./time.js";

/**
 * @typedef {object} Line
 * @property {string} label
 * @property {(number | null)[]} values
 * @property {number} [colour] Its place in the palette.
 * @property {"bars" | "dashed" | "faint"} [style]
 * @property {(Interval | null)[]} [band]
 *
 * @typedef {object} Axis
 * @property {string} label
 * @property {number[]} values
 * @property {(value: number) => string} text
 * @property {string} [zone] Set if the values are times.
 * @property {number[]} [steps] The distances that ticks may have.
 */

const PALETTE = ["#2b7fd4", "#1f9d67", "#d9822b", "#d6455d", "#8a63d2", "#16a0ad", "#a38b1d", "#7d8896"];
const INK = "#7d8896";
const GRID = { stroke: "#7d889630", width: 1 };
const MAX_TABLE_ROWS = 10_000;

/** @type {Map<Element, import("uplot")>} */
const plots = new Map();
const sizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    const plot = plots.get(target);
    if (target.isConnected) {
      plot?.setSize({ width: contentRect.width, height: plot.height });
    } else {
      plot?.destroy();
      plots.delete(target);
      sizes.unobserve(target);
    }
  }
});

/**
 * @param {number[]} values Seconds since 1970.
 * @param {boolean} areDays
 * @param {string} [zone]
 * @returns {Axis}
 */
export function timeAxis(values, areDays, zone = consoleZone.get()) {
  return { label: areDays ? "Day" : "Time", values, zone, text: (time) => (areDays ? day : moment)(time, zone) };
}

/**
 * @param {string} title
 * @param {Axis} x
 * @param {Line[]} lines
 * @param {{top?: number, height?: number, text?: (value: number) => string}} [y] With a `top`, the axis begins at 0.
 */
export function chart(title, x, lines, { top, height = 240, text } = {}) {
  /** @type {(line: Line, index: number) => string} */
  const describe = ({ values, band }, index) => {
    const [value, ends] = [values[index], band?.[index]];
    if (value === null || value === undefined) return "–";
    const own = text ?? (ends ? rounding(ends) : amount);
    return ends ? `${own(value)} (${own(ends[0])} to ${own(ends[1])})` : own(value);
  };
  const last = x.values.length - 1;
  /** @type {import("uplot").Series[]} */
  const series = [{ label: x.label, value: (_plot, _value, _series, index) => x.text(x.values[index ?? last]) }];
  /** @type {(number | null)[][]} */
  const data = [];
  /** @type {import("uplot").Band[]} */
  const bands = [];
  for (const [place, line] of lines.entries()) {
    const colour = PALETTE[(line.colour ?? place) % PALETTE.length];
    series.push({ label: line.label, value: (_plot, _value, _series, index) => describe(line, index ?? last), ...look(line, colour) });
    data.push(line.values);
    if (line.band) {
      bands.push({ series: [series.length + 1, series.length], fill: `${colour}33` });
      for (const end of [0, 1]) {
        series.push({ class: "unlisted", stroke: "transparent", points: { show: false } });
        data.push(line.band.map((ends) => ends?.[end] ?? null));
      }
    }
  }

  // Half a step of room at each end keeps the outer bars whole, and gives a lone point an axis.
  const hasBars = lines.some((line) => line.style === "bars");
  const room = last < 1 ? 1800 : hasBars ? (x.values[1] - x.values[0]) / 2 : 0;
  const zone = x.zone;
  const [from, to] = (zone && zoomOf(x.values)) || [x.values[0] - room, x.values[last] + room];
  const frame = h("div", { className: "chart", role: "img", ariaLabel: title });
  const options = {
    width: 300,
    height,
    series,
    bands,
    padding: /** @type {import("uplot").Padding} */ ([10, 30, 0, 0]),
    cursor: { y: false, points: { show: false }, drag: { x: Boolean(zone), setScale: false, dist: 8 } },
    hooks: { setSelect: [zoomIn] },
    tzDate: zone ? (/** @type {number} */ time) => uPlot.tzDate(new Date(time * 1000), zone) : undefined,
    scales: {
      x: { time: Boolean(zone), range: /** @type {import("uplot").Range.Function} */ (() => [from, to]) },
      y: top === undefined ? {} : { range: /** @type {import("uplot").Range.Function} */ ((_plot, _low, high) => [0, Math.max(top, (high ?? 0) * 1.05)]) },
    },
    axes: [horizontal(x), { stroke: INK, grid: GRID, ticks: { show: false }, size: 54, values: /** @type {import("uplot").Axis.DynamicValues} */ ((_plot, ticks) => ticks.map(text ?? exact)) }],
  };
  plots.set(frame, new uPlot(options, [x.values, ...data], frame));
  sizes.observe(frame);
  frame.ondblclick = () => setZoom(null);

  const rows = h("div", "scroll");
  const details = h("details", "", h("summary", "", "As a table"), rows);
  const shown = [...x.values.keys()].slice(-MAX_TABLE_ROWS);
  details.ontoggle = () =>
    fill(rows, shown.length <= last && note(`The last ${count(shown.length)} of ${count(last + 1)} points.`), table([x.label, ...lines.map((line) => line.label)], shown.map((index) => [x.text(x.values[index]), ...lines.map((line) => describe(line, index))])));
  const zoomOut = zone && zoomOf(x.values) && h("button", { type: "button", name: "unzoom", onclick: () => setZoom(null) }, "Zoom out");
  return h("figure", "", frame, zoomOut, details);
}

/**
 * The times that the address zooms in on, if these reach into them.
 * @param {number[]} times
 */
function zoomOf(times) {
  const [from, to] = new URLSearchParams(location.hash.split("?")[1]).get("zoom")?.split("-").map(Number) ?? [];
  return from < to && from <= times[times.length - 1] && times[0] <= to ? [from, to] : null;
}

/** @param {string | null} detail */
const setZoom = (detail) => dispatchEvent(new CustomEvent("zoom", { detail }));

/** @param {import("uplot")} plot */
function zoomIn(plot) {
  const { left, width } = plot.select;
  if (width > 0) setZoom([left, left + width].map((place) => Math.round(plot.posToVal(place, "x"))).join("-"));
}

/**
 * ε against risk.
 * @param {Line[]} lines
 */
export function policyChart(lines) {
  const values = lines[0].values.map((_, step, all) => step / (all.length - 1));
  return chart("ε against risk", { label: "Risk", values, text: amount }, lines, { top: 5.5, height: 200 });
}

/** @type {(line: Line, colour: string) => import("uplot").Series} */
function look({ style, values }, colour) {
  const points = { show: false };
  if (style === "bars") return { stroke: colour, fill: `${colour}99`, width: 0, points, paths: uPlot.paths.bars?.({ size: [0.85, 64] }) };
  if (style === "dashed") return { stroke: colour, width: 1.5, dash: [6, 5], points };
  if (style === "faint") return { stroke: `${INK}70`, width: 1, class: "unlisted", points };
  // A point between two gaps has no line to show it.
  const alone = [...values.keys()].filter((index) => values[index] !== null && (values[index - 1] ?? values[index + 1] ?? null) === null);
  return { stroke: colour, width: 2, points: { show: true, size: 6, fill: colour, filter: alone } };
}

/** @type {(x: Axis) => import("uplot").Axis} */
function horizontal({ zone: timeZone, text, steps }) {
  const shared = { stroke: INK, grid: GRID, ticks: GRID, size: 32, space: 64 };
  if (!timeZone) return { ...shared, incrs: steps, values: (_plot, ticks) => ticks.map(text) };
  /** @type {(time: number, step: number) => string} */
  const tick = (time, step) => {
    const date = new Date(time * 1000);
    const clock = date.toLocaleTimeString("en-GB", { timeZone, timeStyle: step < 60 ? "medium" : "short" });
    if (step < 86_400 && clock !== "00:00") return clock;
    return date.toLocaleDateString("en-GB", step < 28 * 86_400 ? { timeZone, day: "numeric", month: "short" } : { timeZone, month: "short", year: "numeric" });
  };
  return { ...shared, values: (_plot, ticks, _axis, _space, step) => ticks.map((time) => (Number.isInteger(time) ? tick(time, step) : "")) };
}
