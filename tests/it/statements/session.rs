//! Capture beside other sessions, and in sessions that change under it.

use mysql_async::prelude::Queryable;

use crate::support::*;

#[tokio::test]
async fn rows_that_others_add_meanwhile_never_escape() {
    let stack = Stack::start().await;
    stack.setup("CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, k INT UNIQUE, n INT NOT NULL DEFAULT 0)").await;
    let mut other = stack.direct().await;
    let mut app = stack.connect(0).await;
    let inserts = tokio::spawn(async move {
        for k in 0..600 {
            // It may lose a deadlock, which is the database's affair.
            other.try_rows(&format!("INSERT IGNORE INTO t (k) VALUES ({k})")).await.ok();
        }
    });
    app.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").await;
    let mut rounds = 0;
    while !inserts.is_finished() || rounds < 3 {
        rounds += 1;
        let xid = app.begin_and_join().await;
        let next: i64 = stack.value("SELECT IFNULL(MAX(k), 0) FROM t").await.parse().unwrap();
        for sql in [
            format!("UPDATE t SET n = n + 1 WHERE k > {}", next - 5),
            format!(
                "INSERT INTO t (k, n) VALUES ({}, 1), ({}, 1) ON DUPLICATE KEY UPDATE n = n + 1",
                next + 8,
                next + 16
            ),
            "INSERT INTO t (n) SELECT 1 UNION ALL SELECT 2".to_owned(),
        ] {
            if let Err(error) = app.try_rows(&sql).await {
                assert_eq!(error_code::<()>(Err(error)), 1213);
            }
        }
        app.roll_back(&xid).await;
        assert_eq!(stack.value("SELECT COUNT(*) FROM t WHERE n <> 0").await, "0");
    }
    stack.settle().await;
}

#[tokio::test]
async fn a_subquery_reads_current_rows_and_not_the_snapshot() {
    let stack = Stack::start().await;
    stack
        .setup("CREATE TABLE t (id INT PRIMARY KEY); CREATE TABLE pick (id INT PRIMARY KEY); INSERT INTO t VALUES (1)")
        .await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("BEGIN; SELECT * FROM pick").await;
    stack.setup("INSERT INTO pick VALUES (1)").await;
    app.run("UPDATE t SET id = 2 WHERE id IN (SELECT id FROM pick); COMMIT").await;
    assert_eq!(stack.value("SELECT id FROM t").await, "2");
    app.roll_back(&xid).await;
    assert_eq!(stack.value("SELECT id FROM t").await, "1");
}

#[tokio::test]
async fn a_write_does_not_fix_the_snapshot() {
    let stack = Stack::start().await;
    stack
        .setup("CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, u CHAR(3) UNIQUE); CREATE TABLE news (n INT)")
        .await;
    let mut app = stack.connect(0).await;
    app.begin_and_join().await;
    app.run("BEGIN; REPLACE INTO t (u) VALUES ('a'); UPDATE t SET id = 5; DELETE FROM t WHERE u = 'a'").await;
    stack.setup("INSERT INTO news VALUES (1)").await;
    assert_eq!(app.value("SELECT COUNT(*) FROM news").await, "1");
}

#[tokio::test]
async fn a_prepared_statement_keeps_the_schema_that_it_was_prepared_in() {
    let stack = Stack::start().await;
    for schema in [&stack.main, &stack.other] {
        stack
            .setup(&format!(
                "CREATE TABLE {schema}.t (id INT PRIMARY KEY, n INT); INSERT INTO {schema}.t VALUES (1, 0)"
            ))
            .await;
    }
    let seed = stack.dump().await;
    let mut app = stack.connect(0).await;
    let update = app.prep("UPDATE t SET n = ? WHERE n = 0").await.unwrap();
    app.run(&format!("USE {}", stack.other)).await;
    let xid = app.begin_and_join().await;
    app.exec_drop(&update, (5,)).await.unwrap();
    assert_eq!(app.value(&format!("SELECT CONCAT(a.n, b.n) FROM {}.t a, t b", stack.main)).await, "50");
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, seed);
}

#[tokio::test]
async fn a_byte_that_looks_like_a_backslash_ends_no_string_early() {
    let stack = Stack::start().await;
    stack
        .setup(
            "CREATE TABLE `表` (id VARCHAR(9) CHARSET sjis PRIMARY KEY, `能` INT); INSERT INTO `表` VALUES ('ソ', 0)",
        )
        .await;
    let seed = stack.dump().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    app.run("SET NAMES sjis").await;
    let sql = format!("UPDATE 表 SET 能 = 1 WHERE id = 'ソ' /*xid='{xid}'*/");
    app.query_drop(&*encoding_rs::SHIFT_JIS.encode(&sql).0).await.unwrap();
    assert_eq!(stack.value("SELECT `能` FROM `表`").await, "1");
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, seed);
}

#[tokio::test]
async fn a_tagged_write_does_not_end_table_locks() {
    let stack = Stack::start().await;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY)").await;
    let mut app = stack.connect(0).await;
    let insert = format!("/*xid='{}'*/ INSERT INTO t VALUES (1)", app.begin().await);
    app.run("LOCK TABLES t WRITE").await;
    assert_mentions(&app.error(&insert).await.message, &["UNLOCK TABLES"]);
    app.run("UNLOCK TABLES").await;
    app.run(&insert).await;
    assert_eq!(stack.undo_rows().await, 1);
}
