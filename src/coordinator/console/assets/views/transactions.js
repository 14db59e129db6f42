// The list of global transactions, with search.

import { get, latest } from "../api.js";
import { html, show } from "../dom.js";
import { address, isXid, sentence } from "../format.js";
import { STATUS_NAMES, card, notice, pager, transactionTable, xidLink } from "../parts.js";

const PATH = "#/transactions";
const TYPING_PAUSE_MS = 200;
/** Anything shorter is at most the start of an xid, as errors give it. */
const WHOLE_XID = 40;

/**
 * @param {URLSearchParams} query
 * @returns {View}
 */
export function transactionsView(query) {
  const search = html("input", {
    type: "search",
    value: query.get("q") ?? "",
    placeholder: "Part of an xid or a name",
  });
  const options = [["", "unfinished"], ...Object.entries(STATUS_NAMES)];
  const status = html(
    "select",
    {},
    options.map(([value, name]) => html("option", { value, selected: value === query.get("status") }, name)),
  );
  const form = html(
    "form",
    { class: "fields", role: "search" },
    html("label", { class: "wide" }, "Search", search),
    html("label", {}, "Status", status),
  );
  const results = html("div");

  let after = query.get("after");
  const asked = () => ({ q: search.value.trim(), status: status.value, after });
  const refresh = latest(
    () => get("transactions", asked()),
    ({ transactions, next }) => {
      const { q } = asked();
      const empty = next ? "None on this page; there are more to search." : "No such global transaction.";
      const direct = transactions.length === 0 && q.length >= WHOLE_XID && isXid(q);
      show(
        results,
        card(
          "Oldest first",
          transactionTable(transactions, empty),
          direct && html("p", {}, "It may have another status. Open ", xidLink(q)),
          pager(PATH, asked(), next),
        ),
      );
    },
  );

  let timer = 0;
  form.onsubmit = (event) => event.preventDefault();
  form.oninput = () => {
    after = null;
    history.replaceState(null, "", address(PATH, asked()));
    clearTimeout(timer);
    timer = setTimeout(
      () => refresh().catch((error) => show(results, notice("bad", sentence(error)))),
      TYPING_PAUSE_MS,
    );
  };
  return { title: "Transactions", element: html("div", {}, html("h1", {}, "Transactions"), form, results), refresh };
}
