//! `--mode xa` and `--mode auto`.

mod hidden;
mod mixing;
mod opening;
mod reconciling;
mod recovery;
mod refusals;
mod reports;
mod session;
mod twin;
mod uncaptured;
mod visibility;

use std::sync::Arc;

use mysql_async::Conn;
use mysql_async::consts::StatusFlags;
use serde_json::Value;
use tokio::task::JoinHandle;

use crate::support::*;

const MODES: [&str; 2] = ["xa", "auto"];
const PATIENT: &[&str] = &["--lock-wait-ms", "600000"];

/// Images cover `t`. They do not cover `hooked`, whose trigger writes the row of `t` with the same id, or `heap`.
const TABLES: &str = "
    DROP TABLE IF EXISTS t, heap, hooked; DROP PROCEDURE IF EXISTS take;
    CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100), (2, 100), (3, 100);
    CREATE TABLE heap (n INT, FTS_DOC_ID BIGINT UNSIGNED NOT NULL DEFAULT 1 INVISIBLE);
    CREATE TABLE hooked (id INT PRIMARY KEY);
    CREATE TRIGGER hook AFTER INSERT ON hooked FOR EACH ROW UPDATE t SET n = n - 1 WHERE id = NEW.id;
    CREATE PROCEDURE take(which INT) UPDATE t SET n = n - 1 WHERE id = which";
/// MySQL tells it only in the status flags.
const IN_TRANSACTION: &str = "SELECT 1 /*M! , @@in_transaction */";
const TAKE: &str = "UPDATE t SET n = n - 10 WHERE id = 1";
const TAKE_OTHER: &str = "UPDATE t SET n = n - 10 WHERE id = 2";

/// [`TABLES`], and a proxy in each of these modes. Their waits for global locks outlast any test.
async fn deploy(modes: &[&str]) -> Stack {
    deploy_on(Server::shared(), modes, PATIENT).await
}

/// As [`deploy`], for SQL that only MariaDB has.
async fn deploy_on_mariadb() -> Stack {
    deploy_on(Server::mariadb(), &MODES, PATIENT).await
}

async fn deploy_on(server: Arc<Server>, modes: &[&str], flags: &[&str]) -> Stack {
    let mut stack = Stack::plan().server(server).proxies(0).start().await;
    stack.setup(TABLES).await;
    for mode in modes {
        stack.add_proxy(&stack.server.url(&stack.main), &[&["--mode", mode], flags].concat()).await;
    }
    stack.ready().await;
    stack
}

fn tagged(xid: &str, sql: &str) -> String {
    format!("/*xid='{xid}'*/ {sql}")
}

/// A connection that has joined a new global transaction and run `sql`.
async fn holding(stack: &Stack, proxy: usize, sql: &str) -> (Conn, String) {
    let mut app = stack.connect(proxy).await;
    let xid = app.begin_and_join().await;
    app.run(sql).await;
    (app, xid)
}

/// Sends `sql` and goes on without its answer.
fn send(mut app: Conn, sql: &str) -> JoinHandle<mysql_async::Result<Vec<Vec<String>>>> {
    let sql = sql.to_owned();
    tokio::spawn(async move { app.try_rows(&sql).await })
}

/// What an outside reader sees in `t`.
async fn counts(schemas: &Schemas) -> String {
    schemas.value("SELECT GROUP_CONCAT(n ORDER BY id) FROM t").await
}

async fn in_transaction(app: &mut Conn) -> bool {
    app.run("DO 0").await;
    let flag = app.last_ok_packet().unwrap().status_flags().contains(StatusFlags::SERVER_STATUS_IN_TRANS);
    let told = app.rows(IN_TRANSACTION).await;
    assert!(told[0][1..].iter().all(|open| (open == "1") == flag), "{told:?}");
    flag
}

async fn show(stack: &Stack, xid: &str) -> Value {
    stack.api.get(&format!("/v1/transactions/{xid}")).await.json
}

/// `mode why` of each branch.
async fn branches(stack: &Stack, xid: &str) -> Vec<String> {
    let way = |branch: &Value| format!("{} {}", branch["mode"].as_str().unwrap(), branch["why"].as_str().unwrap());
    show(stack, xid).await["branches"].as_array().into_iter().flatten().map(way).collect()
}

/// The main schema's prepared branches, as XA statements name them.
async fn prepared(schemas: &Schemas) -> Vec<String> {
    let mark = &blake3::hash(schemas.main.as_bytes()).to_hex()[..24];
    let mut db = schemas.admin().await;
    let ours = db.rows("XA RECOVER").await.into_iter().filter(|row| row[3].contains(mark));
    let name = |row: Vec<String>| {
        let (xid, qualifier) = row[3].split_at(row[1].parse().unwrap());
        format!("'{xid}','{qualifier}',{}", row[0])
    };
    ours.map(name).collect()
}

/// As [`Stack::settle`], and no prepared branch is left.
async fn settle(stack: &Stack) {
    eventually("no branch is prepared", async || prepared(stack).await.is_empty()).await;
    stack.settle().await;
}
