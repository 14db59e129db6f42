// From a blocked rollback to its repair.

import assert from "node:assert/strict";
import { browserTest, press, region, screenshot, sees } from "./browser.js";
import {
  COORDINATOR,
  api,
  begin,
  blockedOrder,
  closing,
  direct,
  newItem,
  orders,
  setting,
  stateOf,
  stock,
  takeTwo,
} from "./deployment.js";

/** @typedef {import("./browser.js").Page} Page */

const DONE = "The transaction is rolled back.";

/**
 * @param {Page} page
 * @param {string} column
 */
async function values(page, column) {
  const row = region(page, "Repair")
    .getByRole("row")
    .filter({ has: page.getByRole("rowheader", { name: column }) });
  await row.waitFor();
  return row.getByRole("cell").allTextContents();
}

/**
 * @param {Page} page
 * @param {string} text
 */
async function tabTo(page, text) {
  await sees(page, text);
  for (let presses = 0; presses < 40; presses++) {
    await page.keyboard.press("Tab");
    if (await page.evaluate((wanted) => document.activeElement?.textContent === wanted, text)) return;
  }
  assert.fail(`Tab does not reach ${text}`);
}

/**
 * @param {Page} page
 * @param {string} reason
 */
async function giveReason(page, reason) {
  await page.getByLabel("Reason").fill(reason);
  await page.keyboard.press("Enter");
}

browserTest("the keyboard alone leads from the overview to a forced rollback and its audit", async (page) => {
  const { xid, id } = await blockedOrder();
  await page.goto(COORDINATOR);
  await tabTo(page, xid);
  await page.waitForResponse(/v1\/waits/);
  await page.keyboard.press("Enter");
  assert.deepEqual(await values(page, "quantity"), ["100", "98", "148"]);
  assert.match((await values(page, "note")).join(" "), /^NULL NULL .?restocked/);
  assert.match(await region(page, "Branches").innerText(), /orders\.orders.*stock\.items.*blocked/s);
  assert.equal(await page.title(), "(1 blocked) Transaction · rowback");
  await screenshot(page, "repair");

  await tabTo(page, "Force before");
  await page.keyboard.press("Enter");
  await page.keyboard.type("  \n");
  assert.ok(await page.getByRole("dialog").isVisible(), "a reason is needed");
  await page.keyboard.type("the delivery was booked twice");
  await screenshot(page, "force");
  await page.keyboard.press("Enter");
  await sees(page, DONE);
  assert.deepEqual(await stateOf(id), { quantity: 100, ordered: 0 });

  await page.getByRole("link", { name: "Audit" }).click();
  await sees(region(page, "Repairs and settings"), "the delivery was booked twice");
  await page.locator("summary").click();
  await sees(page.getByRole("table"), "148");
  await screenshot(page, "audit");
});

browserTest("a decision on values that have changed does nothing, and shows the new ones", async (page) => {
  const { xid, id } = await blockedOrder();
  await page.goto(`${COORDINATOR}/#/transactions/${xid}`);
  await values(page, "quantity");
  await direct("UPDATE stock.items SET quantity = 7 WHERE id = ?", [id]);
  await page.waitForResponse(/status=blocked/);
  await press(page, "Force before");
  await giveReason(page, "counted by hand");
  await sees(page, "Nothing was done");
  assert.deepEqual(await values(page, "quantity"), ["100", "98", "7"]);
  assert.deepEqual(await stateOf(id), { quantity: 7, ordered: 1 });

  await press(page, "Keep current");
  assert.equal(await page.getByLabel("Reason").inputValue(), "counted by hand");
  await press(page, "Keep");
  await sees(page, DONE);
  assert.deepEqual(await stateOf(id), { quantity: 7, ordered: 0 });
});

browserTest("a retry stays blocked until the row is put back", async (page) => {
  const { xid, id } = await blockedOrder();
  await page.goto(`${COORDINATOR}/#/transactions/${xid}`);
  await press(page, "Retry");
  await sees(page.getByRole("status"), "blocked");
  await direct("UPDATE stock.items SET quantity = 98, note = NULL WHERE id = ?", [id]);
  await press(page, "Retry");
  await sees(page, DONE);
  assert.deepEqual(await stateOf(id), { quantity: 100, ordered: 0 });
});

browserTest("a database can be abandoned only once it is gone", async (page) => {
  const [xid, id] = [await begin("transfer"), await newItem()];
  await direct("CREATE TABLE closing.shelf (id INT PRIMARY KEY)");
  await takeTwo(xid, id);
  await closing(`/*xid='${xid}'*/ INSERT INTO shelf VALUES (1)`);
  await direct("DELETE FROM closing.shelf");
  await assert.rejects(orders("SELECT global_rollback(?)", [xid]), { errno: 1401 });
  await page.goto(`${COORDINATOR}/#/transactions/${xid}`);
  assert.deepEqual(await values(page, "id"), ["no row", "1", "no row"]);
  await press(page, "Abandon");
  await giveReason(page, "the warehouse has closed");
  await sees(page.getByRole("status"), "is not gone");

  process.kill(Number(setting("CLOSING_PID")));
  while ((await api("proxies")).proxies.length > 2) await page.waitForTimeout(50);
  await press(page, "Read again");
  await sees(page, "The rows cannot be shown.");
  await press(page, "Abandon");
  await page.keyboard.press("Escape");
  await press(page, "Abandon");
  assert.equal((await api(`transactions/${xid}`)).status, "blocked");
  await page.keyboard.press("Enter");
  await sees(page, DONE);
  await sees(region(page, "Audit"), "the warehouse has closed");
  assert.equal((await stateOf(id)).quantity, 100);
});

browserTest("hostile names and values are shown as text", async (page) => {
  /** @param {string} what */
  const markup = (what) => `<img src=x onerror=alert(1) id=${what}>`;
  const [table, column] = [`\`${markup("table")}\``, `\`${markup("column")}\``];
  await direct(`CREATE TABLE stock.${table} (k VARCHAR(60) PRIMARY KEY, ${column} TEXT)`);
  await direct(`INSERT INTO stock.${table} VALUES (?, ?)`, [markup("key"), markup("before")]);
  const xid = await begin(`${markup("name")}\u202egnp`);
  await stock(`/*xid='${xid}'*/ UPDATE ${table} SET ${column} = 'NULL'`);
  await direct(`UPDATE stock.${table} SET ${column} = ?`, [`</td><script>alert(1)</script>${"w".repeat(300)}`]);
  await assert.rejects(orders("SELECT global_rollback(?)", [xid]), { errno: 1401 });

  /** @param {string[]} texts */
  const shows = async (...texts) => {
    for (const text of texts) await sees(page.getByRole("main"), text);
    assert.equal(await page.locator("main img, main script").count(), 0);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "it fits the window");
  };
  await page.goto(COORDINATOR);
  await shows(`${markup("name")}\\u{202e}gnp`);
  await page.getByRole("link", { name: "Locks", exact: true }).click();
  await shows(markup("table"), markup("key"));
  await page.goto(`${COORDINATOR}/#/transactions/${xid}`);
  await shows(...["name", "table", "key", "column", "before"].map(markup), "</td><script>");
  assert.equal(await page.locator("td.after code", { hasText: "NULL" }).count(), 1, "a string is not SQL's NULL");
  await screenshot(page, "hostile");
  await press(page, "Keep current");
  await giveReason(page, markup("reason"));
  await shows(DONE, markup("reason"));
});
