// Takes a component, shows what `inspect` and `check` say of it, and releases it.

import { getGroups, send, withQuery } from "../api.js";
import { policyChart } from "../chart.js";
import { card, facts, fill, form, groupField, h, heading, labelled, note, problem, warning } from "../dom.js";
import { count } from "../format.js";
import { goTo } from "../page.js";

const MAX_BYTES = 64 << 20;

/** @type {() => Promise<Child>} */
export async function upload() {
  const groups = await getGroups();
  const picker = h("input", { type: "file", name: "component", accept: ".wasm" });
  const settings = h("input", { name: "settings", placeholder: "{}" });
  const outcome = h("div", { className: "stack", ariaLive: "polite" });
  const rollout = rolloutFields(groups);
  let latest = 0;
  const examine = async () => {
    const turn = ++latest;
    const file = picker.files?.[0];
    if (!file) return fill(outcome);
    fill(outcome, note("Checking…"));
    try {
      if (file.size > MAX_BYTES) throw new Error("A component is at most 64 MiB.");
      // What is released must be the bytes that were checked, whatever becomes of the file.
      const bytes = new Blob([await file.arrayBuffer()]);
      const own = settings.value.trim();
      /** @type {Examination} */
      const found = await send("POST", withQuery("examinations", { settings: own }), bytes);
      const findings = h("div", "columns", card("What it is", inspection(found)), card("The check", check(found)));
      if (turn === latest) fill(outcome, findings, !found.failure && card("Release it", releaseForm(found, bytes, own, rollout)));
    } catch (error) {
      if (turn === latest) fill(outcome, problem(error));
    }
  };
  picker.onchange = settings.onchange = examine;
  const questions = h("div", "row", labelled("Component", picker, "A .wasm file. Nothing is stored until you release it."), labelled("Its settings", settings, "As a JSON object, if it needs any"));
  return [heading("Upload a component"), card(null, questions), outcome];
}

/** @type {(examination: Examination) => Child} */
function inspection({ inspection: { name, version, summary, slot, wit, size, digest, signer, imports, assets, curve }, author, failure }) {
  /** @type {(lines: string[]) => Child} */
  const list = (lines) => (lines.length > 0 ? lines.map((line) => h("div", "", line)) : "none");
  return [
    facts([
      ["Name", `${name} ${version}`],
      ["Summary", summary],
      ["Role", `${slot}, of alpine:plugin@${wit}`],
      ["File", [`${count(size)} bytes, `, h("code", "", digest.slice(0, 12))]],
      ["Signed by", author ?? (signer ? h("code", "", signer) : failure ? "see the check" : "no one")],
      ["Imports", list(imports)],
      ["Assets", list(assets.map((asset) => `${asset.name}, ${count(asset.size)} bytes${asset.refused ? `; refused: ${asset.refused}` : ""}`))],
    ]),
    curve.length > 0 && policyChart([{ label: "ε", values: curve }]),
  ];
}

/** @type {(examination: Examination) => Child} */
function check({ check: passed, warnings, failure }) {
  const verdict = failure ? problem(failure) : h("p", "notice good", "It passes.");
  return [verdict, warnings.map((text) => warning(text)), passed && h("pre", { id: "check", className: "scroll", tabIndex: 0 }, passed)];
}

/**
 * These outlast each check, with what was typed into them.
 * @param {CountedGroup[]} groups
 */
const rolloutFields = (groups) => ({
  group: groupField(groups, groups[0]?.group.name ?? "default"),
  why: h("input", { name: "note", maxLength: 256 }),
  canaries: h("input", { name: "canaries", type: "number", min: "0", max: "65535", placeholder: "A tenth, 1 to 50" }),
  soak: h("input", { name: "soak", placeholder: "None, or such as 1h" }),
  hold: h("input", { name: "hold", type: "checkbox" }),
});

/** @type {(examination: Examination, bytes: Blob, settings: string, fields: ReturnType<typeof rolloutFields>) => Child} */
function releaseForm({ inspection: { name, signer }, author }, bytes, settings, { group, why, canaries, soak, hold }) {
  if (signer && !author) return problem("Its signature is not a trusted author's. An admin can trust one with `alpine-edge author add`.");
  const vouch = h("input", { name: "vouch", type: "checkbox", required: true });
  const push = async () => {
    const { digest } = await send("POST", withQuery("components", { sign: !author }), bytes);
    const rollout = { canaries: canaries.value === "" ? null : Number(canaries.value), soak: soak.value || null, hold: hold.checked };
    const request = { group: group.input.value, components: [digest], settings: { [name]: JSON.parse(settings || "{}") }, note: why.value, rollout };
    goTo(`releases/${(await send("POST", "releases", request)).id}`);
  };
  return form(
    "Release",
    push,
    h("div", "row", group.element, labelled("Note", why), labelled("Canaries", canaries), labelled("They run it for at least", soak)),
    h("label", "tick", hold, "Wait for approval before any terminal gets it"),
    !author && h("label", "tick", vouch, "It is unsigned. I vouch for it, and the edge signs it"),
  );
}
