// Signs in, and shows the view that the address names.

import { get, token } from "./api.js";
import { card, empty, fill, form, h, labelled, link, note, problem } from "./dom.js";
import { Page } from "./page.js";
import { enrol } from "./views/enrol.js";
import { events } from "./views/events.js";
import { launch } from "./views/launch.js";
import { privacy } from "./views/privacy.js";
import { publication, published } from "./views/published.js";
import { release } from "./views/release.js";
import { releases } from "./views/releases.js";
import { results } from "./views/results.js";
import { tags } from "./views/tags.js";
import { tasks } from "./views/tasks.js";
import { terminal } from "./views/terminal.js";
import { terminals } from "./views/terminals.js";
import { tokens } from "./views/tokens.js";
import { upload } from "./views/upload.js";

/** @type {[string, string, Role][]} */
const MENU = [
  ["Results", "", "viewer"],
  ["Published", "published", "reader"],
  ["Tasks", "tasks", "viewer"],
  ["Terminals", "terminals", "viewer"],
  ["Releases", "releases", "viewer"],
  ["Privacy", "privacy", "viewer"],
  ["Events", "events", "viewer"],
  ["Tokens", "tokens", "admin"],
];

/**
 * Each view's path, its entry in the menu, and the role that it needs.
 * @type {[RegExp, string, Role, (page: Page, key: string) => Child | Promise<Child>][]}
 */
const VIEWS = [
  [/^(?:results\/(\d+))?$/, "Results", "viewer", results],
  [/^published$/, "Published", "reader", published],
  [/^published\/(\d+)$/, "Published", "reader", publication],
  [/^tasks$/, "Tasks", "viewer", tasks],
  [/^launch$/, "Tasks", "operator", launch],
  [/^terminals$/, "Terminals", "viewer", terminals],
  [/^terminals\/([\w-]+)$/, "Terminals", "viewer", terminal],
  [/^tags$/, "Terminals", "viewer", tags],
  [/^enrol$/, "Terminals", "operator", enrol],
  [/^releases$/, "Releases", "viewer", releases],
  [/^releases\/(\d+)$/, "Releases", "viewer", release],
  [/^upload$/, "Releases", "operator", upload],
  [/^privacy$/, "Privacy", "viewer", privacy],
  [/^events$/, "Events", "viewer", events],
  [/^tokens$/, "Tokens", "admin", tokens],
];

const [menu, callerBox, view, waiting] = ["menu", "caller", "view", "waiting"].map((id) => /** @type {HTMLElement} */ (document.getElementById(id)));

/** @type {Page | null} */
let page = null;
let visits = 0;

function leave() {
  if (page) page.isOpen = false;
  return ++visits;
}

/** @param {string} [why] */
function askForToken(why) {
  leave();
  token.set(null);
  const input = h("input", { id: "token", type: "password", autocomplete: "off", required: true, pattern: "\\s*[!-~]+\\s*" });
  const signIn = async () => {
    token.set(input.value.trim());
    await show();
  };
  const advice = note("The first token is in the file ", h("code", "", "token"), " in the edge's data folder. An admin can make others.");
  fill(menu);
  fill(callerBox);
  fill(view, h("div", "narrow", card("Sign in", form("Sign in", signIn, labelled("API token", input), advice, why && problem(why)))));
  input.focus();
}

/** @type {(caller: Caller, current?: string) => void} */
function showHeader(caller, current) {
  const entries = MENU.filter(([, , role]) => page?.may(role));
  fill(menu, entries.map(([name, path]) => h("a", { href: `#/${path}`, ariaCurrent: name === current ? "page" : null }, name)));
  fill(callerBox, h("span", "quiet", caller.name === caller.role ? caller.name : `${caller.name} · ${caller.role}`), h("button", { type: "button", onclick: () => askForToken() }, "Sign out"));
  document.title = current ? `${current} · ALPINE` : "ALPINE";
}

async function show() {
  // A token after `#` never reaches a server's log; it is taken out of the address at once.
  if (/^#[^/]/.test(location.hash)) {
    token.set(location.hash.slice(1));
    history.replaceState(null, "", "#/");
  }
  if (token.get() === null) return askForToken();
  const visit = leave();
  fill(view, note("Loading…"));
  const [path, query] = location.hash.slice(2).split("?");
  const [pattern, section, role, build] = VIEWS.find(([pattern]) => pattern.test(path)) ?? [];
  try {
    const caller = await get("caller");
    if (visit !== visits) return;
    if (caller.role === "reader" && path === "") return location.replace("#/published");
    page = new Page(path, new URLSearchParams(query), caller);
    showHeader(caller, section);
    /** @type {Child} */
    let content = empty("There is no such page", "Check the address.", link("", "Go to the results", "button"));
    if (role && !page.may(role)) content = empty("Not for this token", `This page needs the role ${role}.`);
    else if (pattern && build) content = await build(page, pattern.exec(path)?.[1] ?? "");
    if (visit === visits) fill(view, page.messages, content);
  } catch (error) {
    if (visit === visits) fill(view, problem(error), h("div", "actions", h("button", { type: "button", onclick: show }, "Try again")));
  }
  if (visit === visits) {
    view.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

addEventListener("hashchange", show);
addEventListener("waiting", (event) => {
  waiting.hidden = !(/** @type {CustomEvent} */ (event).detail);
});
addEventListener("zoom", (event) => page?.adjust({ zoom: /** @type {CustomEvent} */ (event).detail }));
addEventListener("refused", () => token.get() !== null && askForToken("The token is wrong, or has been revoked."));
show();
