// Estimates that an operator has published. They are all that a reader sees.

import { get, send } from "../api.js";
import { card, empty, heading, link, note, table, warning } from "../dom.js";
import { counted } from "../format.js";
import { goTo } from "../page.js";
import { moment } from "../time.js";
import { answerOf } from "./answer.js";

/** @type {(page: import("../page.js").Page) => Child} */
export function published(page) {
  /** @type {(item: Publication) => Child[]} */
  const row = ({ id, title, task, created }) => [link(`published/${id}`, title || `Task ${task}`), moment(created)];
  /** @type {(listing: Listing<Publication>) => Child} */
  const draw = (listing) =>
    listing.items.length > 0
      ? card("", table(["Title", "Published"], listing.items.map(row)), page.pager(listing))
      : empty("Nothing is published", "An operator publishes answers from a task's results.");
  return [heading("Published"), page.live(() => page.list("publications"), draw, 30)];
}

/** @type {(page: import("../page.js").Page, id: string) => Promise<Child>} */
export async function publication(page, id) {
  /** @type {Publication} */
  const { title, task, created, question, estimates, series, typical, withheld } = await get(`publications/${id}`);
  const zone = String(question.time_zone ?? "UTC");
  /** @type {(name: string) => number | null} The console publishes times as seconds since 1970. */
  const time = (name) => (["from", "to"].includes(name) && /^\d+$/.test(String(question[name])) ? Number(question[name]) : null);
  const extent = { zone, from: time("from") ?? 0, to: Math.min(time("to") ?? created, created), launched: 0 };
  const asked = Object.entries(question).map(([name, value]) => `${name.replace("_", " ")} ${time(name) ? moment(Number(value), zone) : value}`);
  const withdraw = () => send("DELETE", `publications/${id}`).then(() => goTo("published"));
  return [
    heading(title || `Task ${task}`, page.may("operator") && page.action("Withdraw", withdraw, "Withdraw this? Whoever has read it still knows it.")),
    note([`As it stood on ${moment(created, zone)}`, ...asked].join(" · ")),
    withheld > 0 && warning(`${counted(withheld, "figure")} left out, for resting on fewer than 20 terminals.`),
    estimates.map((estimate) => answerOf({ question, extent, series, typical, estimates }, estimate)),
  ];
}
