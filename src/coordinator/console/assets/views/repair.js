// What an operator can do about a transaction.

import { act, isRefusal } from "../api.js";
import { confirm } from "../dialog.js";
import { html, show } from "../dom.js";
import { counted, moment, sentence } from "../format.js";
import { STATUS_NAMES, card, choice, failure, notice } from "../parts.js";
import { rowTables } from "./rows.js";

const STALE = "Nothing was done: the rows changed after they were shown. Look at the new values, and decide again.";
/** @type {Partial<Record<Status, string>>} */
const UNFINISHED = {
  blocked: "That is done, and an older branch is blocked in turn.",
  rolling_back: "The rollback has yet to finish. The coordinator keeps trying.",
};

export class Repair {
  #busy = false;
  /** Kept after a refusal, so that it need not be typed again. */
  #reason = "";

  /**
   * @param {string} xid
   * @param {HTMLElement} outcome Where to say what came of an action.
   * @param {() => Promise<void>} read Reads the transaction again, and renders it.
   * @param {() => void} render
   */
  constructor(xid, outcome, read, render) {
    this.xid = xid;
    this.outcome = outcome;
    this.read = read;
    this.render = render;
  }

  /**
   * @param {Transaction} transaction
   * @param {number} readAt
   */
  card({ status, finished, problem, conflict, conflict_error }, readAt) {
    if (finished || status === "unknown" || (status === "committed" && !problem)) return null;
    const rollBack = this.#choice("Roll back", "Undo its writes, and free its locks.", () => this.#rollBack());
    if (status === "active") return card("Actions", html("div", { class: "choices" }, rollBack));

    const retry = this.#choice("Retry", "Try again, once the cause is gone.", () =>
      this.#run(() => act(this.xid, "retry")),
    );
    const choices = html(
      "div",
      { class: "choices", "data-key": "choices" },
      status !== "committed" && retry,
      conflict &&
        this.#choice("Keep current", "Leave these rows as they are, and undo the rest.", () => this.#keep(conflict)),
      conflict?.can_force &&
        this.#choice("Force before", "Overwrite these rows with their before values.", () => this.#force(conflict)),
      this.#choice("Abandon", "Give up on a database that is gone for good.", () =>
        this.#abandon(conflict_error ?? problem),
      ),
    );
    if (status !== "blocked") return card("Actions", choices);
    const unread = notice("warn", "The rows cannot be shown. ", conflict_error && sentence(conflict_error));
    return card("Repair", conflict ? this.#conflict(conflict, readAt) : unread, choices);
  }

  /**
   * @param {Conflict} conflict
   * @param {number} readAt
   */
  #conflict({ reason, rows, row_count, can_force }, readAt) {
    const again = () => this.read().catch((error) => show(this.outcome, notice("bad", sentence(error))));
    const cut = `Only ${rows.length} of ${counted(row_count, "row")} are shown. A decision applies to all of them.`;
    return [
      html(
        "p",
        {},
        "The rollback is blocked: ",
        reason,
        ".",
        !can_force && " It cannot be forced: remove the cause and retry, or keep the rows.",
      ),
      rowTables(rows),
      row_count > rows.length && notice("warn", cut),
      html(
        "p",
        { class: "quiet" },
        `As read at ${moment(readAt)}. `,
        html("button", { class: "link", onclick: again }, "Read again"),
      ),
    ];
  }

  /**
   * @param {string} label
   * @param {string} hint
   * @param {() => void} onclick
   */
  #choice(label, hint, onclick) {
    return choice(label, hint, onclick, this.#busy);
  }

  async #rollBack() {
    const effect = "Its writes are undone. The application's next statement under this xid, or its commit, will fail.";
    if (await confirm({ title: "Roll back this transaction?", effect, verb: "Roll back" })) {
      await this.#run(() => act(this.xid, "rollback"));
    }
  }

  /** @param {Conflict} conflict */
  #keep({ fingerprint, row_count }) {
    const effect = row_count
      ? `What this transaction wrote to ${counted(row_count, "row")} is not undone. The rest of the rollback goes on.`
      : "What this branch wrote is not undone. The rest of the rollback goes on.";
    return this.#decide({ title: "Keep the current rows?", effect, verb: "Keep" }, (reason) =>
      act(this.xid, "resolve", { action: "keep", conflict: fingerprint, reason }),
    );
  }

  /** @param {Conflict} conflict */
  #force({ fingerprint, row_count }) {
    const effect = `Somebody else's changes to ${counted(row_count, "row")} are overwritten, and recorded in the audit.`;
    return this.#decide({ title: "Force the before values?", effect, verb: "Force" }, (reason) =>
      act(this.xid, "resolve", { action: "force", conflict: fingerprint, reason }),
    );
  }

  /** @param {string | null} problem It names the database. */
  #abandon(problem) {
    const effect = [
      problem && `${sentence(problem)} `,
      "Its branches in that database are given up for ever, and the others are finished as usual. ",
      "Make sure that the database is gone, and not merely down.",
    ];
    return this.#decide({ title: "Abandon the database?", effect, verb: "Abandon" }, (reason) =>
      act(this.xid, "abandon", { reason }),
    );
  }

  /**
   * @param {import("../dialog.js").Question} question
   * @param {(reason: string) => Promise<Outcome>} request
   */
  async #decide(question, request) {
    const answer = await confirm({ ...question, reason: this.#reason });
    if (!answer) return;
    this.#reason = answer.reason;
    await this.#run(() => request(answer.reason));
  }

  /** @param {() => Promise<Outcome>} request */
  async #run(request) {
    this.#busy = true;
    this.render();
    show(this.outcome, notice("warn", "Waiting for the coordinator…"));
    const said = await request().then(
      ({ status }) =>
        UNFINISHED[status]
          ? notice("warn", UNFINISHED[status])
          : notice("good", `The transaction is ${STATUS_NAMES[status]}.`),
      (error) => (isRefusal(error, "stale") ? notice("warn", STALE) : failure(error)),
    );
    // If this fails too, the page's next refresh says so.
    await this.read().catch(() => {});
    this.#busy = false;
    this.render();
    show(this.outcome, said);
    this.outcome.focus();
  }
}
