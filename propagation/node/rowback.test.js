// Run by ./check, which starts the database and the proxy.

import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { env } from "node:process";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import mysql from "mysql2";
import { current, headers, middleware, using, wrap } from "./rowback.js";

assert(env.PROXY_PORT, "run this through ./check");
const account = { host: "127.0.0.1", port: env.PROXY_PORT, user: "app", password: env.APP_PASSWORD, database: "shop" };
const INSERT = "INSERT INTO notes (note) VALUES (?)";

let control;
const column = async (sql, values) => (await control.query({ sql, values, rowsAsArray: true }))[0].flat();
const begin = async () => (await column("SELECT global_begin()"))[0];
const commit = async (xid) => assert.deepEqual(await column("SELECT global_commit(?)", [xid]), ["committed"]);
const rollBack = async (xid) => assert.deepEqual(await column("SELECT global_rollback(?)", [xid]), ["rolled_back"]);
const notes = () => column("SELECT note FROM notes ORDER BY note");

/** A test on an empty table, with a wrapped promise pool of one connection. */
function withPool(name, body, options = {}) {
  test(name, { timeout: 20_000 }, async (t) => {
    control = mysql.createPool(account).promise();
    const pool = wrap(mysql.createPool({ ...account, connectionLimit: 1, ...options }).promise());
    t.after(() => Promise.all([pool.end(), control.end()]));
    await control.query("DELETE FROM notes");
    await body(pool, t);
  });
}

async function holding(pool, body) {
  const connection = await pool.getConnection();
  try {
    return await body(connection);
  } finally {
    connection.release();
  }
}

async function serve(t, handler) {
  const server = http.createServer((req, res) => middleware(req, res, () => handler(req, res)));
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => {
    server.close();
    server.closeAllConnections();
  });
  return { host: "127.0.0.1", port: server.address().port, method: "POST" };
}

async function call(server, headers, body = "") {
  const request = http.request({ ...server, headers });
  request.flushHeaders();
  if (body) await sleep(2);
  const [response] = await once(request.end(body), "response");
  return [response.statusCode, await text(response)];
}

const withCallbacks = (start) =>
  new Promise((resolve, reject) => start((error) => (error ? reject(error) : resolve())));

// Those with callbacks write from inside one, where mysql2 alone would have lost the context.
const ways = {
  query: (pool, note) => pool.query(INSERT, [note]),
  "query with an object": (pool, note) => pool.query("INSERT INTO notes SET ?", { note }),
  execute: (pool, note) => pool.execute(INSERT, [note]),
  "execute with names": (pool, note) =>
    pool.execute(Object.freeze({ sql: INSERT.replace("?", ":note"), namedPlaceholders: true }), { note }),
  "local transaction": (pool, note) =>
    holding(pool, async (connection) => {
      await connection.beginTransaction();
      await connection.execute(INSERT, [`${note}?`]);
      await connection.query("UPDATE notes SET note = ? WHERE note = ?", [note, `${note}?`]);
      await connection.commit();
    }),
  prepare: (pool, note) =>
    holding(pool, async (connection) => {
      const statement = await connection.prepare(INSERT);
      await statement.execute([note]);
      await statement.close();
    }),
  "pool callbacks": ({ pool }, note) =>
    withCallbacks((done) => pool.query("DO 1", () => pool.execute("DO 1", () => pool.query(INSERT, [note], done)))),
  "connection callbacks": ({ pool }, note) =>
    withCallbacks((done) =>
      pool.getConnection((_, connection) =>
        connection.ping(() =>
          connection.prepare(INSERT, (_, statement) =>
            statement.execute([note], (error) => {
              statement.close();
              connection.release();
              done(error);
            }),
          ),
        ),
      ),
    ),
  events: ({ pool }, note) =>
    withCallbacks((done) => pool.query("SELECT 1").on("result", () => pool.query(INSERT, [note], done))),
};

