// Calls to the edge. The token lives in this tab alone, and goes only into a header.

const KEY = "token";

export const token = {
  get: () => sessionStorage.getItem(KEY),
  /** @param {string | null} value */
  set: (value) => (value === null ? sessionStorage.removeItem(KEY) : sessionStorage.setItem(KEY, value)),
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
  const response = await fetch(`api/v1/${path}`, { method, headers, body }).catch(() => {
    throw new Error("The edge does not answer.");
  });
  if (response.status === 401) dispatchEvent(new Event("refused"));
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    throw new Error(problem.error ?? `The edge answered with status ${response.status}.`);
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
