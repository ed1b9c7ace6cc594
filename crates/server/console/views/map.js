// Where terminals are, drawn from the edge's GeoJSON alone. No tile comes from anywhere.

import { get, getFile } from "../api.js";
import { card, choice, download, h, labelled, note, table, warning } from "../dom.js";
import { amount, fieldKind, fieldName, likely, percent, rounding } from "../format.js";

const SVG = "http://www.w3.org/2000/svg";
const KM_PER_DEGREE = 111.2;

/** @type {(page: import("../page.js").Page, task: Task, place: string, selection: () => Query) => Child} */
export function map(page, task, place, selection) {
  const numbers = task.secure ? [] : task.fields.filter((field) => fieldKind(field) === "number").map(fieldName);
  const shown = page.bind(choice("mean_of", [["", "Where terminals are"], ...numbers.map((name) => /** @type {[string, string]} */ ([name, `The mean ${name}`]))], page.query.mean_of));
  const path = `tasks/${task.id}/map`;
  const query = () => ({ ...selection(), field: place, mean_of: page.query.mean_of });
  const save = page.action("Export GeoJSON", async () => download(`task-${task.id}.geojson`, await getFile(path, query())));
  return card(`A map of the field ${place}`, h("div", "filters", labelled("Shading", shown), save), page.live(() => get(path, query()), draw, 30));
}

/** @type {(found: CellMap) => Child} */
function draw({ field, mean_of: meanOf, features, elsewhere, warnings = [] }) {
  const text = meanOf ? amount : percent;
  const values = features.map(({ properties }) => (meanOf ? properties.mean : properties.share));
  const known = values.filter((value) => value !== null);
  const [least, most] = [meanOf ? Math.min(...known) : 0, Math.max(...known)];

  const rings = features.map(({ geometry }) => geometry.coordinates[0]);
  const squeeze = Math.cos((rings[0][0][1] * Math.PI) / 180);
  const [west, north] = [Math.min(...rings.flat().map(([lon]) => lon)), Math.max(...rings.flat().map(([, lat]) => lat))];
  const inKm = rings.map((ring) => ring.map(([lon, lat]) => [(lon - west) * squeeze * KM_PER_DEGREE, (north - lat) * KM_PER_DEGREE]));
  const [width, height] = [0, 1].map((axis) => Math.max(...inKm.flat().map((corner) => corner[axis])));
  const cells = inKm.map((ring, index) => {
    const value = values[index];
    const shade = value === null ? 0 : 0.08 + (0.92 * (value - least)) / (most - least || 1);
    return shape("polygon", { points: ring.join(" "), "fill-opacity": shade }, shape("title", {}, `${features[index].properties.cell}: ${value === null ? "too few reports" : text(value)}`));
  });
  const picture = shape("svg", { class: "map", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `The map of ${field}` }, ...cells);

  const legend = known.length > 0 ? `From ${text(least)}, the palest, to ${text(most)}.` : "No cell has enough reports for a mean.";
  const places = [...features.map(({ properties }) => properties), elsewhere].sort((a, b) => b.share - a.share);
  const rows = places.map(({ cell, share, share_interval: ofShare, mean, mean_interval: ofMean }) => [cell, percent(share), ofShare && likely(ofShare, percent), mean === null ? "–" : rounding(ofMean)(mean), ofMean && likely(ofMean)]);
  return [
    warnings.map((cause) => warning(cause)),
    picture,
    note(`${legend} North is up, and the map is ${amount(width)} km wide, from ${north.toFixed(3)}, ${west.toFixed(3)} at its top left. ${percent(elsewhere.share)} is outside it.`),
    h("details", "", h("summary", "", "As a table"), h("div", "scroll", table(["Cell", "Share", "Its interval", "Mean", "The mean's"], rows))),
  ];
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => Element} */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}
