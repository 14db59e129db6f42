// The settings of tables.

import { get, latest, setTable } from "../api.js";
import { confirm } from "../dialog.js";
import { html, show } from "../dom.js";
import { card, failure, notice, table } from "../parts.js";

/** @type {TableSetting} */
const DEFAULTS = { undo: "default", allow_triggers: false, require_xid: false };

/** @type {{label: string, effect: string, change: Partial<TableSetting>}[]} */
const CHANGES = [
  {
    label: "Undo off",
    effect: "Its writes commit with their local transaction, take no global lock and are never undone.",
    change: { undo: "off" },
  },
  { label: "Undo on", effect: "Its writes take global locks and are undone.", change: { undo: "on" } },
  {
    label: "Undo by default",
    effect: "Its writes are undone, unless it is one of Hibernate's id tables.",
    change: { undo: "default" },
  },
  {
    label: "Allow triggers",
    effect: "Its writes and their undo may fire its triggers. What those write is not undone.",
    change: { allow_triggers: true },
  },
  {
    label: "Refuse triggers",
    effect: "A write that would fire a trigger is refused, unless a proxy's flag allows it.",
    change: { allow_triggers: false },
  },
  { label: "Require an xid", effect: "A write without an xid is refused.", change: { require_xid: true } },
  {
    label: "Require no xid",
    effect: "A write without an xid passes, unless a proxy's flag refuses it.",
    change: { require_xid: false },
  },
];
const RESET = { label: "Reset to defaults", effect: "It will have no settings of its own.", change: DEFAULTS };

/** @returns {View} */
export function tablesView() {
  const present = html("div");
  const outcome = html("div", { role: "status" });
  const refresh = latest(() => get("tables"), render);

  /**
   * @param {string} name
   * @param {typeof CHANGES[number]} choice
   */
  async function apply(name, { label, effect, change }) {
    if (!(await confirm({ title: `Change the settings of ${name}?`, effect, verb: label }))) return;
    try {
      render(await setTable(name, change));
      show(outcome);
    } catch (error) {
      show(outcome, failure(error));
    }
  }

  /** @param {TableSettings} settings */
  function render({ tables, lagging, outdated, warnings }) {
    const rows = Object.entries(tables).map(([name, { undo, allow_triggers, require_xid }]) => ({
      key: name,
      cells: [
        name,
        undo,
        allow_triggers ? "yes" : "no",
        require_xid ? "yes" : "no",
        html("button", { class: "link", onclick: () => apply(name, RESET) }, "Reset"),
      ],
    }));
    show(
      present,
      Object.values(warnings).map((warning) => notice("warn", `${warning}.`)),
      lagging.length > 0 && notice("warn", `Not applied yet by ${lagging.join(", ")}.`),
      outdated.length > 0 && notice("warn", `Ignored by ${outdated.join(", ")}, until they are upgraded.`),
      table(["Table", "Undo", "Triggers allowed", "Xid required", "Change"], rows, "No table has settings of its own."),
    );
  }

  const name = html("input", { required: true, pattern: ".+\\..+", placeholder: "schema.table" });
  const choices = html(
    "select",
    {},
    CHANGES.map(({ label }) => html("option", {}, label)),
  );
  const form = html(
    "form",
    { class: "fields" },
    html("label", {}, "Table name", name),
    html("label", {}, "New setting", choices),
    html("button", {}, "Set"),
  );
  form.onsubmit = (event) => {
    event.preventDefault();
    const choice = CHANGES[choices.selectedIndex];
    if (choice) apply(name.value.trim(), choice);
  };
  const element = html("div", {}, html("h1", {}, "Tables"), card("Settings", present, form, outcome));
  return { title: "Tables", element, refresh };
}
