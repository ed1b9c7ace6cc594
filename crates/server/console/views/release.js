// Follows one release through its stages, and moves it on or takes it back.

import { get, send } from "../api.js";
import { badge, card, facts, h, heading, link, note, table } from "../dom.js";
import { count, setOf, weights } from "../format.js";
import { moment, seconds } from "../time.js";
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
    /** @type {(Release | null)[]} */
    const [live, previous] = await Promise.all([overview.group.live, current.previous].map((other) => (other > 0 ? get(`releases/${other}`) : null)));
    return { current, overview, back: current.stage === "live" ? previous : live, canaries: canaries.filter((canary) => canary !== null) };
  };
  return [
    page.live(
      load,
      ({ current, overview, back, canaries }) => [
        heading(`Release ${id}`, page.may("operator") && actions(page, current, overview.group, back)),
        h("div", "columns", card("Rollout", describe(current, overview)), card("Components", components(current))),
        canaries.length > 0 && card("Canaries", table(["Name", "Runs it", "Health"], canaries.map((canary) => canaryRow(canary, current)))),
      ],
      2,
    ),
    card("History", eventList(page, () => ({ search: `release ${id}:` }), "Its events have expired.")),
  ];
}

/**
 * `back` is what terminals have once it is taken back.
 * @type {(page: Page, release: Release, group: Group, back: Release | null) => Child}
 */
function actions(page, release, group, back) {
  const { id, stage, never_live: neverLive } = release;
  const newest = Math.max(group.live, group.trial, group.pending);
  /** @type {(end: Release | null) => string} */
  const endOn = (end) => `The group ${group.name} then runs ${setOf(end)}${end ? `, as in release ${end.id}` : ""}.`;
  /** @type {(path: string) => () => Promise<unknown>} */
  const post = (path) => () => send("POST", path);
  return [
    stage === "pending" && page.action("Approve", post(`releases/${id}/approve?stage=${stage}`)),
    stage === "trial" && page.action("Approve for all", post(`releases/${id}/approve?stage=${stage}`), `Cut the trial short? ${endOn(release)}`),
    ["pending", "trial", "live"].includes(stage) && page.action("Halt", post(`releases/${id}/halt?stage=${stage}`), `Halt release ${id}? ${endOn(back)}`),
    id === newest && page.action("Revert", post(`groups/${group.name}/revert?release=${id}&stage=${stage}`), `Take release ${id} back? ${endOn(back)}`),
    stage === "superseded" && !neverLive && page.action("Return to this", post(`groups/${group.name}/revert?to=${id}&release=${newest}`), `End release ${newest}? ${endOn(release)}`),
  ];
}

/** @type {(release: Release, overview: Overview) => Child} */
function describe(release, overview) {
  const { stage, group, since, note: why, rollout, followed_by: next } = release;
  const [soak, timeout] = [rollout.soak ?? "0s", rollout.timeout ?? "10m"];
  const faulty = overview.health.faulty ?? 0;
  return facts([
    ["Stage", h("span", { id: "stage" }, badge(stage), h("small", "reason", MEANINGS[stage]))],
    ["Since", moment(since)],
    ["Group", link(`terminals?group=${group}`, group)],
    ["Progress", progress(release, overview) || "–"],
    ["Given up by", faulty > 0 && (stage === "live" || stage === "trial") ? link(`terminals?group=${group}&health=faulty`, count(faulty)) : "–"],
    ["Soak", rollout.soak ?? "none"],
    ["Deadline", stage === "trial" ? moment(since + seconds(soak) + seconds(timeout)) : `${timeout} after the soak`],
    ["Followed by", next ? link(`releases/${next}`, `Release ${next}`) : "–"],
    ["Note", why || "–"],
  ]);
}

/** @type {(release: Release) => Child} */
function components({ components: all, settings }) {
  const given = Object.entries(settings).filter(([, own]) => Object.keys(own).length > 0);
  const set = given.length > 0 && [h("h3", "", "Settings"), facts(given.map(([name, own]) => [name, h("code", "", JSON.stringify(own))]))];
  if (all.length === 0) return [note("It has none, so terminals run their built-in components."), set];
  const rows = all.map(({ name, version, role, preference, digest }) => [`${name} ${version}`, preference ? `${role}, ${weights(preference)}` : role, h("code", "", digest.slice(0, 12))]);
  return [table(["Name", "Role", "Digest"], rows), set];
}

/** @type {(canary: Terminal, release: Release) => Child[]} */
function canaryRow(canary, { id }) {
  const { release: running, proven } = canary.status;
  return [link(`terminals/${canary.name}`, canary.name), running !== id ? "not yet" : proven ? "yes, without a fault" : "yes", healthOf(canary)];
}
