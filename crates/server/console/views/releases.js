// All releases, newest first.

import { getGroups } from "../api.js";
import { badge, card, empty, h, heading, link, table } from "../dom.js";
import { count, setOf } from "../format.js";
import { ago } from "../time.js";

/**
 * How many of the terminals that should run a release do.
 * @type {(release: Release, totals?: Totals) => Child}
 */
export function progress({ id, stage, canaries }, totals) {
  const running = totals?.releases[id] ?? 0;
  if (stage !== "trial" && stage !== "live") return running > 0 ? `${count(running)} still run it` : "";
  const wanted = stage === "trial" ? canaries.length : (totals?.terminals ?? 0);
  const text = `${count(running)} of ${count(wanted)} ${stage === "trial" ? "canaries" : "terminals"}`;
  return h("span", "progress", h("progress", { max: Math.max(wanted, 1), value: running, ariaLabel: text }), text);
}

/** @type {(page: import("../page.js").Page) => Child} */
export function releases(page) {
  const upload = () => page.may("operator") && link("upload", "Upload a component", "button primary");
  /** @type {(answers: [Listing<Release>, CountedGroup[]]) => Child} */
  const draw = ([listing, groups]) => {
    if (listing.items.length === 0) return empty("Nothing has been released", "Terminals run their built-in components until a release replaces some.", upload());
    const rows = listing.items.map((release) => {
      const { id, group, stage, note, since } = release;
      return [link(`releases/${id}`, `Release ${id}`), badge(stage), group, progress(release, groups.find((known) => known.group.name === group)), setOf(release), note, ago(since)];
    });
    return card(null, table(["Release", "Stage", "Group", "Progress", "Components", "Note", "Since"], rows), page.pager(listing));
  };
  return [heading("Releases", upload()), page.live(() => Promise.all([page.list("releases"), getGroups()]), draw)];
}
