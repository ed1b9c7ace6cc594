// Numbers and names, as people read them.

/** @type {(value: number) => string} */
export const count = (value) => value.toLocaleString("en");

/** @type {(value: number, noun: string) => string} */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @type {(value: number | null | undefined) => string} */
export function amount(value) {
  if (value === null || value === undefined) return "–";
  return value.toLocaleString("en", Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });
}

/** @type {(share: number) => string} */
export const percent = (share) => share.toLocaleString("en", { style: "percent", maximumFractionDigits: 1 });

/** @type {(preference: Preference) => string} */
export const weights = ({ alpha, beta }) => `α ${amount(alpha)}, β ${amount(beta)}`;

/** @type {(task: Task) => string} */
export const taskTitle = ({ id, name }) => (name ? `Task ${id}: ${name}` : `Task ${id}`);

/** @type {(field: string) => string} */
export const fieldName = (field) => field.split(":")[0];

/** @type {(field: string) => "number" | "category" | "place"} */
export function fieldKind(field) {
  const parts = field.split(":");
  return parts[1] === "h3" ? "place" : parts.length === 3 ? "number" : "category";
}

/**
 * Rounds the figures that go with an interval, so that its width has two digits.
 * @type {(interval: Interval | null | undefined) => (value: number) => string}
 */
export function rounding(interval) {
  const width = interval ? interval[1] - interval[0] : 0;
  if (!(width > 0)) return exact;
  return (value) => value.toLocaleString("en", { maximumFractionDigits: Math.min(Math.max(1 - Math.floor(Math.log10(width)), Math.abs(value) < 100 ? 1 : 0), 8) });
}

/** @type {(value: number) => string} */
export const exact = (value) => value.toLocaleString("en", { maximumSignificantDigits: 7 });

/** @type {(interval: Interval, text?: (value: number) => string) => string} */
export const likely = (interval, text = rounding(interval)) => `95%: ${text(interval[0])} to ${text(interval[1])}`;

/** @type {(hour: number) => string} */
export const clock = (hour) => `${String(hour).padStart(2, "0")}:00`;

/** @type {(release: Release | null) => string} */
export const setOf = (release) => [...new Set(release?.components.map(({ name }) => name))].join(", ") || "the built-in components";
