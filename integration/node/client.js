// mysql2 with its pool. The first argument is "query" for text or "execute" for prepared statements.
import process from "node:process";
import mysql from "mysql2/promise";

const [send, way, decision] = process.argv.slice(2);

function pool(database, port) {
  // By default mysql2 uses neither TLS nor RSA, and cannot make a first login to a bare MySQL either.
  const login = { user: "app", password: process.env.APP_PASSWORD, allowPublicKeyRetrieval: true };
  return mysql.createPool({ ...login, host: "127.0.0.1", port: Number(port), database, connectionLimit: 1 });
}

async function value(db, sql, values = []) {
  const [rows] = await db[send]({ sql, rowsAsArray: true }, values);
  return rows[0][0];
}

// Calls work(connection, tag). The tag goes before each statement, and is empty after a join.
async function under(db, way, xid, work) {
  const connection = await db.getConnection();
  try {
    if (way === "tag") return await work(connection, `/*xid='${xid}'*/ `);
    await value(connection, "SELECT global_join(?)", [xid]);
    return await work(connection, "");
  } finally {
    if (way === "join") await value(connection, "SELECT global_leave()");
    connection.release();
  }
}

async function add(db, tag, item, quantity) {
  const [result] = await db[send](`${tag}UPDATE items SET quantity = quantity + ? WHERE item = ?`, [quantity, item]);
  return result.affectedRows;
}

const orders = pool("orders", process.env.ORDERS_PORT);
const stock = pool("stock", process.env.STOCK_PORT);

// As a prepared statement's parameter, mysql2 sends this number as a DOUBLE.
const xid = await value(orders, "SELECT global_begin(?)", [60000]);
await under(orders, way, xid, async (connection, tag) => {
  const insert = `${tag}INSERT INTO orders (item, note) VALUES (?, ?)`;
  await connection.beginTransaction();
  await connection[send](insert, ["lamp", process.env.NOTE]);
  await connection[send](insert, ["bulb", null]);
  await connection.commit();
});
const takeLamps = (connection, tag) => add(connection, tag, "lamp", -2);
const changed = await under(stock, way, xid, takeLamps);
await add(stock, "", "desk", 1);
const seen = await value(stock, "SELECT quantity FROM items WHERE item = ?", ["lamp"]);

const answer = await value(orders, `SELECT global_${decision}(?)`, [xid]);
const late = await under(stock, "tag", xid, takeLamps).catch((error) => error.errno);
process.stdout.write(`changed=${changed} seen=${seen} answer=${answer} late=${late}\n`);
await Promise.all([orders.end(), stock.end()]);
