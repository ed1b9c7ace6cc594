// Times, in one zone for the whole console: the last that was chosen, or else the browser's.

const KEY = "zone";
export const DAY = 86_400;

export const zone = {
  own: Intl.DateTimeFormat().resolvedOptions().timeZone,
  chosen: () => localStorage.getItem(KEY),
  get: () => localStorage.getItem(KEY) ?? Intl.DateTimeFormat().resolvedOptions().timeZone,
  /** @param {string} name */
  set: (name) => localStorage.setItem(KEY, name),
};

/** @type {(seconds: number, timeZone: string) => string} */
export const day = (seconds, timeZone) => new Date(seconds * 1000).toLocaleDateString("en-GB", { dateStyle: "medium", timeZone });

/**
 * With its zone's name, which also tells the two passes of an hour in autumn apart.
 * @type {(seconds: number, timeZone?: string) => string}
 */
export const moment = (seconds, timeZone = zone.get()) =>
  new Date(seconds * 1000).toLocaleString("en-GB", { day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", timeZoneName: "short", timeZone });

/** @type {(message: string) => string} */
export const withLocalTimes = (message) => message.replace(/\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ/g, (time) => moment(Date.parse(time) / 1000));

/** @type {(seconds: number | null) => string} */
export function ago(seconds) {
  if (seconds === null) return "never";
  const minutes = Math.floor((Date.now() / 1000 - seconds) / 60);
  if (minutes < 1) return "just now";
  if (minutes < 120) return `${minutes} min ago`;
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)} h ago` : `${Math.floor(minutes / 1440)} days ago`;
}

/** @type {(seconds: number, timeZone: string) => string} As 2018-12-14. */
export const dateOf = (seconds, timeZone) => new Date(seconds * 1000).toLocaleDateString("sv-SE", { timeZone });

/** @type {(date: string, days: number, months?: number) => string} */
export function later(date, days, months = 0) {
  const [year, month, ofMonth] = date.split("-").map(Number);
  return new Date(Date.UTC(year, month - 1 + months, ofMonth + days)).toISOString().slice(0, 10);
}

/**
 * When a date begins. That is searched for, since a change of clocks can take midnight away.
 * @type {(date: string, timeZone: string) => number}
 */
export function startOf(date, timeZone) {
  let [before, after] = [-1, 1].map((sign) => Date.parse(date) / 1000 + sign * DAY);
  while (after - before > 1) {
    const middle = Math.floor((before + after) / 2);
    [before, after] = dateOf(middle, timeZone) < date ? [middle, after] : [before, middle];
  }
  return after;
}

/** @type {(start: number, by: string, timeZone: string) => number} When a point of a series ends. */
export function endOf(start, by, timeZone) {
  if (by === "hour") return start + 3600;
  return startOf(later(dateOf(start, timeZone), { day: 1, week: 7 }[by] ?? 0, by === "month" ? 1 : 0), timeZone);
}

/** @type {Record<string, number>} */
const UNITS = { ms: 0.001, s: 1, m: 60, h: 3600, d: DAY, w: 7 * DAY, mo: 30.44 * DAY, y: 365.25 * DAY };

/** @type {(duration: string) => number} Of a duration such as `1h 30m` or `day`. */
export const seconds = (duration) => [...duration.matchAll(/(\d*)\s*([a-z]+)/g)].reduce((sum, [, number, unit]) => sum + Number(number || 1) * (UNITS[unit.slice(0, 2)] ?? UNITS[unit[0]] ?? 0), 0);
