// One global transaction: its facts, its repair, its branches, its flow and its audit.

import { get, getFlow, getTransaction, isRefusal, latest } from "../api.js";
import { html, show } from "../dom.js";
import { duration, moment } from "../format.js";
import { badge, card, code, fact, flowTable, notice } from "../parts.js";
import { auditEntries } from "./audit.js";
import { Repair } from "./repair.js";
import { timeline } from "./timeline.js";

/**
 * @param {string} xid
 * @returns {View}
 */
export function transactionView(xid) {
  const [head, outcome, body] = [html("div"), html("div", { role: "status", tabindex: -1 }), html("div")];
  /** @type {{transaction: Transaction, audit: Routes["audit"], flow: Flow | null, readAt: number} | undefined} */
  let shown;

  const read = latest(
    () => Promise.all([getTransaction(xid), get("audit", { xid }), flowOf(xid)]),
    ([transaction, audit, flow]) => {
      shown = { transaction, audit, flow, readAt: Date.now() };
      render();
    },
  );
  const repair = new Repair(xid, outcome, read, render);

  function render() {
    if (!shown) return;
    const { transaction, audit, flow, readAt } = shown;
    show(
      head,
      html("h1", {}, html("bdi", {}, transaction.name ?? "Transaction"), badge(transaction.status)),
      facts(transaction),
    );
    show(
      body,
      transaction.status === "unknown" && inDoubt(xid),
      repair.card(transaction, readAt),
      card("Branches", timeline(transaction)),
      flow && card("Flow", flowTable([flow], "")),
      audit.entries.length > 0 && card("Audit", auditEntries(audit.entries)),
    );
  }

  async function refresh() {
    // A conflict holds still, so that the values which an operator decides on are the ones that were read.
    if (shown?.transaction.conflict) {
      const [listed] = (await get("transactions", { status: "blocked", q: xid })).transactions.filter(
        (found) => found.xid === xid,
      );
      if (listed) {
        const flow = await flowOf(xid);
        shown.transaction.age_ms = listed.age_ms;
        shown.flow = flow;
        return render();
      }
    }
    await read();
  }
  return { title: "Transaction", element: html("div", {}, head, outcome, body), refresh };
}

/** @param {string} xid */
function flowOf(xid) {
  return getFlow(xid).catch((error) => (isRefusal(error, "unknown") ? null : Promise.reject(error)));
}

/** @param {Transaction} transaction */
function facts({ xid, begun_at_ms, finished, age_ms, timeout_ms, reason, problem, conflict }) {
  return html(
    "dl",
    {},
    fact("Xid", code(xid)),
    fact("Begun", moment(begun_at_ms)),
    fact(finished ? "Took" : "Age", duration(age_ms)),
    fact("Timeout", duration(timeout_ms)),
    fact("Rollback", reason),
    fact("Problem", !conflict && problem),
  );
}

/** @param {string} xid */
function inDoubt(xid) {
  return notice(
    "warn",
    "The coordinator cannot know how this ended. Find out from your application, then run ",
    code(`rowback tx settle ${xid} commit`),
    " or the same with ",
    code("rollback"),
  );
}