for (const [name, write] of Object.entries(ways)) {
  withPool(`${name}: commits, rolls back, and leaves plain writes alone`, async (pool) => {
    const [undone, kept] = [await begin(), await begin()];
    await using(undone, () => write(pool, "first"));
    await write(pool, "plain");
    await using(kept, () => write(pool, "kept"));
    await using(undone, () => write(pool, "last"));
    assert.deepEqual(await notes(), ["first", "kept", "last", "plain"]);
    await rollBack(undone);
    await commit(kept);
    assert.deepEqual(await notes(), ["kept", "plain"]);
  });

  withPool(`${name}: an unknown xid fails, and the pool goes on`, async (pool) => {
    await assert.rejects(
      using("unknown", () => write(pool, "lost")),
      { errno: 1397 },
    );
    await write(pool, "plain");
    assert.deepEqual(await notes(), ["plain"]);
  });
}

withPool("a connection and a statement from before the xid follow it, and outlive it", async (pool) => {
  const [undone, kept] = [await begin(), await begin()];
  await holding(pool, async (connection) => {
    const statement = await using(kept, () => connection.prepare(INSERT));
    await Promise.all([
      using(undone, () => statement.execute(["undone"])),
      statement.execute(["plain"]),
      using(kept, () => statement.execute(["kept"])),
    ]);
    await connection.beginTransaction();
    await using(undone, () => connection.query("SELECT * FROM notes"));
    await statement.execute(["plain after a read"]);
    await connection.commit();
  });
  await rollBack(undone);
  await commit(kept);
  assert.deepEqual(await notes(), ["kept", "plain", "plain after a read"]);
});

withPool("a local transaction that is released open does not take in the next write", async (pool) => {
  const xid = await begin();
  for (const [index, release] of [(c) => c.release(), (c) => pool.pool.releaseConnection(c.connection)].entries()) {
    await using(xid, async () => {
      const connection = await pool.getConnection();
      await connection.beginTransaction();
      await connection.execute(INSERT, ["abandoned"]);
      await assert.rejects(connection.execute(INSERT, ["abandoned"]), { errno: 1062 });
      release(connection);
    });
    await pool.query(INSERT, [`plain ${index}`]);
  }
  await rollBack(xid);
  assert.deepEqual(await notes(), ["plain 0", "plain 1"]);
});

withPool("a connection that is destroyed or killed under an xid makes way for a waiting request", async (pool) => {
  const xid = await begin();
  const ends = [(c) => c.destroy(), (c) => control.query("KILL ?", [c.threadId])];
  for (const [index, end] of ends.entries()) {
    const connection = await using(xid, async () => {
      const connection = await pool.getConnection();
      await connection.beginTransaction();
      await connection.execute(INSERT, ["abandoned"]);
      return connection;
    });
    await Promise.all([pool.query(INSERT, [`plain ${index}`]), using(xid, () => end(connection))]);
  }
  await rollBack(xid);
  assert.deepEqual(await notes(), ["plain 0", "plain 1"]);
});

withPool("tagged statements are prepared once for a checkout, and closed after it", async (pool) => {
  const count = async (name) => Number((await pool.query(`SHOW SESSION STATUS LIKE 'Com_stmt_${name}'`))[0][0].Value);
  for (let round = 0; round < 5; round++) {
    await using(`xid-${round}`, () =>
      holding(pool, async (connection) => {
        for (const n of [1, 2]) await connection.execute({ sql: "SELECT :n", namedPlaceholders: true }, { n });
      }),
    );
  }
  await pool.query("DO 1");
  assert.deepEqual([await count("prepare"), await count("close")], [5, 5]);
});

withPool(
  "a bare database takes plain writes, and none under an xid",
  async (pool) => {
    for (const name of ["query", "execute", "prepare"]) {
      await assert.rejects(
        using("any", () => ways[name](pool, "escaped")),
        /does not go through a proxy/,
      );
    }
    await ways.execute(pool, "plain");
    assert.deepEqual(await notes(), ["plain"]);
  },
  { port: env.DATABASE_PORT },
);

withPool("wrapping twice tags once", async (pool) => {
  assert.equal(wrap(pool.pool), pool.pool);
  const sql = "SELECT info FROM information_schema.processlist WHERE id = CONNECTION_ID()";
  assert.deepEqual((await using("a", () => pool.query(sql)))[0], [{ info: `/*xid='a'*/ ${sql}` }]);
  assert.throws(() => wrap(mysql.createPoolCluster()), TypeError);
});

