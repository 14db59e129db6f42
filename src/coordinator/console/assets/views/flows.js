// The lists of unfinished and of finished flows.

import { get } from "../api.js";
import { html, show } from "../dom.js";
import { address } from "../format.js";
import { card, flowTable, pager } from "../parts.js";

const PATH = "#/flows";

/**
 * @param {URLSearchParams} query
 * @returns {View}
 */
export function flowsView(query) {
  const asked = { finished: query.get("finished") === "true" ? "true" : null, after: query.get("after") };
  /** @type {(label: string, finished: string | null) => HTMLElement} */
  const tab = (label, finished) =>
    html(
      "button",
      {
        "aria-pressed": String(finished === asked.finished),
        onclick: () => (location.hash = address(PATH, { finished })),
      },
      label,
    );
  const tabs = html("div", { class: "switch" }, tab("Unfinished", null), tab("Finished", "true"));
  const results = html("div");

  async function refresh() {
    const { flows, next } = await get("flows", asked);
    const empty = asked.finished ? "No finished flow is on record." : "No flow is unfinished.";
    show(results, card("By gid", flowTable(flows, empty), pager(PATH, asked, next)));
  }
  const element = html("div", {}, html("h1", {}, "Flows"), html("div", { class: "fields" }, tabs), results);
  return { title: "Flows", element, refresh };
}
