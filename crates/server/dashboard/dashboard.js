// Polls the API and shows one group. Sums come from the edge and terminals a page at a time, so the
// work here does not grow with the fleet.

import { chart, element, table } from "./draw.js";

/** @typedef {{alpha: number, beta: number}} Preference */
/** @typedef {{name: string, preference: Preference | null, curve: number[]}} Component */
/** @typedef {{id: number, group: string, stage: string, note: string, components: Component[], canaries: string[]}} Release */
/** @typedef {{time: number, group: string, kind: string, message: string}} Decision */
/** @typedef {{release: number, spent: number, faults: number, notice?: string, failure?: {release: number, reason: string}}} Status */
/** @typedef {{name: string, label: string, status: Status, last_seen: number | null, reports: number, epsilon: number | null, spent: number, pacing: {budget: string | null} | null, health: {state: string, reason: string}}} Terminal */
/** @typedef {{label: string, share: number, interval: number[] | null}} Category */
/** @typedef {{field: string, reports: number, mean: number, mean_interval: number[], histogram: number[], levels: number[], categories?: Category[]}} Estimate */
/** @typedef {{privacy: number, utility: number}} Levels */
/** @typedef {{privacy: number | null, epsilon_per_day: number | null, guess: {f1?: number, r2?: number}}} Findings */
/** @typedef {{thresholds: Levels, history: (Levels & {time: number})[], controller: {conflict: string | null}, error: string | null, warnings: string[], findings: Findings | null}} Watch */
/**
 * @typedef {object} Overview
 * @property {{name: string, live: number, trial: number, pending: number, preference: Preference | null}} group
 * @property {{id: number, name: string, fields: string[]} | null} task
 * @property {number} terminals
 * @property {number} online
 * @property {number} faulty
 * @property {number} reports
 * @property {number | null} epsilon
 * @property {Record<string, number>} releases
 * @property {Component[]} policies
 * @property {Watch | null} watch
 */

const PAGE = 25;
const REFRESH_MS = 2000;
const ESTIMATE_MS = 6000;

/** @type {(id: string) => HTMLInputElement} */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
/** @type {(seconds: number) => string} */
const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
/** @type {(value: number | null) => string} */
const fixed = (value) => (value === null ? "–" : value.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 }));
/** @type {(preference: Preference) => string} */
const weights = ({ alpha, beta }) => `α ${Number(alpha.toFixed(1))}, β ${Number(beta.toFixed(1))}`;

/** The `after` of each page of terminals up to the one shown. */
let pages = [""];
let nextPage = "";
let estimated = { task: 0, at: 0 };
let releasesShown = "";
let latestRefresh = 0;

