// Waits, global locks and the lock mode.

import { get } from "../api.js";
import { html, show } from "../dom.js";
import { duration } from "../format.js";
import { card, code, pager, table, waitsCard, xidLink } from "../parts.js";
import { modeSwitch } from "./mode.js";

/**
 * @param {URLSearchParams} query
 * @returns {View}
 */
export function locksView(query) {
  const [lists, mode, after] = [html("div"), modeSwitch(), query.get("after")];
  async function refresh() {
    const [{ waits }, { locks, next }] = await Promise.all([get("waits"), get("locks", { after }), mode.refresh()]);
    const rows = locks.map((lock) => ({
      key: `${lock.holder} ${lock.table} ${lock.key}`,
      cells: [
        lock.table,
        code(lock.key),
        lock.shared ? "shared" : "exclusive",
        xidLink(lock.holder),
        html("time", {}, duration(lock.age_ms)),
        lock.waiter_count,
      ],
    }));
    const held = table(["Table", "Key", "Kind", "Holder", "Age", "Waiters"], rows, "No global lock is held.");
    show(lists, waitsCard(waits), card("Global locks", held, pager("#/locks", { after }, next)));
  }
  return { title: "Locks", element: html("div", {}, html("h1", {}, "Locks"), mode.element, lists), refresh };
}
