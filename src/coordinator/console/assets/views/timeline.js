// A transaction's branches along its life.

import { html, svg } from "../dom.js";
import { counted, duration } from "../format.js";
import { code, table } from "../parts.js";

/**
 * @param {Transaction} transaction
 * @param {Branch} branch
 * @returns {[state: string, colour: string]}
 */
function state({ conflict, reason, status }, { branch_id, finished, mode }) {
  if (conflict?.branch_id === branch_id) return ["blocked", "red"];
  if (finished) return reason ? ["finished", "amber"] : ["committed", "green"];
  if (status === "committed") return [mode === "xa" ? "to be committed" : "to be cleaned up", "green"];
  return [reason ? "to be undone" : "undecided", "blue"];
}

/**
 * Each bar runs from the branch before to this one's local commit.
 * @param {Transaction} transaction
 */
export function timeline(transaction) {
  const { branches, branch_count, begun_at_ms } = transaction;
  const times = branches.map((branch) => Math.max(0, branch.registered_at_ms - begun_at_ms));
  const span = Math.max(1, ...times);
  /** @param {number} ms */
  const x = (ms) => `${2 + (96 * ms) / span}%`;
  const rows = branches.map((branch, place) => {
    const [[name, colour], from, to] = [state(transaction, branch), times[place - 1] ?? 0, times[place] ?? 0];
    const bar = svg(
      "svg",
      { class: `bar ${colour}`, "aria-hidden": "true" },
      svg("line", { class: "track", x1: x(0), x2: x(span), y1: 8, y2: 8 }),
      svg("line", { x1: x(from), x2: x(to), y1: 8, y2: 8 }),
      svg("circle", { cx: x(to), cy: 8, r: 5 }),
    );
    const database = html("span", { title: branch.database }, code(branch.database.slice(0, 8)));
    const after = html("time", {}, duration(to));
    const mode = branch.why === "mode" ? branch.mode : `${branch.mode}: ${branch.why.replace("_", " ")}`;
    return { key: String(place), cells: [place + 1, branch.tables.join(", "), database, name, mode, after, bar] };
  });
  const hidden = branch_count - branches.length;
  return [
    table(["#", "Tables", "Database", "State", "Mode", "After", "Timeline"], rows, "It has no branch."),
    hidden > 0 && html("p", { class: "quiet" }, `${counted(hidden, "more branch is", "more branches are")} not shown.`),
  ];
}
