//! Large statements, and those past the limits.

use mysql_async::prelude::Queryable;

use crate::support::*;

/// `t` with ids from 1 to 100,000.
const HUNDRED_THOUSAND: &str = "
    CREATE TABLE t (id INT PRIMARY KEY, n INT, s VARCHAR(20));
    INSERT INTO t WITH RECURSIVE c (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM c WHERE i < 399)
    SELECT a.i * 250 + b.i + 1, a.i, CONCAT('row ', b.i) FROM c a, c b WHERE b.i < 250";

#[tokio::test]
async fn a_hundred_thousand_rows_are_undone() {
    let stack = Stack::start().await;
    stack.setup(HUNDRED_THOUSAND).await;
    let sum = "SELECT CONCAT(COUNT(*), ' ', SUM(CRC32(CONCAT_WS(',', id, n, s)))) FROM t";
    let seed = stack.value(sum).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET n = n + 1, s = NULL").await;
    assert_eq!(app.affected_rows(), 100_000);
    app.run(&format!("SELECT global_rollback('{xid}')")).await;
    eventually("the rollback ends", async || app.status(&xid).await == "rolled_back").await;
    assert_eq!(stack.value(sum).await, seed);
    stack.settle().await;
}

#[tokio::test]
async fn a_forty_megabyte_value_is_undone() {
    let stack = Stack::start().await;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY, b LONGBLOB)").await;
    let mut noise = vec![0; 40 << 20];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    let mut app = connect(stack.opts(0).max_allowed_packet(Some(64 << 20))).await;
    let first = app.begin_and_join().await;
    app.exec_drop("INSERT INTO t VALUES (?, ?)", (1, noise)).await.unwrap();
    app.commit(&first).await;
    let digest = "SELECT CONCAT(LENGTH(b), ' ', CRC32(b)) FROM t";
    let seed = stack.value(digest).await;
    assert!(seed.starts_with("41943040 "));

    let second = app.begin_and_join().await;
    app.run("DELETE FROM t WHERE id = 1").await;
    app.roll_back(&second).await;
    assert_eq!(stack.value(digest).await, seed);
    stack.settle().await;
}

#[tokio::test]
async fn past_a_limit_the_statement_is_refused_and_the_transaction_goes_on() {
    let flags = ["--max-branch-rows", "3", "--max-branch-bytes", "5000", "--max-nesting", "2"];
    let stack = Stack::plan().proxy_flags(&flags).start().await;
    stack
        .setup(
            "CREATE TABLE t (id INT PRIMARY KEY, b BLOB, up INT, FOREIGN KEY (up) REFERENCES t (id) ON DELETE CASCADE)",
        )
        .await;
    stack
        .setup("INSERT INTO t VALUES (1, '', NULL), (2, '', 1), (3, '', 2), (4, '', 3), (9, REPEAT('x', 6000), NULL)")
        .await;
    let seed = stack.dump().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("BEGIN; UPDATE t SET b = 'kept' WHERE id = 1").await;
    for (sql, flag) in [
        ("UPDATE t SET b = 'x' WHERE id < 9", "--max-branch-rows"),
        ("UPDATE t SET b = 'x' WHERE id IN (2, 3, 4)", "--max-branch-rows"),
        ("INSERT INTO t (id) VALUES (11), (12), (13), (14)", "--max-branch-rows"),
        ("DELETE FROM t WHERE id = 9", "--max-branch-bytes"),
        ("UPDATE t SET b = REPEAT('y', 6000) WHERE id = 2", "--max-branch-bytes"),
        ("DELETE FROM t WHERE (((id = 4)))", "--max-nesting"),
        ("DELETE FROM t WHERE id = 1", "--max-nesting"),
    ] {
        let error = app.error(sql).await;
        assert_eq!(error.code, 1235, "{sql}: {error}");
        assert_mentions(&error.message, &[flag]);
    }
    app.run("DELETE FROM t WHERE id = 4; COMMIT").await;
    assert_eq!(stack.value("SELECT GROUP_CONCAT(id, LEFT(b, 4) ORDER BY id) FROM t").await, "1kept,2,3,9xxxx");
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, seed);
}
