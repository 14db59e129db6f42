//! What an operator sees of transactions and locks, and the ways out of a rollback that cannot finish.

mod abandon;
mod audit;
mod commands;
mod conflicts;
mod forged;
mod lists;
mod missing;
mod rows;

use serde_json::{Value, json};

use crate::support::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100), (2, 200)";

async fn start(setup: &str) -> Stack {
    let stack = Stack::start().await;
    stack.setup(setup).await;
    stack
}

/// The HTTP status, then the transaction's status or the error's code.
async fn post(stack: &Stack, xid: &str, route: &str, body: Value) -> String {
    let response = stack.api.post(&format!("/v1/transactions/{xid}/{route}"), body).await;
    let word = [&response.json["status"], &response.json["error"]["code"]].into_iter().find_map(Value::as_str);
    format!("{} {}", response.status, word.unwrap_or(&response.text))
}

/// Runs `writes` under a new xid and `intrusion` behind the proxy's back, and rolls back, which must be blocked.
async fn block(stack: &Stack, writes: &str, intrusion: &str) -> String {
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(writes).await;
    stack.setup(intrusion).await;
    assert_eq!(post(stack, &xid, "rollback", Value::Null).await, "409 blocked", "{writes}; {intrusion}");
    xid
}

async fn conflict(stack: &Stack, xid: &str) -> Value {
    let shown = stack.api.get(&format!("/v1/transactions/{xid}")).await;
    assert!(shown.json["conflict"].is_object(), "{}", shown.text);
    shown.json["conflict"].clone()
}

fn resolution(action: &str, conflict: &Value) -> Value {
    json!({"action": action, "conflict": conflict["fingerprint"], "reason": "checked"})
}

/// Looks at the conflict, and resolves it.
async fn resolve(stack: &Stack, xid: &str, action: &str) -> String {
    post(stack, xid, "resolve", resolution(action, &conflict(stack, xid).await)).await
}

async fn entries(stack: &Stack, xid: &str) -> Vec<Value> {
    stack.api.get(&format!("/v1/audit?xid={xid}")).await.json["entries"].as_array().unwrap().clone()
}

/// One field of each object in a list.
fn each(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

/// As `1,100;2,200`.
async fn table(stack: &Stack, name: &str) -> String {
    let rows = stack.admin().await.rows(&format!("SELECT * FROM {name} ORDER BY 1")).await;
    rows.iter().map(|row| row.join(",")).collect::<Vec<_>>().join(";")
}

async fn in_doubt(stack: &Stack, xid: &str) {
    let listed = async || stack.api.get("/v1/transactions?status=unknown").await.text.contains(xid);
    eventually("the transaction is in doubt", listed).await;
}
