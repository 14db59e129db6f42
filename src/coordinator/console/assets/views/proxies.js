// The proxies that are linked to the coordinator.

import { get } from "../api.js";
import { html, show } from "../dom.js";
import { moment } from "../format.js";
import { card, code, table } from "../parts.js";

const NONE = "No proxy is connected, so nothing can be written under an xid, or rolled back.";

/** @returns {View} */
export function proxiesView() {
  const element = html("div");
  async function refresh() {
    const rows = (await get("proxies")).proxies.map(({ name, database, linked_at_ms }) => ({
      key: name,
      cells: [name, code(database), moment(linked_at_ms)],
    }));
    show(element, html("h1", {}, "Proxies"), card("Connected", table(["Proxy", "Database", "Since"], rows, NONE)));
  }
  return { title: "Proxies", element, refresh };
}
