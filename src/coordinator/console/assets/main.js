// Picks the page that the address names, keeps it fresh, and says when the coordinator does not answer.

import { get, isRefusal } from "./api.js";
import { find, html, show } from "./dom.js";
import { isGid, isXid, moment, sentence } from "./format.js";
import { record, samples } from "./history.js";
import { notice } from "./parts.js";
import { signOut, token } from "./token.js";
import { auditView } from "./views/audit.js";
import { flowView } from "./views/flow.js";
import { flowsView } from "./views/flows.js";
import { locksView } from "./views/locks.js";
import { overviewView } from "./views/overview.js";
import { proxiesView } from "./views/proxies.js";
import { tablesView } from "./views/tables.js";
import { transactionView } from "./views/transaction.js";
import { transactionsView } from "./views/transactions.js";

const POLL_MS = 1000;

/** @type {Map<string, (query: URLSearchParams) => View>} */
const PAGES = new Map([
  ["transactions", transactionsView],
  ["flows", flowsView],
  ["locks", locksView],
  ["tables", tablesView],
  ["proxies", proxiesView],
  ["audit", auditView],
]);

/** @type {View} */
let view;
/** @type {number | undefined} */
let silentSince;

const pause = () => new Promise((resolve) => setTimeout(resolve, POLL_MS));

/**
 * @param {string} name That of its list.
 * @param {string} id
 */
function viewOfOne(name, id) {
  if (name === "transactions" && isXid(id)) return transactionView(id);
  return name === "flows" && isGid(id) ? flowView(id) : null;
}

async function open() {
  const [path = "", search] = location.hash.split(/\?(.*)/);
  const [, name = "", id = ""] = path.split("/");
  const page = PAGES.get(name);
  const mine = (view = viewOfOne(name, id) ?? (page ?? overviewView)(new URLSearchParams(search)));
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#/${page ? name : ""}` ? "page" : null;
  }
  const problem = html("div", { role: "alert" });
  find("#page").replaceChildren(problem, mine.element);
  showTitle();
  while (view === mine) {
    try {
      if (!document.hidden) await mine.refresh();
      show(problem);
    } catch (error) {
      show(
        problem,
        !(silentSince && isOutage(error)) && notice("bad", "This page could not be read. ", sentence(error)),
      );
    }
    await pause();
  }
}

/** @param {unknown} error */
function isOutage(error) {
  return isRefusal(error, "no_answer", "unavailable");
}

function showTitle() {
  const blocked = samples.at(-1)?.stats.blocked;
  const alarm = silentSince ? "(unreachable) " : blocked ? `(${blocked} blocked) ` : "";
  document.title = `${alarm}${view.title} · rowback`;
}

async function watch() {
  for (;;) {
    try {
      record(await get("stats"));
      silentSince = undefined;
      show(find("#outage"));
    } catch (error) {
      silentSince ??= Date.now();
      const headline = isOutage(error) ? "The coordinator is unreachable. " : "The coordinator refuses this console. ";
      const since = ` Nothing below has been updated since ${moment(silentSince)}. Trying again every second.`;
      show(find("#outage"), html("p", {}, html("b", {}, headline), sentence(error), since));
    }
    const blocked = samples.at(-1)?.stats.blocked;
    document.body.classList.toggle("silent", !!silentSince);
    show(
      find("#state"),
      !!blocked && html("a", { class: "badge blocked", href: "#/transactions?status=blocked" }, `${blocked} blocked`),
      html("span", { class: "pulse" }, silentSince ? "No answer" : "Live"),
      token() && html("button", { onclick: signOut }, "Sign out"),
    );
    showTitle();
    await pause();
  }
}

addEventListener("hashchange", () => {
  open();
  find("#page").focus({ preventScroll: true });
  scrollTo(0, 0);
});
open();
watch();
