// Rows with their before, after and current values.

import { html } from "../dom.js";
import { code } from "../parts.js";

/** @type {[Side, string][]} */
const SIDES = [
  ["before", "Before the branch"],
  ["after", "After the branch"],
  ["current", "Current"],
];

/**
 * @param {ConflictRow} row
 * @param {ConflictRow["columns"][number]} column
 * @param {Side} side
 */
function cell(row, column, side) {
  const value = column[side];
  const noRow = row.exists[side] === null ? "unreadable" : !row.exists[side] && "no row";
  const absent = noRow || (value === null ? "NULL" : value === "" && "empty");
  return html("td", { class: side }, absent ? html("i", {}, absent) : code(value));
}

/** @param {ConflictRow[]} rows */
export function rowTables(rows) {
  return rows.map((row) => {
    const head = html(
      "tr",
      {},
      ["Column", ...SIDES.map(([, name]) => name)].map((name) => html("th", { scope: "col" }, name)),
    );
    const body = row.columns.map((column) =>
      html(
        "tr",
        { class: column.differs && "differs" },
        html("th", { scope: "row" }, html("bdi", {}, column.name), column.differs && html("small", {}, " differs")),
        SIDES.map(([side]) => cell(row, column, side)),
      ),
    );
    const caption = html(
      "caption",
      {},
      html("b", {}, row.table),
      " ",
      code(row.key),
      " ",
      html("span", {}, row.problem),
    );
    return html("table", { class: "row" }, caption, html("thead", {}, head), html("tbody", {}, body));
  });
}