/** @type {(path: string, method?: string) => Promise<any>} */
async function api(path, method = "GET") {
  const response = await fetch(`api/v1/${path}`, { method, headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}` } });
  const body = await response.json();
  byId("login").hidden = response.status !== 401;
  if (response.status === 401) {
    byId("main").hidden = true;
    sessionStorage.removeItem("token");
    throw new Error("The token is wrong.");
  }
  if (!response.ok) throw new Error(body.error);
  return body;
}

/** @type {(error: unknown) => void} */
function complain(error) {
  byId("problem").textContent = error instanceof TypeError ? "The edge does not answer." : error instanceof Error ? error.message : String(error);
}

/** @type {(overview: Overview) => void} */
function showSummary({ group, terminals, online, faulty, reports, epsilon, releases }) {
  /** @type {[string, string | number, string][]} */
  const figures = [
    [`Online, of ${terminals.toLocaleString("en")}`, online, ""],
    [`On release ${group.live}`, releases[group.live] ?? 0, ""],
    ["With faults", faulty, faulty > 0 ? "bad" : ""],
    ["Reports stored", reports, ""],
    ["Mean ε", fixed(epsilon), ""],
    ["Feedback", group.preference ? weights(group.preference) : "none", ""],
  ];
  byId("summary").replaceChildren(...figures.map(([name, value, style]) => element("div", "", element("dt", "", name), element("dd", style, value))));
}

/** @type {(estimate: Estimate) => HTMLElement} */
function describeEstimate({ field, reports, mean, mean_interval: interval, histogram, levels, categories }) {
  /** @type {(ends: number[] | null) => string} */
  const span = (ends) => (ends ? ends.map(fixed).join(" to ") : "");
  const count = element("span", "quiet", " from ", reports, " reports");
  if (categories) {
    const rows = categories.map(({ label, share, interval }) => [label, fixed(share), span(interval)]);
    return element("div", "", element("p", "", element("b", "", field), count), table(["Category", "Share", "95% interval"], rows));
  }
  const bars = Array.from({ length: histogram.length / 4 }, (_, bar) => histogram.slice(4 * bar, 4 * bar + 4).reduce((a, b) => a + b));
  const [low, high] = [levels[0], levels[levels.length - 1]];
  const ticks = [low, (low + high) / 2, high].map((tick) => String(Number(tick.toPrecision(4))));
  const heading = element("p", "", element("b", "", `${field} ${fixed(mean)}`), ` (95%: ${span(interval)})`, count);
  return element("div", "", heading, chart({ label: `Distribution of ${field}`, ticks, top: Math.ceil(Math.max(...bars) * 10) / 10, height: 150, bars }));
}

/** @type {(task: Overview["task"]) => Promise<void>} */
async function showEstimates(task) {
  byId("task").textContent = task ? `Task ${task.id}${task.name && `: ${task.name}`}` : "No task. Launch one with alpine-edge task launch.";
  if (!task?.fields.length) return byId("estimates").replaceChildren();
  if (estimated.task === task.id && Date.now() - estimated.at < ESTIMATE_MS) return;
  estimated = { task: task.id, at: Date.now() };
  /** @type {Estimate[]} */
  const estimates = await api(`tasks/${task.id}/estimates?quantiles=`);
  if (estimated.task === task.id) byId("estimates").replaceChildren(...(estimates.length ? estimates.map(describeEstimate) : ["No reports yet."]));
}

/** @type {(watch: Watch | null) => void} */
function showWatch(watch) {
  const latest = watch?.history.at(-1);
  if (!watch || !latest) {
    const waiting = watch ? (watch.error ?? "Waiting for reports.") : "Not measured. Start the loop with alpine-edge group watch.";
    return byId("watch").replaceChildren(element("p", "quiet", waiting));
  }
  const { thresholds, history, controller, error, warnings, findings } = watch;
  const beside = {
    privacy: findings?.epsilon_per_day ? `, at ε ${Number(findings.epsilon_per_day.toPrecision(3)).toLocaleString("en")} a day` : "",
    utility: findings ? `; guessing gets ${fixed(findings.guess.f1 ?? findings.guess.r2 ?? null)}` : "",
  };
  /** @type {["privacy" | "utility", string][]} */
  const measures = [["privacy", "good"], ["utility", "accent"]];
  const texts = measures.map(([name, style]) => {
    if (name === "privacy" && findings?.privacy === null) return element("p", "", element("b", "bad", "privacy not measured"));
    const met = latest[name] >= thresholds[name];
    return element("p", "", element("b", style, `${name} ${latest[name].toFixed(3)} `), element("span", met ? "quiet" : "bad", `${met ? "meets" : "misses"} ${thresholds[name]}${beside[name]}`));
  });
  const lines = measures.flatMap(([name, style]) => [
    { points: history.map((point, index) => [index / Math.max(history.length - 1, 1), point[name]]), style, title: name },
    { points: [[0, thresholds[name]], [1, thresholds[name]]], style: `${style} dashed`, title: `${name} threshold` },
  ]);
  const trouble = error ?? (controller.conflict && `The thresholds cannot both be met: ${controller.conflict}`);
  const ticks = [clock(history[0].time), clock(latest.time)];
  byId("watch").replaceChildren(...texts, element("p", "bad", trouble ?? ""), ...warnings.map((warning) => element("p", "quiet", warning)), chart({ label: "Privacy and utility over time", ticks, top: 1, height: 150, lines }));
}

/** @type {(overview: Overview) => void} */
function showPolicies({ policies, group: { preference } }) {
  /** @type {(policy: Component) => number} */
  const distance = ({ preference: own }) => (own && preference ? Math.abs(Math.log((own.alpha / own.beta) * (preference.beta / preference.alpha))) : Infinity);
  /** @type {(policy: Component) => string} */
  const title = (policy) => (policy.preference ? weights(policy.preference) : policy.name);
  const nearest = policies.reduce((best, policy) => (distance(policy) < distance(best) ? policy : best));
  const lines = policies.map((policy) => ({
    points: policy.curve.map((epsilon, index) => [index / (policy.curve.length - 1), epsilon]),
    style: policy === nearest ? "accent" : "quiet thin",
    title: title(policy),
  }));
  const heading = element("p", "", element("b", "accent", title(nearest)), element("span", "quiet", ` is called for, of ${policies.length}`));
  byId("policies").replaceChildren(heading, chart({ label: "ε against risk", ticks: ["risk 0", "0.5", "risk 1"], top: 6, height: 175, lines }));
}

/** @type {(releases: Release[], overview: Overview) => void} */
function showReleases(releases, { group, releases: running }) {
  // Rebuilding the table would take the focus, or a click, away from its buttons.
  const state = JSON.stringify([releases, running]);
  if (state === releasesShown) return;
  releasesShown = state;
  byId("revert").disabled = Math.max(group.live, group.trial, group.pending) === 0;
  const rows = releases.map(({ id, stage, components, note, canaries }) => {
    const button = element("button", "", "Approve");
    button.onclick = () => act(`releases/${id}/approve`);
    const badge = element("b", stage === "live" ? "good" : stage === "halted" ? "bad" : stage === "trial" || stage === "pending" ? "accent" : "quiet", stage);
    const count = stage === "trial" ? `${running[id] ?? 0} of ${canaries.length}` : (running[id] ?? 0);
    const names = [...new Set(components.map(({ name }) => name))].join(", ") || "built-in";
    return [id, badge, count, names, note, id === group.pending || id === group.trial ? button : ""];
  });
  byId("releases").replaceChildren(table(["Release", "Stage", "Terminals", "Components", "Note", ""], rows));
}

/** @type {(page: {items: Terminal[], next: string | null}) => void} */
function showTerminals({ items, next }) {
  const rows = items.map(({ name, label, status, last_seen: seen, reports, epsilon, spent, pacing, health }) => {
    const age = seen === null ? null : Math.max(0, Math.round(Date.now() / 1000 - seen));
    const when = age === null ? "never" : age < 120 ? `${age} s ago` : age < 7200 ? `${Math.round(age / 60)} min ago` : `${Math.round(age / 3600)} h ago`;
    const trouble = health.state === "ok" ? (status.notice ?? "") : `${health.state}: ${health.reason}`;
    return [name, label, status.release, pacing?.budget ?? "none", fixed(epsilon), fixed(Math.max(spent, status.spent)), reports, when, status.faults, element("span", "bad", trouble)];
  });
  byId("terminals").replaceChildren(table(["Name", "Label", "Release", "Budget", "ε", "Spent", "Reports", "Last seen", "Faults", "Health"], rows));
  nextPage = next ?? "";
  byId("next").disabled = next === null;
  byId("previous").disabled = pages.length === 1;
}

/** @type {() => Promise<void>} */
async function refresh() {
  byId("login").hidden = sessionStorage.getItem("token") !== null;
  if (!byId("login").hidden) return;
  const turn = ++latestRefresh;
  /** @type {string[]} */
  const names = (await api("groups?limit=1000")).items.map((/** @type {{name: string}} */ { name }) => name);
  const chooser = byId("group");
  if (chooser.textContent !== names.join("")) {
    const chosen = chooser.value;
    chooser.replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
  }
  byId("empty").hidden = names.length > 0;
  if (names.length === 0) return;

  const group = chooser.value;
  const query = new URLSearchParams({ group, search: byId("search").value, after: pages[pages.length - 1], limit: String(PAGE) });
  /** @type {[Overview, {items: Release[]}, {items: Decision[]}, {items: Terminal[], next: string | null}]} */
  const [overview, releases, events, terminals] = await Promise.all([api(`groups/${group}`), api("releases"), api("events"), api(`terminals?${query}`)]);
  if (turn !== latestRefresh) return;
  showSummary(overview);
  showWatch(overview.watch);
  showPolicies(overview);
  showReleases(releases.items.filter((release) => release.group === group), overview);
  showTerminals(terminals);
  const decisions = events.items.filter((event) => event.group === group || event.group === "");
  byId("events").replaceChildren(...decisions.map(({ time, kind, message }) => element("li", "", element("span", "quiet", `${clock(time)} `), element("b", "", `${kind} `), message)));
  byId("main").hidden = false;
  byId("problem").textContent = "";
  await showEstimates(overview.task);
}

/** @type {(path: string) => void} */
function act(path) {
  api(path, "POST").then(refresh, (error) => alert(error.message)).catch(complain);
}

/** @type {(shown: string[]) => void} */
function turnTo(shown) {
  pages = shown;
  refresh().catch(complain);
}

/** @type {() => Promise<void>} */
async function poll() {
  if (!document.hidden) await refresh().catch(complain);
  setTimeout(poll, REFRESH_MS);
}

// A token after `#` never reaches a server's log; it is taken out of the address at once.
if (location.hash) {
  sessionStorage.setItem("token", location.hash.slice(1));
  history.replaceState(null, "", location.pathname);
}
byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  turnTo([""]);
};
byId("group").onchange = byId("search").oninput = () => turnTo([""]);
byId("next").onclick = () => turnTo([...pages, nextPage]);
byId("previous").onclick = () => turnTo(pages.slice(0, -1));
byId("revert").onclick = () => {
  if (confirm(`Take back the newest release of the group ${byId("group").value}?`)) act(`groups/${byId("group").value}/revert`);
};
poll();
