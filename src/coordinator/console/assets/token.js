// The operator's token. It stays in this tab's session storage: unlike a cookie, no other page can have it sent.

import { html } from "./dom.js";

const KEY = "rowback-token";

/** @type {Promise<void> | undefined} */
let asking;

export function token() {
  return sessionStorage.getItem(KEY);
}

export function signOut() {
  sessionStorage.removeItem(KEY);
  location.reload();
}

/**
 * Resolves once another token is stored. Requests that are refused together share one prompt.
 * @param {string | null} refused The token that the request carried.
 */
export async function askForToken(refused) {
  if (refused !== token()) return;
  asking ??= prompt(refused !== null).finally(() => (asking = undefined));
  await asking;
}

/**
 * @param {boolean} again
 * @returns {Promise<void>}
 */
function prompt(again) {
  const input = html("input", {
    type: "password",
    required: true,
    autocomplete: "off",
    pattern: "\\s*[!-~]+\\s*",
    title: "A token is one word of ASCII characters",
  });
  const form = html(
    "form",
    { method: "dialog" },
    html("h2", { id: "token-title" }, "Sign in"),
    html("p", {}, "This coordinator needs an operator's token. It is kept until you close this tab."),
    again && html("p", { class: "notice bad", role: "alert" }, "That is not an operator's token."),
    html("label", {}, "Operator token", input),
    html("div", { class: "actions" }, html("button", { class: "primary" }, "Sign in")),
  );
  const dialog = html("dialog", { "aria-labelledby": "token-title" }, form);
  document.body.append(dialog);
  dialog.showModal();
  // Nothing works without a token, so Escape does not dismiss it.
  dialog.onclose = () => dialog.isConnected && dialog.showModal();
  return new Promise((resolve) => {
    form.onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem(KEY, input.value.trim());
      dialog.close();
      dialog.remove();
      resolve();
    };
  });
}
