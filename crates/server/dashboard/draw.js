// Builds elements. Every string becomes a text node, so nothing that a terminal, an author or an
// operator wrote is ever parsed as markup.

/** @typedef {Node | string | number} Content */
/** @typedef {{points: number[][], style: string, title?: string}} Line */

const WIDTH = 400;
const MARGIN = { left: 34, right: 14, top: 8, bottom: 20 };

/**
 * @param {string} tag
 * @param {string} style
 * @param {...Content} children
 * @returns {HTMLElement}
 */
export function element(tag, style, ...children) {
  const node = document.createElement(tag);
  node.className = style;
  node.append(...children.map((child) => (typeof child === "number" ? child.toLocaleString("en") : child)));
  return node;
}

/**
 * @param {string[]} header
 * @param {Content[][]} rows
 * @returns {HTMLElement}
 */
export function table(header, rows) {
  /** @type {(tag: string, cells: Content[]) => HTMLElement} */
  const row = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  return element("table", "", element("thead", "", row("th", header)), element("tbody", "", ...rows.map((cells) => row("td", cells))));
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 * @returns {SVGElement}
 */
function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...children);
  return node;
}

/**
 * A chart of lines, or of bars that divide the width evenly. The y axis starts at 0.
 *
 * @param {{label: string, ticks: string[], top: number, height: number, lines?: Line[], bars?: number[]}} spec
 *   `ticks` are spread along the x axis, on which the lines' points run from 0 to 1.
 * @returns {SVGElement}
 */
export function chart({ label, ticks, top, height, lines = [], bars = [] }) {
  /** @type {(share: number) => number} */
  const x = (share) => MARGIN.left + share * (WIDTH - MARGIN.left - MARGIN.right);
  /** @type {(value: number) => number} */
  const y = (value) => height - MARGIN.bottom - Math.min(Math.max(value / top, 0), 1) * (height - MARGIN.top - MARGIN.bottom);
  /** @type {(line: Line) => SVGElement} */
  const draw = ({ points, style, title = "" }) =>
    shape("polyline", { class: style, points: points.map(([a, b]) => `${x(a)},${y(b)}`).join(" ") }, shape("title", {}, title));

  const levels = [0, top / 2, top].flatMap((value) => [
    draw({ points: [[0, value], [1, value]], style: "grid" }),
    shape("text", { x: MARGIN.left - 5, y: y(value) + 4, "text-anchor": "end" }, String(Number(value.toPrecision(2)))),
  ]);
  const marks = ticks.map((tick, index) => {
    const anchor = index === 0 ? "start" : index === ticks.length - 1 ? "end" : "middle";
    return shape("text", { x: x(index / Math.max(ticks.length - 1, 1)), y: height - 5, "text-anchor": anchor }, tick);
  });
  const width = (x(1) - x(0)) / bars.length;
  const columns = bars.map((value, index) =>
    shape("rect", { class: "accent", x: x(0) + index * width, y: y(value), width: width * 0.9, height: y(0) - y(value) }),
  );
  return shape("svg", { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": label }, ...levels, ...marks, ...columns, ...lines.map(draw));
}