for (const options of [{ connectionLimit: 1 }, { connectionLimit: 2 }, { connectionLimit: 2, pipelining: 8 }]) {
  withPool(
    `concurrent requests keep to their own xids with ${JSON.stringify(options)}`,
    async (pool, t) => {
      const writes = Object.values(ways);
      const server = await serve(t, (req, res) => {
        let note = "";
        req.on("data", (chunk) => (note += chunk));
        req.on("end", () =>
          writes[note % writes.length](pool, note).then(
            () => res.end(),
            (e) => res.end(e.message),
          ),
        );
      });
      const xids = [];
      for (let n = 0; n < 4 * writes.length; n++) xids.push(n % 4 === 0 ? undefined : await begin());
      const answers = await Promise.all(xids.map((xid, n) => call(server, using(xid, headers), `${n}`)));
      assert.deepEqual(answers, Array(xids.length).fill([200, ""]));
      // Each rollback must take away its own row, and no other.
      const left = new Set(xids.map((_, n) => `${n}`));
      for (const [n, xid] of xids.entries()) {
        if (xid === undefined) continue;
        await rollBack(xid);
        left.delete(`${n}`);
        assert.deepEqual(new Set(await notes()), left);
      }
    },
    options,
  );
}

withPool("a request whose caller has gone keeps its xid, and the next has none", async (pool, t) => {
  const xid = await begin();
  let request, written;
  const late = new Promise((resolve) => (written = resolve));
  const server = await serve(t, (req, res) => {
    if (current() === undefined) return pool.query(INSERT, ["plain"]).then(() => res.end());
    res.on("close", () => written(pool.query(INSERT, ["late"])));
    request.destroy();
  });
  request = http.request({ ...server, headers: { "Rowback-Xid": xid } }).on("error", () => {});
  request.end();
  await late;
  await call(server, {});
  assert.deepEqual(await notes(), ["late", "plain"]);
  await rollBack(xid);
  assert.deepEqual(await notes(), ["plain"]);
});

test("the header comes before baggage, is forwarded, and does not stay on a kept-alive socket", async (t) => {
  const inner = await serve(t, (req, res) => res.end(current() ?? "none"));
  const outer = await serve(t, async (req, res) => res.end((await call(inner, headers()))[1]));
  for (const [sent, xid] of [
    [{ "Rowback-Xid": "A.z_0-9" }, "A.z_0-9"],
    [{}, "none"],
    [{ "Rowback-Xid": "x".repeat(64), baggage: "rowback-xid=b" }, "x".repeat(64)],
    [{ baggage: "k=%zz, rowback-xid = a%2Db ;p=1,l=2" }, "a-b"],
    [{ baggage: ["k=v", "rowback-xid=a", "rowback-xid=a"] }, "a"],
    [{ baggage: "not-rowback-xid=a,k=v;rowback-xid=b" }, "none"],
  ]) {
    assert.deepEqual(await call(outer, sent), [200, xid]);
  }
});

test("a malformed xid gets a 400 and never reaches the handler", async (t) => {
  const server = await serve(t, (req, res) => res.end());
  for (const sent of [
    ...["", "x".repeat(65), "a b", "a'*/", "é", ["a", "b"]].map((xid) => ({ "Rowback-Xid": xid })),
    ...["", "=", "=a%0A", "=%zz", "=a=b", "=a,rowback-xid=b"].map((rest) => ({ baggage: `rowback-xid${rest}` })),
    { "Rowback-Xid": "", baggage: "rowback-xid=a" },
  ]) {
    assert.equal((await call(server, sent))[0], 400, JSON.stringify(sent));
  }
});

test("using() nests, and refuses what is not an xid", () => {
  const seen = using("a", () => [using("b", current), using(null, current), current()]);
  assert.deepEqual([...seen, current()], ["b", undefined, "a", undefined]);
  for (const xid of ["", "a\n", "a'", 7, ["a"]]) assert.throws(() => using(xid, current), TypeError);
});
