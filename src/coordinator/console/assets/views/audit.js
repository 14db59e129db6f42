// What operators have decided, and what that overwrote.

import { get } from "../api.js";
import { html, show } from "../dom.js";
import { counted, moment, sentence } from "../format.js";
import { card, code, notice, pager, xidLink } from "../parts.js";
import { rowTables } from "./rows.js";

/** Entries hold rows, so a page of them can be large. */
const PAGE = 20;

/** @param {AuditEntry[]} entries */
export function auditEntries(entries) {
  if (entries.length === 0) return html("p", { class: "quiet" }, "Nothing has been repaired or set.");
  return entries.map(({ id, at_ms, xid, action, outcome, by, reason, detail, row_count, abridged, rows }) =>
    html(
      "article",
      { "data-key": id },
      html("p", {}, html("span", { class: "badge" }, action), " ", xid && xidLink(xid), ` at ${moment(at_ms)}`),
      outcome !== "applied" && notice("warn", "The database has not confirmed this."),
      html("blockquote", {}, html("div", {}, xid ? reason : detail), html("small", {}, by)),
      xid && detail && html("p", { class: "quiet" }, sentence(detail)),
      row_count > 0 &&
        html(
          "details",
          {},
          html("summary", {}, `${counted(row_count, "row")}, as found then`),
          rowTables(rows),
          html(
            "p",
            { class: "quiet" },
            abridged && "These are not all. ",
            "For the exact values, run ",
            code(`rowback tx audit ${xid}`),
          ),
        ),
    ),
  );
}

/**
 * @param {URLSearchParams} query
 * @returns {View}
 */
export function auditView(query) {
  const [element, after] = [html("div"), query.get("after")];
  async function refresh() {
    const { entries, next } = await get("audit", { after, limit: PAGE });
    const list = card("Repairs and settings", auditEntries(entries), pager("#/audit", { after }, next));
    show(element, html("h1", {}, "Audit"), list);
  }
  return { title: "Audit", element, refresh };
}
