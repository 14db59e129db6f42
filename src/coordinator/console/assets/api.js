// The coordinator's HTTP API. Addresses are relative, so the console also works under a reverse proxy's prefix.

import { address } from "./format.js";
import { askForToken, token } from "./token.js";

/** Longer than a standby holds a request while nobody leads. */
const POLL_WITHIN_MS = 7_000;
/** Longer than the coordinator waits for a rollback, or for a proxy to read a conflict. */
const ACT_WITHIN_MS = 70_000;

export class Refusal extends Error {
  /**
   * @param {string} code The API's word for it; `no_answer` too if none came.
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/**
 * @param {unknown} error
 * @param {string[]} codes
 */
export function isRefusal(error, ...codes) {
  return error instanceof Refusal && codes.includes(error.code);
}

/**
 * @param {string} method
 * @param {string} path
 * @param {number} withinMs
 * @param {object} [body]
 * @returns {Promise<unknown>}
 */
async function send(method, path, withinMs, body) {
  for (;;) {
    const [sent, headers] = [token(), new Headers()];
    if (sent) headers.set("Authorization", `Bearer ${sent}`);
    if (body) headers.set("Content-Type", "application/json");
    const signal = AbortSignal.timeout(withinMs);
    const response = await fetch(`v1/${path}`, {
      method,
      headers,
      signal,
      cache: "no-store",
      body: JSON.stringify(body),
    }).catch(() => null);
    if (!response) throw new Refusal("no_answer", signal.aborted ? "no answer came in time" : "the connection failed");
    const answer = await response.json().catch(() => null);
    if (response.ok && answer) return answer;
    const { code = "no_answer", message = `the answer, with status ${response.status}, is not the coordinator's` } =
      answer?.error ?? {};
    if (code !== "unauthorized" && !(code === "forbidden" && sent)) throw new Refusal(code, message);
    await askForToken(sent);
  }
}

/**
 * @template {keyof Routes} Route
 * @param {Route} route
 * @param {Query} query
 */
export function get(route, query = {}) {
  return /** @type {Promise<Routes[Route]>} */ (send("GET", address(route, query), POLL_WITHIN_MS));
}

/** @param {string} xid */
export function getTransaction(xid) {
  return /** @type {Promise<Transaction>} */ (send("GET", `transactions/${encodeURIComponent(xid)}`, ACT_WITHIN_MS));
}

/**
 * @param {string} xid
 * @param {"rollback" | "retry" | "resolve" | "abandon"} verb
 * @param {object} body
 */
export function act(xid, verb, body = {}) {
  const path = `transactions/${encodeURIComponent(xid)}/${verb}`;
  return /** @type {Promise<Outcome>} */ (send("POST", path, ACT_WITHIN_MS, body));
}

/** @param {string} gid */
export function getFlow(gid) {
  return /** @type {Promise<Flow>} */ (send("GET", `flows/${encodeURIComponent(gid)}`, POLL_WITHIN_MS));
}

/**
 * @param {string} gid
 * @param {"retry" | "abandon"} verb
 * @param {object} body
 */
export function actOnFlow(gid, verb, body = {}) {
  return /** @type {Promise<Flow>} */ (send("POST", `flows/${encodeURIComponent(gid)}/${verb}`, ACT_WITHIN_MS, body));
}

/**
 * @param {Mode | "default"} mode
 * @param {string} [table]
 */
export function setLockMode(mode, table) {
  return /** @type {Promise<LockModes>} */ (send("PUT", "lock-mode", ACT_WITHIN_MS, { mode, table }));
}

/**
 * @param {string} table
 * @param {Partial<TableSetting>} change
 */
export function setTable(table, change) {
  const path = `tables/${encodeURIComponent(table)}`;
  return /** @type {Promise<TableSettings>} */ (send("PUT", path, ACT_WITHIN_MS, change));
}

/**
 * Numbers the calls of `load`, and shows only the answer to the latest.
 * @template T
 * @param {() => Promise<T>} load
 * @param {(answer: T) => void} render
 */
export function latest(load, render) {
  let calls = 0;
  return async () => {
    const call = ++calls;
    const answer = await load();
    if (call === calls) render(answer);
  };
}
