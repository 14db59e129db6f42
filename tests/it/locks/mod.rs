//! Global locks, as `docs/concepts/locks.md` describes them.

mod anomalies;
mod basics;
mod crowds;
mod deadlocks;
mod gaps;
mod keyless;
mod keys;
mod modes;
mod reads;
mod waiting;

use mysql_async::Conn;
use serde_json::json;
use tokio::task::JoinHandle;

use crate::support::*;

const STOCK: &str = "CREATE TABLE stock (id INT PRIMARY KEY, shelf INT, n INT, KEY (shelf));
                     INSERT INTO stock VALUES (1, 1, 100), (2, 2, 100), (3, 3, 100)";
const TAKE: &str = "UPDATE stock SET n = n - 10 WHERE id = 1";
/// Locks the same row as [`TAKE`], by a predicate that only the database can follow.
const TAKE_UNNAMED: &str = "UPDATE stock SET n = n - 10 WHERE shelf = ABS(1)";

/// Two proxies whose waits for global locks outlast any test.
async fn patient(tables: &str) -> Stack {
    deploy("600000", tables).await
}

/// Two proxies on which a statement that would wait for a global lock fails with 1205 instead.
async fn impatient(tables: &str) -> Stack {
    deploy("0", tables).await
}

async fn deploy(lock_wait_ms: &str, tables: &str) -> Stack {
    let stack = Stack::plan().proxies(2).proxy_flags(&["--lock-wait-ms", lock_wait_ms]).start().await;
    stack.setup(tables).await;
    stack
}

/// A connection that has joined a new global transaction.
async fn joined(stack: &Stack, proxy: usize) -> (Conn, String) {
    let mut app = stack.connect(proxy).await;
    let xid = app.begin_and_join().await;
    (app, xid)
}

/// As [`joined`], once it has run `sql`.
async fn holding(stack: &Stack, sql: &str) -> (Conn, String) {
    let (mut app, xid) = joined(stack, 0).await;
    app.run(sql).await;
    (app, xid)
}

async fn stock(stack: &Stack) -> String {
    stack.value("SELECT GROUP_CONCAT(n ORDER BY id) FROM stock").await
}

async fn waiters(stack: &Stack) -> u64 {
    stack.api.locks().await.iter().map(|lock| lock["waiter_count"].as_u64().unwrap()).sum()
}

type Rows = mysql_async::Result<Vec<Vec<String>>>;

/// Work that the coordinator has been seen to queue.
struct Queued<T>(JoinHandle<T>);

impl<T> Queued<T> {
    async fn finish(self) -> T {
        finishes("the work that queued", self.0).await.unwrap()
    }
}

async fn queued<T: Send + 'static>(
    stack: &Stack,
    what: &str,
    work: impl Future<Output = T> + Send + 'static,
) -> Queued<T> {
    let before = waiters(stack).await;
    let work = tokio::spawn(work);
    eventually(what, async || work.is_finished() || waiters(stack).await > before).await;
    assert!(!work.is_finished(), "this should have waited: {what}");
    Queued(work)
}

/// Sends `sql`, which must come to wait for a global lock.
async fn queue(stack: &Stack, mut app: Conn, sql: &str) -> Queued<(Rows, Conn)> {
    let text = sql.to_owned();
    queued(stack, sql, async move { (app.try_rows(&text).await, app) }).await
}

async fn set_mode(stack: &Stack, mode: &str, table: Option<&str>) {
    let table = table.map(|table| format!("{}.{table}", stack.main));
    let response = stack.api.put("/v1/lock-mode", json!({"mode": mode, "table": table})).await;
    assert_eq!(response.status, 200, "{response:?}");
    eventually("every proxy has the mode", async || stack.api.get("/v1/lock-mode").await.json["lagging"] == json!([]))
        .await;
}

/// On an [`impatient`] stack: while `held` is undecided, each of `waits` meets its locks and each of `passes` runs.
/// That is so under autocommit and in a local transaction, and everything can then be rolled back.
async fn assert_conflicts(stack: &Stack, held: &str, waits: &[&str], passes: &[&str]) {
    let before = stack.dump().await;
    let (mut holder, first) = holding(stack, held).await;
    let mut app = stack.connect(1).await;
    let cases = waits.iter().map(|sql| (sql, Some(1205))).chain(passes.iter().map(|sql| (sql, None)));
    for (sql, wanted) in cases {
        for script in [sql.to_string(), format!("BEGIN; {sql}; COMMIT")] {
            let xid = app.begin_and_join().await;
            let error = app.try_rows(&script).await.err();
            let said = format!("{script}\n  after: {held}\n  {error:?}");
            assert_eq!(error.map(|error| error_code::<()>(Err(error))), wanted, "{said}");
            app.run("ROLLBACK").await;
            app.roll_back(&xid).await;
        }
    }
    holder.roll_back(&first).await;
    assert_eq!(stack.dump().await, before);
    stack.settle().await;
}
