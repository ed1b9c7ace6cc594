// Makes and revokes API tokens.

import { send } from "../api.js";
import { card, choice, fill, form, h, heading, labelled, note, table } from "../dom.js";
import { moment } from "../time.js";
import { secret } from "./enrol.js";

/** @type {[string, string][]} */
const ROLES = [["viewer", "viewer: changes nothing"], ["reader", "reader: sees only what is published"], ["operator", "operator: runs the fleet"], ["admin", "admin: also tokens, keys and backups"]];

/** @type {(page: import("../page.js").Page) => Child} */
export function tokens(page) {
  const name = h("input", { name: "name", required: true, maxLength: 24 });
  const role = choice("role", ROLES);
  const outcome = h("div", { id: "new-token", ariaLive: "polite" });
  const create = async () => {
    const made = await send("POST", "tokens", { name: name.value, role: role.value });
    fill(outcome, note(`The token of ${made.name}. It is shown only now.`), secret(page, made.token));
    name.value = "";
    await page.refresh();
  };
  /** @type {(token: TokenRecord) => Child[]} */
  const row = (token) => [token.name, token.role, moment(token.created), page.action("Revoke", () => send("DELETE", `tokens/${token.name}`), `Revoke the token ${token.name}?`)];
  /** @type {(listing: Listing<TokenRecord>) => Child} */
  const draw = (listing) => [
    listing.items.length > 0 ? table(["Name", "Role", "Made", ""], listing.items.map(row)) : note("There are no named tokens. Give each person and program one, so that the log says who did what."),
    page.pager(listing),
  ];
  return [
    heading("Tokens"),
    h(
      "div",
      "columns",
      card("In force", page.live(() => page.list("tokens"), draw), note("The token in the edge's data folder is an admin's too, and is logged as admin.")),
      card("A new token", form("Create", create, h("div", "row", labelled("Name", name), labelled("Role", role))), outcome),
    ),
  ];
}
