//! One order across two databases.

use mysql_async::prelude::Queryable;
use serde_json::{Value, json};

use crate::support::*;

/// Proxy 0 serves the orders and proxy 1 the stock.
async fn shop() -> Stack {
    let mut stack = Stack::start().await;
    stack.add_proxy(&stack.server.url(&stack.other), &[]).await;
    stack.ready().await;
    let other = &stack.other;
    let tables = format!(
        "CREATE TABLE orders (id INT AUTO_INCREMENT PRIMARY KEY, customer VARCHAR(20));
         CREATE TABLE order_lines (order_id INT, item VARCHAR(20), n INT, PRIMARY KEY (order_id, item));
         CREATE TABLE carts (customer VARCHAR(20) PRIMARY KEY);
         INSERT INTO carts VALUES ('c1');
         CREATE TABLE {other}.stock (item VARCHAR(20) PRIMARY KEY, n INT);
         INSERT INTO {other}.stock VALUES ('desk', 10), ('lamp', 10)"
    );
    stack.setup(&tables).await;
    stack
}

/// Three branches: a local transaction in one database, and two autocommit statements in the other.
async fn place_order(stack: &Stack, xid: &str) {
    let mut orders = stack.connect(0).await;
    orders.join(xid).await;
    orders.run("BEGIN").await;
    orders.exec_drop("INSERT INTO orders (customer) VALUES (?)", ("c1",)).await.unwrap();
    assert_eq!(orders.last_insert_id(), Some(1));
    orders.run("INSERT INTO order_lines VALUES (LAST_INSERT_ID(), 'desk', 1), (LAST_INSERT_ID(), 'lamp', 2)").await;
    orders.run("DELETE FROM carts WHERE customer = 'c1'").await;
    orders.run("COMMIT").await;

    let mut stock = connect(stack.opts(1).db_name(Some(&stack.other))).await;
    stock.join(xid).await;
    stock.run("UPDATE stock SET n = n - 1 WHERE item = 'desk'").await;
    stock.exec_drop("UPDATE stock SET n = n - ? WHERE item = ?", (2, "lamp")).await.unwrap();
    assert_eq!(stock.affected_rows(), 1);
}

async fn assert_order_is_placed(stack: &Stack) {
    let dump = stack.dump().await;
    assert_eq!(dump["orders"], ["1, 'c1'"]);
    assert_eq!(dump["order_lines"], ["1, 'desk', 1", "1, 'lamp', 2"]);
    assert!(dump["carts"].is_empty());
    assert_eq!(dump["other.stock"], ["'desk', 9", "'lamp', 8"]);
}

#[tokio::test]
async fn an_order_commits_in_both_databases() {
    let stack = shop().await;
    let mut caller = stack.connect(0).await;
    let xid = caller.begin().await;
    place_order(&stack, &xid).await;
    caller.commit(&xid).await;
    stack.settle().await;
    assert_order_is_placed(&stack).await;
}

#[tokio::test]
async fn an_order_rolls_back_in_both_databases() {
    let stack = shop().await;
    let before = stack.dump().await;
    let mut caller = stack.connect(0).await;
    let xid = caller.begin().await;
    place_order(&stack, &xid).await;
    caller.roll_back(&xid).await;
    assert_eq!(stack.dump().await, before);
    stack.settle().await;
}

#[tokio::test]
async fn until_the_decision_each_branch_is_committed_with_its_undo_record_and_global_locks() {
    let stack = shop().await;
    let mut caller = stack.connect(0).await;
    let xid = caller.begin().await;
    place_order(&stack, &xid).await;

    assert_order_is_placed(&stack).await;
    let unlocked = format!("SELECT n FROM {}.stock WHERE item = 'lamp' FOR UPDATE NOWAIT", stack.other);
    assert_eq!(stack.value(&unlocked).await, "8");
    for (schema, branches) in [(&stack.main, "1"), (&stack.other, "2")] {
        let records = format!("SELECT COUNT(*) FROM {schema}.undo_log WHERE xid = '{xid}' AND log_status = 0");
        assert_eq!(stack.value(&records).await, branches);
    }
    assert_eq!(stack.api.locks().await.len(), 6, "one for each row");
    let shown = stack.api.get(&format!("/v1/transactions/{xid}")).await.json;
    assert_eq!(shown["branches"].as_array().unwrap().len(), 3);

    let url = &stack.api.url;
    assert_mentions(&rowback(&["locks", "list", "--coordinator", url]).await.stdout, &[&xid, "stock", "lamp"]);
    assert_mentions(&rowback(&["tx", "show", &xid, "--coordinator", url]).await.stdout, &["order_lines", "stock"]);
    let undo = rowback(&["undo", "--backend", &stack.server.url(&stack.other), "--xid", &xid]).await;
    assert_mentions(&undo.stdout, &["stock", "lamp", "10"]);

    caller.commit(&xid).await;
    stack.settle().await;
}

#[tokio::test]
async fn a_caller_without_sql_begins_and_decides_over_http() {
    for (decision, outcome) in [("commit", "committed"), ("rollback", "rolled_back")] {
        let stack = shop().await;
        let before = stack.dump().await;
        let begun = stack.api.post("/v1/transactions", json!({"name": "order"})).await.json;
        let xid = begun["xid"].as_str().unwrap();
        place_order(&stack, xid).await;

        let decided = stack.api.post(&format!("/v1/transactions/{xid}/{decision}"), Value::Null).await;
        assert_eq!(decided.json["status"], outcome);
        match decision {
            "commit" => assert_order_is_placed(&stack).await,
            _ => assert_eq!(stack.dump().await, before),
        }
        stack.settle().await;
    }
}

#[tokio::test]
async fn one_proxy_serves_every_initialised_schema_of_its_server() {
    let stack = Stack::start().await;
    let table = format!("{}.t", stack.other);
    stack.setup(&format!("CREATE TABLE {table} (id INT PRIMARY KEY)")).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(&format!("INSERT INTO {table} VALUES (1)")).await;
    assert_eq!(stack.value("SELECT COUNT(*) FROM undo_log").await, "1", "the record is in the proxy's own schema");
    app.roll_back(&xid).await;
    assert!(stack.dump().await["other.t"].is_empty());
    stack.settle().await;
}
