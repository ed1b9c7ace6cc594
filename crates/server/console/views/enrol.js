// Enrols terminals, and shows the command that joins each.

import { getGroups, send } from "../api.js";
import { card, choice, download, fill, form, groupField, h, heading, labelled, link, note } from "../dom.js";

/** More commands than this are only offered as a file. */
const MAX_SHOWN = 20;

/** @type {(page: import("../page.js").Page) => Promise<Child>} */
export async function enrol(page) {
  const groups = await getGroups();
  const names = h("textarea", { name: "names", required: true, rows: 3, placeholder: "kitchen cellar" });
  const group = groupField(groups, "");
  Object.assign(group.input, { required: false, placeholder: "default" });
  const label = h("input", { name: "label", maxLength: 256 });
  const expires = choice("expires", [["1h", "An hour"], ["2days", "Two days"], ["30days", "30 days"], ["", "Until it is used"]], "2days");
  const outcome = h("div", { id: "invitations", ariaLive: "polite" });

  const invite = async () => {
    const request = { names: names.value.split(/[\s,]+/).filter(Boolean), group: group.input.value || null, label: label.value, expires: expires.value || null };
    /** @type {{name: string, command: string}[]} */
    const invitations = await send("POST", "terminals", request);
    const file = new Blob(invitations.map(({ name, command }) => `${name}\t${command}\n`));
    const commands = invitations.slice(0, MAX_SHOWN).map(({ name, command }) => [h("h3", "", link(`terminals/${name}`, name)), secret(page, command)]);
    const advice = note("Each command holds a secret, admits one device, and is shown only now.");
    fill(outcome, card("Run this on each device", advice, commands, h("div", "actions", page.action("Download all", async () => download("join-commands.tsv", file)))));
    names.value = "";
  };
  const questions = form(
    "Enrol",
    invite,
    labelled("Names", names, "Up to 24 letters, digits, - and _ each. A name that is enrolled already gets a new token."),
    h("div", "row", group.element, labelled("Label", label), labelled("A token lasts", expires)),
  );
  return [heading("Enrol terminals"), h("div", "columns", card(null, questions), outcome)];
}

/**
 * Text to copy. Browsers offer the clipboard only over TLS or on loopback; elsewhere a click selects it.
 * @type {(page: import("../page.js").Page, text: string) => Child}
 */
export const secret = (page, text) => h("div", "secret", h("pre", { tabIndex: 0 }, text), isSecureContext && page.action("Copy", () => navigator.clipboard.writeText(text)));
