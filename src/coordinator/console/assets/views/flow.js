// One flow: its facts, its steps, and what an operator can do about it.

import { actOnFlow, getFlow, latest } from "../api.js";
import { confirm } from "../dialog.js";
import { html, show } from "../dom.js";
import { duration, moment } from "../format.js";
import { KIND_NAMES, card, choice, code, fact, failure, flowBadge, notice, table, xidLink } from "../parts.js";

/** @type {Record<FlowKind, string[]>} */
const CALLS = { tcc: ["Confirm", "Cancel"], saga: ["Action", "Compensate"], msg: ["Action"] };

/**
 * @param {string} gid
 * @returns {View}
 */
export function flowView(gid) {
  const [head, outcome, body] = [html("div"), html("div", { role: "status", tabindex: -1 }), html("div")];
  /** @type {Flow | undefined} */
  let flow;
  let busy = false;
  /** Kept after a refusal, so that it need not be typed again. */
  let reason = "";

  const refresh = latest(
    () => getFlow(gid),
    (answer) => {
      flow = answer;
      render();
    },
  );

  function render() {
    if (!flow) return;
    const choices = html(
      "div",
      { class: "choices" },
      choice("Retry", "Repeat its failed calls now.", retry, busy),
      choice("Abandon", "End it as failed, with no further call.", abandon, busy),
    );
    show(head, html("h1", {}, `${KIND_NAMES[flow.kind]} flow`, flowBadge(flow)), facts(flow));
    show(body, card("Steps", steps(flow)), flow.ended_at_ms === null && card("Actions", choices));
  }

  function retry() {
    return run(() => actOnFlow(gid, "retry"), "The retry was accepted. This page follows what comes of it.");
  }

  async function abandon() {
    const effect = [
      "None of the calls that are left is made, and what its steps have done stays done. ",
      flow?.xid && "Its global transaction is not rolled back by this. ",
      "Finish or undo the steps by hand.",
    ];
    const question = { title: "Abandon this flow?", effect, verb: "Abandon", reason, keptIn: "the log" };
    const answer = await confirm(question);
    if (!answer) return;
    reason = answer.reason;
    await run(() => actOnFlow(gid, "abandon", { reason }), "The flow is abandoned.");
  }

  /**
   * @param {() => Promise<Flow>} request
   * @param {string} done What to say if it is granted.
   */
  async function run(request, done) {
    busy = true;
    render();
    show(outcome, notice("warn", "Waiting for the coordinator…"));
    const said = await request().then(() => notice("good", done), failure);
    // If this fails too, the page's next refresh says so.
    await refresh().catch(() => {});
    busy = false;
    render();
    show(outcome, said);
    outcome.focus();
  }
  return { title: "Flow", element: html("div", {}, head, outcome, body), refresh };
}

/** @param {Flow} flow */
function facts({ gid, xid, begun_at_ms, ended_at_ms, age_ms, reason, problem }) {
  return html(
    "dl",
    {},
    fact("Gid", code(gid)),
    fact("Transaction", xid && xidLink(xid)),
    fact("Begun", moment(begun_at_ms)),
    fact(ended_at_ms === null ? "Age" : "Took", duration(age_ms)),
    fact("Reason", reason),
    fact("Problem", problem),
  );
}

/**
 * The URLs are an application's, so they are never links.
 * @param {Flow} flow
 */
function steps({ kind, steps }) {
  const rows = steps.map(({ branch_id, progress, forward, backward, attempts, problem }) => ({
    key: branch_id,
    cells: [
      code(branch_id),
      progress,
      ...[forward, backward].slice(0, CALLS[kind].length).map((url) => (url ? code(url) : "–")),
      problem && `Attempt ${attempts}: ${problem}`,
    ],
  }));
  return table(["Branch", "Progress", ...CALLS[kind], "Problem"], rows, "It has no steps.");
}
