// The lock-mode switch.

import { get, latest, setLockMode } from "../api.js";
import { confirm } from "../dialog.js";
import { html, show } from "../dom.js";
import { card, failure, notice, table } from "../parts.js";

/** @type {Record<Mode, string>} */
const EFFECTS = {
  off: "Global transactions take no locks. They can overwrite each other, which blocks their rollbacks.",
  on: "Global transactions wait for each other's rows. Plain writes pass.",
  strict: "Plain writes through a proxy wait for locked rows too, and fail while the coordinator is unreachable.",
};
const MODES = /** @type {Mode[]} */ (Object.keys(EFFECTS));

export function modeSwitch() {
  const [present, outcome] = [html("div"), html("div", { role: "status" })];
  const refresh = latest(() => get("lock-mode"), render);

  /**
   * @param {Mode | "default"} mode
   * @param {string} [name] A table's.
   */
  async function change(mode, name) {
    const question =
      mode === "default"
        ? { title: `Drop the exception for ${name}?`, effect: "It will follow the general mode.", verb: "Drop" }
        : {
            title: `Set the lock mode${name ? ` of ${name}` : ""} to ${mode}?`,
            effect: EFFECTS[mode],
            verb: `Set to ${mode}`,
          };
    if (!(await confirm(question))) return;
    try {
      render(await setLockMode(mode, name));
      show(outcome);
    } catch (error) {
      show(outcome, failure(error));
    }
  }

  /** @param {LockModes} modes */
  function render({ mode, tables, lagging }) {
    const buttons = MODES.map((choice) =>
      html(
        "button",
        { "aria-pressed": String(choice === mode), onclick: () => choice === mode || change(choice) },
        choice,
      ),
    );
    const exceptions = Object.entries(tables).map(([name, own]) => ({
      key: name,
      cells: [name, own, html("button", { class: "link", onclick: () => change("default", name) }, "Drop exception")],
    }));
    show(
      present,
      html(
        "p",
        { class: "fields" },
        html("span", { class: "switch", role: "group", "aria-label": "Mode" }, buttons),
        EFFECTS[mode],
      ),
      lagging.length > 0 && notice("warn", `Not applied yet by ${lagging.join(", ")}.`),
      exceptions.length > 0 && table(["Table", "Its own mode", "Change"], exceptions, ""),
    );
  }

  const name = html("input", { required: true, pattern: ".+\\..+", placeholder: "schema.table" });
  const choice = html(
    "select",
    {},
    MODES.map((mode) => html("option", { selected: mode === "strict" }, mode)),
  );
  const form = html(
    "form",
    { class: "fields" },
    html("label", {}, "Table", name),
    html("label", {}, "Its mode", choice),
    html("button", {}, "Set"),
  );
  form.onsubmit = (event) => {
    event.preventDefault();
    change(/** @type {Mode} */ (choice.value), name.value.trim());
  };
  const add = html("details", {}, html("summary", {}, "Give a table a mode of its own"), form);
  return { element: card("Lock mode", present, add, outcome), refresh };
}
