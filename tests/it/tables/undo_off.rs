//! Tables whose writes are not undone.

use mysql_async::prelude::Queryable;
use serde_json::json;

use super::*;

#[tokio::test]
async fn hibernates_id_blocks_wait_for_nobody_and_are_never_wound_back_in_any_mode() {
    for mode in ["at", "xa", "auto"] {
        let stack = deploy(&["--mode", mode]).await;
        stack.api.put("/v1/lock-mode", json!({"mode": "strict"})).await;
        let mut app = stack.connect(0).await;
        let mut xids = Vec::new();
        for old in [1, 51] {
            xids.push(app.begin_and_join().await);
            for (table, filter) in [("seq", "TRUE"), ("seqs", "sequence_name = 'a'")] {
                app.run("SET autocommit = 0").await;
                let read = format!("SELECT next_val FROM {table} WHERE {filter} FOR UPDATE");
                assert_eq!(app.exec_first(read, ()).await.unwrap(), Some(old), "{mode}");
                let write = format!("UPDATE {table} SET next_val = ? WHERE next_val = ? AND {filter}");
                app.exec_drop(write, (old + 50, old)).await.unwrap();
                assert_eq!(app.affected_rows(), 1);
                app.run("COMMIT; SET autocommit = 1").await;
            }
            app.run(NEXT_BLOCK).await;
            app.run("UPDATE seq SET next_val = next_val - 50; SELECT global_leave()").await;
        }
        assert_eq!(stack.api.locks().await.len(), 0, "{mode}");
        for xid in &xids {
            app.roll_back(xid).await;
        }
        assert_eq!(stack.value(VALUES).await, "100 101 101", "{mode}");

        stack.coordinator.kill();
        app.run("UPDATE seqs SET next_val = 151").await;
        assert_eq!(stack.value(VALUES).await, "100 101 151", "strict does not hold up a plain write");
    }
}

#[tokio::test]
async fn a_local_transaction_that_writes_both_kinds_is_undone_only_in_the_undone_table() {
    let stack = deploy(&[]).await;
    stack.setup("CREATE TABLE log (note TEXT)").await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    set(&stack, "`LOG`", "--undo", "off").await;
    app.run(&format!("BEGIN; {NEXT_BLOCK}; {TAKE}; INSERT INTO log SELECT n FROM t; COMMIT")).await;
    app.run(&format!("BEGIN; {NEXT_BLOCK}; DELETE FROM log; ROLLBACK")).await;
    app.run("UPDATE t, seq SET n = n + next_val; UPDATE seq, t SET next_val = next_val + n").await;
    assert_eq!(stack.value(VALUES).await, "141 192 1");
    app.roll_back(&xid).await;
    assert_eq!(stack.value(VALUES).await, "100 192 1");
    assert_eq!(stack.value("SELECT note FROM log").await, "90");
    assert_eq!(app.error(&format!("/*xid='{xid}'*/ {NEXT_BLOCK}")).await.code, 1402);
    stack.settle().await;
}

#[tokio::test]
async fn a_statement_that_may_reach_both_kinds_is_refused_and_changes_nothing() {
    let stack = deploy(&[]).await;
    stack
        .setup(
            "CREATE TABLE log (id INT, FOREIGN KEY (id) REFERENCES t (id) ON DELETE CASCADE); INSERT INTO log VALUES (1);
             CREATE TABLE child (name VARCHAR(255) PRIMARY KEY,
                 FOREIGN KEY (name) REFERENCES seqs (sequence_name) ON DELETE CASCADE);
             INSERT INTO child VALUES ('a');
             CREATE TRIGGER hook AFTER UPDATE ON seq FOR EACH ROW UPDATE t SET n = n + 1;
             CREATE FUNCTION bump() RETURNS INT DETERMINISTIC BEGIN UPDATE t SET n = 0; RETURN 1; END",
        )
        .await;
    set(&stack, "log", "--undo", "off").await;
    let before = stack.dump().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    for sql in [
        "UPDATE t, seqs SET n = 0, next_val = 0",
        "DELETE FROM t",
        "DELETE FROM seqs",
        "REPLACE INTO seqs VALUES ('a', 2)",
    ] {
        refuses(&mut app, sql, &["undo is off", "may write both"]).await;
    }
    refuses(&mut app, NEXT_BLOCK, &["trigger"]).await;
    refuses(&mut app, "UPDATE seqs SET next_val = bump()", &["bump may write"]).await;
    assert_eq!(stack.dump().await, before);

    set(&stack, "seq", "--allow-triggers", "true").await;
    app.run(&format!("{NEXT_BLOCK}; UPDATE seqs SET next_val = 7")).await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value(VALUES).await, "101 51 7");
    stack.settle().await;
}

#[tokio::test]
async fn an_open_local_transaction_keeps_the_settings_that_it_began_with() {
    let stack = deploy(&[]).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    let write = format!("{TAKE}; UPDATE seqs SET next_val = next_val + 50");
    app.run(&format!("BEGIN; {write}")).await;
    set(&stack, "t", "--undo", "off").await;
    set(&stack, "seqs", "--undo", "on").await;
    app.run(&format!("{write}; COMMIT")).await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value(VALUES).await, "100 1 101");

    let xid = app.begin_and_join().await;
    app.run(&write).await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value(VALUES).await, "90 1 101");
    stack.settle().await;
}

#[tokio::test]
async fn the_default_follows_the_tables_present_columns() {
    let stack = deploy(&[]).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    let write = app.prep("UPDATE seqs SET next_val = next_val + 50").await.unwrap();
    app.exec_drop(&write, ()).await.unwrap();
    stack
        .setup("ALTER TABLE seqs ADD owner INT; ALTER TABLE seq ADD id INT AUTO_INCREMENT INVISIBLE PRIMARY KEY")
        .await;
    app.exec_drop(&write, ()).await.unwrap();
    app.run(NEXT_BLOCK).await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value(VALUES).await, "100 51 51");
    stack.settle().await;
}
