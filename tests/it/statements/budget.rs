//! Writes that are too large to be parsed on sight, and the memory that they share.

use crate::support::*;

/// Returns an `INSERT` of 6,000 rows, of which the proxy first reads only the head.
fn large_insert(table: &str, first_id: u32) -> String {
    let rows: Vec<_> = (first_id..first_id + 6000).map(|id| format!("({id},'row {id}')")).collect();
    format!("INSERT INTO {table} VALUES {}", rows.join(","))
}

fn tables(names: &[&str]) -> String {
    names.iter().map(|name| format!("CREATE TABLE {name} (id INT PRIMARY KEY, s TEXT);")).collect()
}

#[tokio::test]
async fn a_large_write_waits_for_the_budget_and_a_small_one_does_not() {
    let flags = ["--write-budget-bytes", "0", "--write-budget-wait-ms", "50"];
    let stack = Stack::plan().proxy_flags(&flags).start().await;
    stack.setup(&tables(&["a", "b"])).await;
    stack.setup(&large_insert("b", 10_000)).await;
    let seed = stack.dump().await;
    let mut holder = stack.connect(0).await;
    let first = holder.begin_and_join().await;
    holder.run(&format!("BEGIN; {}", large_insert("a", 0))).await;

    let mut app = stack.connect(0).await;
    let second = app.begin_and_join().await;
    app.run("BEGIN; INSERT INTO b VALUES (-1, 'small')").await;
    let writes = [large_insert("b", 0), "UPDATE b SET s = 'changed'".into()];
    for sql in &writes {
        let error = app.error(sql).await;
        assert_eq!(error.code, 1205, "{error}");
        assert_mentions(&error.message, &["--write-budget-bytes"]);
    }
    assert_eq!(app.value("SELECT CONCAT(COUNT(*), ' ', SUM(s = 'changed')) FROM b").await, "6001 0");

    holder.run("COMMIT").await;
    app.run(&format!("{}; COMMIT", writes.join(";"))).await;
    app.roll_back(&second).await;
    holder.roll_back(&first).await;
    assert_eq!(stack.dump().await, seed);
}

#[tokio::test]
async fn concurrent_large_writes_take_turns() {
    let stack = Stack::plan().proxy_flags(&["--write-budget-bytes", "4194304"]).start().await;
    stack.setup(&tables(&["t"])).await;
    let write = async |first_id| {
        let mut app = stack.connect(0).await;
        let xid = app.begin_and_join().await;
        app.run(&format!("BEGIN; {}", large_insert("t", first_id))).await;
        app.run(&format!("{}; COMMIT", large_insert("t", first_id + 10_000))).await;
        app.commit(&xid).await;
    };
    tokio::join!(write(0), write(20_000), write(40_000));
    assert_eq!(stack.value("SELECT COUNT(*) FROM t").await, "36000");
}

#[tokio::test]
async fn rows_past_a_limit_are_refused_before_they_ask_for_memory() {
    for (flag, limit) in [("--max-branch-rows", "5999"), ("--max-branch-bytes", "50000")] {
        let stack = Stack::plan().proxy_flags(&[flag, limit]).start().await;
        stack.setup(&tables(&["t"])).await;
        let mut app = stack.connect(0).await;
        app.begin_and_join().await;
        // Parsed whole, it would be refused for its unknown function.
        let error = app.error(&format!("{}, (-1, nowhere())", large_insert("t", 0))).await;
        assert_mentions(&error.message, &[flag]);
        app.run("CREATE TEMPORARY TABLE t (id INT, s TEXT)").await;
        app.run(&large_insert("t", 0)).await;
        assert_eq!(app.affected_rows(), 6000);
    }
}

#[tokio::test]
async fn a_large_plain_write_is_judged_by_its_head_and_its_tag() {
    let mut stack = Stack::start().await;
    stack.setup(&tables(&["guarded", "free"])).await;
    let backend = stack.server.url(&stack.main);
    let proxy = stack.add_proxy(&backend, &["--require-xid", &format!("{}.guarded", stack.main)]).await;
    let mut app = stack.connect(proxy).await;
    app.run(&format!("DO 0; {}, (-1, ROW_COUNT())", large_insert("free", 0))).await;
    app.run(&large_insert("free", 6000)).await;
    assert_eq!(stack.value("SELECT CONCAT(COUNT(*), ' ', MIN(s)) FROM free").await, "12001 0");
    assert_eq!(app.error(&large_insert("guarded", 0)).await.code, 1400);

    let xid = app.begin().await;
    app.run(&format!("{} /*xid='{xid}'*/", large_insert("guarded", 0))).await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value("SELECT COUNT(*) FROM guarded").await, "0");
}
