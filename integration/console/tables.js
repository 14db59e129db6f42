// Table settings.

import assert from "node:assert/strict";
import { browserTest, press, region, screenshot, sees } from "./browser.js";
import { COORDINATOR, api, newItem, stock } from "./deployment.js";

browserTest("a table setting takes effect after a confirmation, and is audited", async (page) => {
  const id = await newItem();
  const plainWrite = () => stock("UPDATE items SET quantity = 1 WHERE id = ?", [id]);
  /** @param {string} name */
  const requireXid = async (name) => {
    await page.getByLabel("Table name").fill(name);
    await page.getByLabel("New setting").selectOption("Require an xid");
    await press(page, "Set");
    assert.deepEqual((await api("tables")).tables, {});
    await press(page, "Require an xid");
    await page.getByRole("button", { name: "Reset" }).waitFor();
  };
  const reset = async () => {
    await press(page, "Reset");
    await press(page, "Reset to defaults");
    await sees(page, "No table has settings of its own");
  };
  await page.goto(COORDINATOR);
  await page.getByRole("link", { name: "Tables" }).click();

  await requireXid("stock.`<b>/items`");
  await sees(page, "stock.`<b>/items` matches no table");
  await screenshot(page, "tables");
  await reset();

  await requireXid("`Stock`.`Items`");
  await assert.rejects(plainWrite(), { errno: 1400 });
  await reset();
  await plainWrite();

  await page.getByRole("link", { name: "Audit" }).click();
  await sees(region(page, "Repairs and settings"), "stock.items: require_xid from false to true");
});
