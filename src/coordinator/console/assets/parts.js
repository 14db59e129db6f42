// The pieces that several pages share.

import { isRefusal } from "./api.js";
import { html } from "./dom.js";
import { address, duration, isXid, sentence } from "./format.js";

/**
 * @param {string} title
 * @param {Child[]} children
 */
export function card(title, ...children) {
  return html("section", { class: "card", "aria-label": title, "data-key": title }, html("h2", {}, title), children);
}

/**
 * @param {string[]} headings
 * @param {{key: string, cells: Child[]}[]} rows
 * @param {string} empty What to say if there is no row.
 */
export function table(headings, rows, empty) {
  if (rows.length === 0) return html("p", { class: "quiet" }, empty);
  const head = html(
    "tr",
    {},
    headings.map((heading) => html("th", { scope: "col" }, heading)),
  );
  const body = rows.map(({ key, cells }) =>
    html(
      "tr",
      { "data-key": key },
      cells.map((cell) => html("td", {}, cell)),
    ),
  );
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, head), html("tbody", {}, body)));
}

/** @param {Child} text */
export function code(text) {
  return html("code", {}, text);
}

/**
 * An entry of a `dl`, if it has a value.
 * @param {string} name
 * @param {Child} value
 */
export function fact(name, value) {
  return value && html("div", { "data-key": name }, html("dt", {}, name), html("dd", {}, value));
}

/**
 * @param {string} label
 * @param {string} hint
 * @param {() => void} onclick
 * @param {boolean} disabled
 */
export function choice(label, hint, onclick, disabled) {
  return html("div", { "data-key": label }, html("button", { onclick, disabled }, label), html("small", {}, hint));
}

/** @param {string} xid Or `plain write`, which has no page. */
export function xidLink(xid) {
  return isXid(xid) ? html("a", { class: "xid", href: `#/transactions/${xid}`, title: xid }, xid) : xid;
}

/** @type {Record<Status, string>} */
export const STATUS_NAMES = {
  active: "active",
  blocked: "blocked",
  rolling_back: "rolling back",
  unknown: "in doubt",
  committed: "committed",
  rolled_back: "rolled back",
};

/** @param {Status} status */
export function badge(status) {
  return html("span", { class: `badge ${status}` }, STATUS_NAMES[status]);
}

/**
 * @param {"good" | "warn" | "bad"} tone
 * @param {Child[]} children
 */
export function notice(tone, ...children) {
  return html("p", { class: `notice ${tone}` }, children);
}

/** @param {unknown} error Why a change failed. */
export function failure(error) {
  const unsure = isRefusal(error, "no_answer") && " It may have taken effect: look before you try again.";
  return notice("bad", sentence(error), unsure);
}

/**
 * @param {string} path
 * @param {Query} query Its `after` is the present page's.
 * @param {string | null} next
 */
export function pager(path, query, next) {
  /** @type {(label: string, after: string | null) => HTMLElement} */
  const link = (label, after) => html("a", { href: address(path, { ...query, after }), "data-key": label }, label);
  return html("p", { class: "pager" }, !!query.after && link("First page", null), next && link("Next page", next));
}

/**
 * @param {Transaction[]} transactions
 * @param {string} empty
 */
export function transactionTable(transactions, empty) {
  const rows = transactions.map(({ xid, name, status, age_ms, branch_count, problem }) => ({
    key: xid,
    cells: [xidLink(xid), name, badge(status), html("time", {}, duration(age_ms)), branch_count, problem],
  }));
  return table(["Xid", "Name", "Status", "Age", "Branches", "Problem"], rows, empty);
}

/** @type {Record<FlowKind, string>} */
export const KIND_NAMES = { tcc: "TCC", saga: "Saga", msg: "Message" };

/** @param {Flow} flow */
export function flowBadge({ status }) {
  return html("span", { class: `badge ${status}` }, status === "succeed" ? "succeeded" : status);
}

/**
 * @param {Flow[]} flows
 * @param {string} empty
 */
export function flowTable(flows, empty) {
  const rows = flows.map((flow) => ({
    key: flow.gid,
    cells: [
      html("a", { class: "xid", href: `#/flows/${flow.gid}`, title: flow.gid }, flow.gid),
      KIND_NAMES[flow.kind],
      flowBadge(flow),
      html("time", {}, duration(flow.age_ms)),
      flow.step_count,
      flow.problem ?? flow.reason,
    ],
  }));
  return table(["Gid", "Kind", "Status", "Age", "Steps", "Why"], rows, empty);
}

/** @param {Wait[]} waits */
export function waitsCard(waits) {
  const waiters = new Set(waits.map((wait) => wait.waiter).filter(isXid));
  /** @param {string} xid */
  const holder = (xid) => html("div", {}, xidLink(xid), waiters.has(xid) && html("small", {}, " waits too"));
  const rows = waits.map((wait) => ({
    key: `${wait.waiter} ${wait.table} ${wait.key}`,
    cells: [xidLink(wait.waiter), wait.holders.map(holder), wait.table, code(wait.key), duration(wait.waited_ms)],
  }));
  return card(
    "Who waits for whom",
    table(["Waiter", "Waits for", "Table", "Key", "Waited"], rows, "Nobody is waiting."),
  );
}
