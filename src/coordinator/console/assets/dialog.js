// Asks before anything is changed.

import { html } from "./dom.js";

/**
 * @typedef {object} Question
 * @property {string} title
 * @property {Child} effect What will happen.
 * @property {string} verb The label of the button that goes ahead.
 * @property {string} [reason] If given, a reason is needed, and this is its first draft.
 * @property {string} [keptIn] Where the reason goes.
 */

/**
 * @param {Question} question
 * @returns {Promise<{reason: string} | null>} Null if the operator backs out.
 */
export function confirm({ title, effect, verb, reason, keptIn = "the audit" }) {
  const dialog = html("dialog", { "aria-labelledby": "question" });
  const leave = () => dialog.close();
  const input = html("input", { required: true, pattern: ".*\\S.*", maxlength: 300, value: reason, autofocus: true });
  const cancel = html("button", { type: "button", autofocus: reason === undefined, onclick: leave }, "Cancel");
  const form = html(
    "form",
    { method: "dialog" },
    html("h2", { id: "question" }, title),
    html("p", {}, effect),
    reason !== undefined && html("label", {}, `Reason, for ${keptIn}`, input),
    html("div", { class: "actions" }, cancel, html("button", { class: "danger", value: "yes" }, verb)),
  );
  dialog.append(form);
  document.body.append(dialog);
  dialog.showModal();
  // After Back, the question would stand over a page that it is not about.
  addEventListener("hashchange", leave);
  return new Promise((resolve) => {
    dialog.onclose = () => {
      removeEventListener("hashchange", leave);
      dialog.remove();
      resolve(dialog.returnValue === "yes" ? { reason: input.value.trim() } : null);
    };
  });
}
