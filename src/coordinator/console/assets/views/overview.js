// What needs an operator, and how the whole is doing.

import { get } from "../api.js";
import { chart } from "../chart.js";
import { html, show } from "../dom.js";
import { compact, duration } from "../format.js";
import { quantile, rate, samples } from "../history.js";
import { card, transactionTable, waitsCard } from "../parts.js";

/** Of each kind; the tiles lead to the rest. */
const SHOWN = 10;

/** @returns {View} */
export function overviewView() {
  const element = html("div");
  /** @param {Status} status */
  const list = async (status) => (await get("transactions", { status, limit: SHOWN })).transactions;
  async function refresh() {
    const [blocked, inDoubt, { waits }] = await Promise.all([list("blocked"), list("unknown"), get("waits")]);
    const stuck = [...blocked, ...inDoubt];
    show(
      element,
      html("h1", {}, "Overview"),
      tiles(samples.at(-1)?.stats ?? (await get("stats"))),
      stuck.length > 0 && card("Needs an operator", transactionTable(stuck, "")),
      html("div", { class: "charts", "data-key": "charts" }, charts()),
      waitsCard(waits.slice(0, SHOWN)),
      waits.length > SHOWN && html("a", { href: "#/locks" }, "More waits"),
    );
  }
  return { title: "Overview", element, refresh };
}

/** @param {Stats} stats */
function tiles(stats) {
  /** @type {(label: string, value: string, href: string, alarming?: boolean) => HTMLElement} */
  const tile = (label, value, href, alarming) =>
    html("a", { class: alarming ? "tile alarming" : "tile", href }, html("span", {}, label), " ", html("b", {}, value));
  return html(
    "div",
    { class: "tiles" },
    tile("Active", compact(stats.active), "#/transactions?status=active"),
    tile("Rolling back", compact(stats.rolling_back), "#/transactions?status=rolling_back"),
    tile("Blocked", compact(stats.blocked), "#/transactions?status=blocked", stats.blocked > 0),
    tile("In doubt", compact(stats.in_doubt), "#/transactions?status=unknown", stats.in_doubt > 0),
    tile("Oldest", stats.oldest_ms ? duration(stats.oldest_ms) : "–", "#/transactions"),
    tile("Undo backlog", compact(stats.undo_backlog), "#/transactions"),
    tile("Global locks", compact(stats.locks), "#/locks"),
    tile("Proxies", compact(stats.proxies), "#/proxies", stats.proxies === 0),
  );
}

function charts() {
  return [
    chart("Transactions per second", compact, [
      { name: "Committed", colour: "green", value: rate("committed") },
      { name: "Rolled back", colour: "amber", value: rate("rolled_back") },
      { name: "Timed out", colour: "red", value: rate("timed_out") },
    ]),
    chart("Time from begin to decision", duration, [
      { name: "Median", colour: "blue", value: quantile(0.5) },
      { name: "99th percentile", colour: "amber", value: quantile(0.99) },
    ]),
    chart("Lock contention", compact, [
      { name: "Waiting", colour: "blue", value: (sample) => sample.stats.waiters },
      { name: "Timeouts/s", colour: "amber", value: rate("lock_timeouts") },
      { name: "Deadlocks/s", colour: "red", value: rate("deadlocks") },
    ]),
  ];
}
