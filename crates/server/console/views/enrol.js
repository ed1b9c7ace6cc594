// Enrols terminals, and shows the command that joins each.

import { getGroups, Stale, send } from "../api.js";
import { card, choice, download, fill, form, groupField, h, heading, labelled, link, note, warning } from "../dom.js";

/** More commands than this are only offered as a file. */
const MAX_SHOWN = 20;
/** Where this tab keeps the commands, until they are forgotten or it signs out. */
const KEPT = "invitations";

/** @typedef {{name: string, command: string}} Invitation */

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
    /** @type {Invitation[] | null} */
    const added = await send("POST", "terminals?only_new=true", request).catch((error) => {
      if (!(error instanceof Stale)) throw error;
      const changes = [request.group && `is moved to the group ${request.group}`, request.label && "gets the new label", "can be taken over by whichever device uses the new token"];
      return confirm(`These are ${error.message}. Each ${changes.filter(Boolean).join(", and ")}. Go on?`) ? send("POST", "terminals", request) : null;
    });
    if (!added) return;
    const renewed = new Set(request.names);
    show([...added, ...invitations.filter(({ name }) => !renewed.has(name))]);
    names.value = "";
  };
  /** @type {Invitation[]} */
  let invitations = [];
  /** @param {Invitation[]} all */
  const show = (all) => {
    invitations = all;
    const commands = all.slice(0, MAX_SHOWN).map(({ name, command }) => [h("h3", "", link(`terminals/${name}`, name)), secret(page, command)]);
    const save = page.action("Download all", async () => download("join-commands.tsv", new Blob(all.map(({ name, command }) => `${name}\t${command}\n`))));
    const forget = page.action("Forget them", async () => show([]), "They cannot be shown again. Forget them?");
    const advice = keep(all) ? note("Each command holds a secret, and admits one device. Only this tab has them.") : warning("These are too many to keep. Download them before you leave this page.");
    const rest = all.length > MAX_SHOWN && warning(`${MAX_SHOWN} of ${all.length} are shown. The download has them all.`);
    fill(outcome, all.length > 0 && card("Run this on each device", advice, rest, h("div", "actions", save, forget), commands));
  };
  show(JSON.parse(sessionStorage.getItem(KEPT) ?? "[]"));
  const questions = form(
    "Enrol",
    invite,
    labelled("Names", names, "Up to 24 letters, digits, - and _ each. A name that is enrolled already gets a new token."),
    h("div", "row", group.element, labelled("Label", label), labelled("A token lasts", expires)),
  );
  return [heading("Enrol terminals"), h("div", "columns", card(null, questions), outcome)];
}

/** @param {Invitation[]} invitations */
function keep(invitations) {
  try {
    sessionStorage.setItem(KEPT, JSON.stringify(invitations));
    return true;
  } catch {
    return false;
  }
}

/**
 * Text to copy. Browsers offer the clipboard only over TLS or on loopback; elsewhere a click selects it.
 * @type {(page: import("../page.js").Page, text: string) => Child}
 */
export const secret = (page, text) => h("div", "secret", h("pre", { tabIndex: 0 }, text), isSecureContext && page.action("Copy", () => navigator.clipboard.writeText(text)));
