// A group's privacy and utility over time, and what the feedback loop did about them.

import { get, getGroups } from "../api.js";
import { chart, policyChart, timeAxis } from "../chart.js";
import { card, choice, empty, h, heading, labelled, note, problem, tiles, warning } from "../dom.js";
import { amount, weights } from "../format.js";
import { moment } from "../time.js";
import { eventList } from "./events.js";

const DECISIONS = "watch,feedback,retraining,retrained,privacy-miss,recovered,error";
/** @type {[string, string][]} */
const RANGES = [["1", "Last 24 hours"], ["", "Last 7 days"], ["30", "Last 30 days"], ["365", "Last year"]];

/** @type {(page: import("../page.js").Page) => Promise<Child>} */
export async function privacy(page) {
  const groups = await getGroups();
  const title = heading("Privacy and utility");
  if (groups.length === 0) return [title, empty("There is no group yet", "Enrol terminals first. Privacy and utility are then measured for each group.")];
  const usual = (groups.find(({ watched }) => watched) ?? groups[0]).group.name;
  const name = () => encodeURIComponent(page.query.group ?? usual);
  const load = () => Promise.all([get(`groups/${name()}`), measurements(name(), Number(page.query.days ?? 7))]);
  const group = page.bind(choice("group", groups.map(({ group }) => group.name), name()));
  return [
    title,
    h("div", "filters", labelled("Group", group), labelled("Time range", page.bind(choice("days", RANGES, page.query.days ?? "")))),
    page.live(load, ([overview, history]) => draw(overview, history)),
    card("The loop's decisions", eventList(page, () => ({ group: name(), kind: `${DECISIONS},conflict` }), "It has decided nothing yet.")),
  ];
}

/** @type {(group: string, days: number) => Promise<Measured[]>} */
async function measurements(group, days) {
  /** @type {Measured[]} */
  let all = [];
  /** @type {string | null} */
  let after = String(Math.floor(Date.now() / 1000 - days * 86_400));
  while (after !== null) {
    /** @type {Listing<Measured>} */
    const { items, next } = await get(`groups/${group}/measurements`, { after, limit: 10_000 });
    all = all.concat(items);
    after = next;
  }
  return all;
}

/** @type {(overview: Overview, history: Measured[]) => Child} */
function draw(overview, history) {
  const { watch, group } = overview;
  const command = h("code", "", `alpine-edge group watch --group ${group.name} watch.toml`);
  const unwatched = empty("This group is not measured", ["The edge measures by attacking reference data that you give it. Start that with ", command]);
  const times = timeAxis(history.map(({ time }) => time), false);
  /** @type {(name: keyof Levels, label: string, colour: number) => import("../chart.js").Line[]} */
  const lines = (name, label, colour) => [
    { label, colour, values: history.map((point) => point[name]) },
    { label: "Its threshold", colour, style: "dashed", values: history.map((point) => point.thresholds?.[name] ?? null) },
  ];
  const epsilon = () => chart("The mean ε", times, [{ label: "ε", values: history.map((point) => point.epsilon) }], { top: 5.5, height: 200 });
  return [
    watch ? state(watch, group) : unwatched,
    history.length > 0 && card("Over time", chart("Privacy and utility", times, [...lines("privacy", "Privacy", 1), ...lines("utility", "Utility", 0)], { top: 1.05 })),
    h("div", "columns", history.length > 0 && card("The mean ε of a report", epsilon()), card("The policies", policies(overview))),
  ];
}

/** @type {(watch: Watch, group: Group) => Child} */
function state({ thresholds, history, controller, error, warnings, findings }, { preference, trial, pending }) {
  const latest = history.at(-1);
  const paused = (trial > 0 || pending > 0) && warning(`Measuring is paused while release ${trial || pending} ${trial ? "is on trial" : "awaits approval"}.`);
  const notices = [paused, error && problem(error), controller.conflict && problem(`The thresholds cannot both be met: ${controller.conflict}`), warnings.map((text) => warning(text))];
  if (!latest || !findings) return [notices, empty("Waiting for reports", "A measurement needs 20 new ones.")];
  /** @type {(value: number | null, threshold: number) => [Child, Child]} */
  const level = (value, threshold) => {
    if (value === null) return [h("span", "bad", "not measured"), "no attack works, even with no noise"];
    return [h("span", value < threshold ? "bad" : "", value.toFixed(3)), `${value < threshold ? "misses" : "meets"} ${threshold}`];
  };
  const [utility, verdict] = level(latest.utility, thresholds.utility);
  return [
    note(`As measured on ${moment(latest.time)}.`),
    tiles([
      ["Privacy", ...level(findings.privacy, thresholds.privacy)],
      ["Utility", utility, `${verdict}; a guess gets ${amount(findings.guess.f1 ?? findings.guess.r2)}`],
      ["ε a day", amount(findings.epsilon_per_day), "of the terminal that may spend most"],
      ["Feedback", preference ? weights(preference) : "none"],
    ]),
    notices,
  ];
}

/** @type {(overview: Overview) => Child} */
function policies({ policies: all, group: { preference } }) {
  const drawn = all.filter(({ curve }) => curve.length > 0);
  if (drawn.length === 0) return note("Its policies need their settings to be drawn.");
  /** @type {(policy: Component) => number} */
  const distance = ({ preference: own }) => (own && preference ? Math.abs(Math.log((own.alpha / own.beta) * (preference.beta / preference.alpha))) : Infinity);
  const nearest = drawn.reduce((best, policy) => (distance(policy) < distance(best) ? policy : best));
  /** @type {(policy: Component) => import("../chart.js").Line} */
  const line = (policy) => ({ label: policy.preference ? weights(policy.preference) : policy.name, values: policy.curve, colour: 0, style: policy === nearest ? undefined : "faint" });
  return [policyChart(drawn.map(line)), note("ε against risk. The strong line is the policy that the feedback calls for.")];
}
