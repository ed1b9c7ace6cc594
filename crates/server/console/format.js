// Numbers and times, as people read them.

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

/** @type {(seconds: number, timeZone?: string) => string} */
export const day = (seconds, timeZone) => new Date(seconds * 1000).toLocaleDateString("en-GB", { dateStyle: "medium", timeZone });

/** @type {(seconds: number, timeZone?: string) => string} */
export const moment = (seconds, timeZone) => new Date(seconds * 1000).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short", timeZone });

/** @type {(seconds: number | null) => string} */
export function ago(seconds) {
  if (seconds === null) return "never";
  const minutes = Math.floor((Date.now() / 1000 - seconds) / 60);
  if (minutes < 1) return "just now";
  if (minutes < 120) return `${minutes} min ago`;
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)} h ago` : `${Math.floor(minutes / 1440)} days ago`;
}

/** @type {(task: Task) => string} */
export const taskTitle = ({ id, name }) => (name ? `Task ${id}: ${name}` : `Task ${id}`);

/** @type {(field: string) => string} */
export const fieldName = (field) => field.split(":")[0];

/** @type {(field: string) => "number" | "category" | "place"} */
export function fieldKind(field) {
  const parts = field.split(":");
  return parts[1] === "h3" ? "place" : parts.length === 3 ? "number" : "category";
}

/** @type {(interval: Interval, text?: (value: number) => string) => string} */
export const likely = ([low, high], text = amount) => `95%: ${text(low)} to ${text(high)}`;
