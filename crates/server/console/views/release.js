// Follows one release through its stages, and moves it on or takes it back.

import { get, send } from "../api.js";
import { badge, card, facts, h, heading, link, note, table } from "../dom.js";
import { count, moment, weights } from "../format.js";
import { eventList } from "./events.js";
import { progress } from "./releases.js";
import { healthOf } from "./terminals.js";

/** @typedef {import("../page.js").Page} Page */

const MAX_CANARIES_SHOWN = 20;
/** @type {Record<string, string>} */
const MEANINGS = {
  pending: "No terminal gets it until it is approved.",
  trial: "Its canaries are trying it. It goes live once they have run it without a fault.",
  live: "It is meant for the whole group.",
  halted: "It was stopped, and terminals go back to what they had.",
  reverted: "It was taken back, and terminals go back to what they had.",
  superseded: "A later release has taken its place.",
};

/** @type {(page: Page, id: string) => Child} */
export function release(page, id) {
  const load = async () => {
    /** @type {Release} */
    const current = await get(`releases/${id}`);
    // One that has been retired since is left out.
    const asked = current.canaries.slice(0, MAX_CANARIES_SHOWN).map((name) => get(`terminals/${name}`).catch(() => null));
    /** @type {[Overview, ...(Terminal | null)[]]} */
    const [overview, ...canaries] = await Promise.all([get(`groups/${current.group}`), ...(current.stage === "trial" ? asked : [])]);
    return { current, overview, canaries: canaries.filter((canary) => canary !== null) };
  };
  return [
    page.live(
      load,
      ({ current, overview, canaries }) => [
        heading(`Release ${id}`, page.may("operator") && actions(page, current, overview.group)),
        h("div", "columns", card("Rollout", describe(current, overview)), card("Components", components(current))),
        canaries.length > 0 && card("Canaries", table(["Name", "Runs it", "Health"], canaries.map((canary) => canaryRow(canary, current)))),
      ],
      2,
    ),
    card("History", eventList(page, () => ({ search: `release ${id}:` }), "Its events have expired.")),
  ];
}

/** @type {(page: Page, release: Release, group: Group) => Child} */
function actions(page, { id, stage, never_live: neverLive }, group) {
  const newest = Math.max(group.live, group.trial, group.pending);
  return [
    (stage === "pending" || stage === "trial") && page.action(stage === "pending" ? "Approve" : "Approve for all", () => send("POST", `releases/${id}/approve?stage=${stage}`)),
    ["pending", "trial", "live"].includes(stage) && page.action("Halt", () => send("POST", `releases/${id}/halt?stage=${stage}`), `Halt release ${id}? Terminals go back to what they had.`),
    id === newest && page.action("Revert", () => send("POST", `groups/${group.name}/revert?release=${id}&stage=${stage}`), `Take back the newest release of the group ${group.name}?`),
    stage === "superseded" && !neverLive && page.action("Return to this", () => send("POST", `groups/${group.name}/revert?to=${id}&release=${newest}`), `Send the whole group back to release ${id}?`),
  ];
}

/** @type {(release: Release, overview: Overview) => Child} */
function describe(release, overview) {
  const { stage, group, since, note: why } = release;
  const faulty = overview.health.faulty ?? 0;
  return facts([
    ["Stage", h("span", { id: "stage" }, badge(stage), h("small", "reason", MEANINGS[stage]))],
    ["Since", moment(since)],
    ["Group", link(`terminals?group=${group}`, group)],
    ["Progress", progress(release, overview) || "–"],
    ["Given up by", faulty > 0 && (stage === "live" || stage === "trial") ? link(`terminals?group=${group}&health=faulty`, count(faulty)) : "–"],
    ["Note", why || "–"],
  ]);
}

/** @type {(release: Release) => Child} */
function components({ components: all }) {
  if (all.length === 0) return note("It has none, so terminals run their built-in components.");
  const rows = all.map(({ name, version, role, preference, digest }) => [`${name} ${version}`, preference ? `${role}, ${weights(preference)}` : role, h("code", "", digest.slice(0, 12))]);
  return table(["Name", "Role", "Digest"], rows);
}

/** @type {(canary: Terminal, release: Release) => Child[]} */
function canaryRow(canary, { id }) {
  const { release: running, proven } = canary.status;
  return [link(`terminals/${canary.name}`, canary.name), running !== id ? "not yet" : proven ? "yes, without a fault" : "yes", healthOf(canary)];
}
