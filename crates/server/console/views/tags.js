// Tags: those that the fleet has, their import from a table, and one terminal's.

import { get, send, withQuery } from "../api.js";
import { card, empty, fill, form, h, heading, labelled, note, table } from "../dom.js";
import { counted } from "../format.js";
import { zone as consoleZone, moment } from "../time.js";

/** @typedef {import("../page.js").Page} Page */

const zoneField = () => h("input", { name: "time_zone", value: consoleZone.get(), required: true });

/** @type {(page: Page) => Child} */
export function tags(page) {
  const file = h("input", { type: "file", name: "table", accept: ".csv,.tsv,.txt", required: true });
  const zone = zoneField();
  const outcome = h("div", { role: "status" });
  const importTable = async () => {
    fill(outcome);
    const { terminals } = await send("POST", withQuery("tags/import", { time_zone: zone.value }), file.files?.[0]);
    fill(outcome, note(`The tags of ${counted(terminals, "terminal")} are set.`));
    await page.refresh();
  };
  /** @type {(all: Tags) => Child} */
  const draw = (all) => {
    const rows = Object.entries(all).flatMap(([key, values]) => Object.entries(values).map(([value, terminals]) => [key, value, terminals]));
    return rows.length > 0 ? card(null, h("div", "scroll", table(["Tag", "Value", "Terminals now"], rows))) : empty("No terminal has a tag", "Results can be filtered and compared by tags, such as a tariff or a feeder.");
  };
  const controls = h("div", "row", labelled("Table", file, "CSV with the column terminal, perhaps from, and one for each tag"), labelled("The zone of its dates", zone));
  return [heading("Tags"), h("div", "columns", page.live(() => get("tags"), draw, 10), page.may("operator") && card("Import", form("Import", importTable, controls), outcome))];
}

/** @type {(terminal: Terminal) => Child} */
export function tagsOf({ tags: present = {}, tag_history: dated = {} }) {
  const plain = Object.entries(present).filter(([key]) => !(key in dated)).map(([key, value]) => `${key}=${value}`);
  const changes = Object.entries(dated).flatMap(([key, history]) => history.map(({ from, value }) => `${key}=${value}${from > 0 ? ` from ${moment(from)}` : ""}`));
  return [...plain, ...changes].join("; ") || "–";
}

/** @type {(page: Page, name: string) => Child} */
export function tagForm(page, name) {
  const key = h("input", { name: "key", required: true, placeholder: "tariff" });
  const value = h("input", { name: "value" });
  const from = h("input", { name: "from", type: "date" });
  const save = async () => {
    const terminals = [{ name, tags: { [key.value]: value.value }, from: from.value || null }];
    await send("POST", "tags", { terminals, time_zone: consoleZone.get() });
    await page.refresh();
    return "Saved.";
  };
  return form("Set the tag", save, h("div", "row", labelled("Tag", key), labelled("Value", value, "None takes it away"), labelled("From", from, "Without a date, for all reports")));
}
