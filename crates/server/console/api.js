// Calls to the edge. The token lives in this tab alone, and goes only into a header.

const KEY = "token";
/** In milliseconds: when to say that an answer is late, and when to stop waiting for one that changes nothing. */
const LATE = 3000;
const LOST = 120_000;

/** The edge has refused a request because something has changed since the page saw it. */
export class Stale extends Error {}

let late = 0;
/** @param {number} change */
function countLate(change) {
  late += change;
  dispatchEvent(new CustomEvent("waiting", { detail: late > 0 }));
}

export const token = {
  get: () => sessionStorage.getItem(KEY),
  /** @param {string | null} value */
  set: (value) => (value === null ? sessionStorage.clear() : sessionStorage.setItem(KEY, value)),
};

/**
 * `path`, with those of the parameters that have a value.
 * @param {string} path
 * @param {Query} query
 */
export function withQuery(path, query) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== undefined && value !== "");
  const text = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
  return text ? `${path}?${text}` : path;
}

/**
 * @param {string} method
 * @param {string} path
 * @param {BodyInit} [body]
 */
async function request(method, path, body) {
  const headers = { Authorization: `Bearer ${token.get()}` };
  let isLate = false;
  const timer = setTimeout(() => {
    isLate = true;
    countLate(1);
  }, LATE);
  const response = await fetch(`api/v1/${path}`, { method, headers, body, signal: method === "GET" ? AbortSignal.timeout(LOST) : null }).catch(() => null);
  clearTimeout(timer);
  if (isLate) countLate(-1);
  if (!response) throw new Error(method === "GET" ? "The edge does not answer." : "The edge does not answer. It may have done this all the same.");
  if (response.status === 401) dispatchEvent(new Event("refused"));
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    throw new (response.status === 409 ? Stale : Error)(problem.error ?? `The edge answered with status ${response.status}.`);
  }
  return response;
}

/** @type {(path: string, query?: Query) => Promise<any>} */
export const get = async (path, query = {}) => (await request("GET", withQuery(path, query))).json();

/** @type {(method: string, path: string, body?: object) => Promise<any>} */
export const send = async (method, path, body) => (await request(method, path, body instanceof Blob ? body : JSON.stringify(body))).json();

/** @type {(path: string, query: Query) => Promise<Blob>} */
export const getFile = async (path, query) => (await request("GET", withQuery(path, query))).blob();

/** @type {() => Promise<CountedGroup[]>} */
export const getGroups = () => get("census");
