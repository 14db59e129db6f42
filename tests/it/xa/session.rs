//! The client's connection during a branch and after it.

use mysql_async::prelude::Queryable;

use super::twin::Twins;
use super::*;

#[tokio::test]
async fn counts_ids_warnings_and_flags_are_the_databases_own() {
    let tables = "DROP TABLE IF EXISTS serial; CREATE TABLE serial (id INT AUTO_INCREMENT PRIMARY KEY, n TINYINT);
                  DROP TABLE IF EXISTS loose; CREATE TABLE loose (id INT AUTO_INCREMENT, n TINYINT, KEY (id),
                  FTS_DOC_ID BIGINT UNSIGNED NOT NULL DEFAULT 1 INVISIBLE)";
    let twins = Twins::start(tables, &[]).await;
    let looks = ["SELECT ROW_COUNT(), LAST_INSERT_ID(), FOUND_ROWS(), @@warning_count", "SHOW WARNINGS"];
    for (table, way) in [("serial", "at captured"), ("loose", "xa table")] {
        let found = "SELECT * FROM t";
        let insert = &*format!("INSERT IGNORE INTO {table} (n) VALUES (1), (999)");
        twins.check(&[&[found, insert][..], &looks].concat(), &[way]).await;
        twins.check(&[&["BEGIN", found, insert][..], &looks, &["COMMIT", "SELECT ROW_COUNT()"]].concat(), &[way]).await;
        let clean = &*format!("INSERT INTO {table} (n) VALUES (1)");
        twins.check(&[&[found, "BEGIN", clean, "COMMIT"][..], &looks].concat(), &[way]).await;
        let wrong = &*format!("INSERT INTO {table} (n) VALUES (1), (999)");
        twins.check(&[&[found, wrong][..], &looks].concat(), &[]).await;
    }
    settle(&twins.stack).await;
}

#[tokio::test]
async fn variables_temporary_tables_and_prepared_statements_outlast_a_branch() {
    let stack = deploy(&MODES).await;
    for proxy in 0..2 {
        let mut app = stack.connect(proxy).await;
        app.run("SET @v = 7, time_zone = '+03:00'; PREPARE named FROM 'SELECT @v + 1'").await;
        app.run("CREATE TEMPORARY TABLE scratch SELECT 5 AS n").await;
        let id = app.value("SELECT CONNECTION_ID()").await;
        let take = app.prep("CALL take(?)").await.unwrap();
        let xid = app.begin_and_join().await;
        app.exec_drop(&take, (1,)).await.unwrap();
        app.exec_drop(&take, (2,)).await.unwrap();
        let session = "SELECT CONNECTION_ID(), @v, @@time_zone, @@pseudo_slave_mode, n FROM scratch";
        assert_eq!(app.rows(session).await, [[&*id, "7", "+03:00", "0", "5"]]);
        app.commit(&xid).await;
        assert_eq!(app.value("EXECUTE named").await, "8");
    }
    assert_eq!(counts(&stack).await, "98,98,100");
    settle(&stack).await;
}

#[tokio::test]
async fn a_local_transaction_that_has_only_read_may_leave_its_xid_and_go_on() {
    let stack = deploy(&MODES).await;
    for proxy in 0..2 {
        for end in ["COMMIT", "BEGIN", "ROLLBACK"] {
            let (mut app, xid) = holding(&stack, proxy, "BEGIN; SELECT * FROM t; SELECT global_leave()").await;
            app.run(TAKE).await;
            app.run(end).await;
            assert_eq!((branches(&stack, &xid).await, prepared(&stack).await), (vec![], vec![]));
            app.roll_back(&xid).await;
        }
    }
    assert_eq!(counts(&stack).await, "60,100,100");
    settle(&stack).await;
}

#[tokio::test]
async fn an_open_branch_keeps_its_xid_and_dies_with_its_connection_or_a_reset() {
    let stack = deploy(&MODES).await;
    for proxy in 0..2 {
        let (mut app, xid) = holding(&stack, proxy, "BEGIN; CALL take(1); SELECT global_leave()").await;
        assert_eq!(app.error(&format!("SELECT global_commit('{xid}')")).await.code, 1400);
        assert!(app.reset().await.unwrap());
        app.run(&tagged(&xid, "BEGIN; CALL take(1)")).await;
        app.disconnect().await.unwrap();
        assert_eq!(stack.value("SELECT n FROM t WHERE id = 1 FOR UPDATE").await, "100");
        assert_eq!(branches(&stack, &xid).await, [""; 0]);
        stack.connect(proxy).await.commit(&xid).await;
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_branch_that_commits_after_the_decision_fails_and_leaves_a_usable_session() {
    let stack = deploy(&MODES).await;
    for proxy in 0..2 {
        for (decision, code) in [("commit", 1399), ("rollback", 1402)] {
            let (mut app, xid) = holding(&stack, proxy, "BEGIN; CALL take(1)").await;
            stack.connect(proxy).await.run(&format!("SELECT global_{decision}('{xid}')")).await;
            assert_eq!(app.error("COMMIT").await.code, code);
            app.run("SELECT global_leave()").await;
            assert_eq!(app.value("SELECT n FROM t WHERE id = 1 FOR UPDATE").await, "100");
            assert!(!in_transaction(&mut app).await);
        }
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_deadlock_in_the_database_ends_the_branch_and_leaves_a_usable_session() {
    let stack = deploy(&MODES).await;
    for proxy in 0..2 {
        for second in [TAKE_OTHER, "CALL take(2)", "SELECT * FROM t WHERE id = 2 FOR UPDATE"] {
            let (mut app, xid) = holding(&stack, proxy, "BEGIN; CALL take(1)").await;
            // InnoDB gives up the transaction that has done less.
            let mut heavy = stack.direct().await;
            heavy.run(&format!("BEGIN; INSERT INTO heap VALUES (0){}; {TAKE_OTHER}", ", (0)".repeat(99))).await;
            let heavy = send(heavy, &format!("{TAKE}; ROLLBACK"));
            assert_eq!(app.error(second).await.code, 1213, "{second}");
            heavy.await.unwrap().unwrap();

            assert!(!in_transaction(&mut app).await);
            app.run("BEGIN; CALL take(3); COMMIT").await;
            assert_eq!(branches(&stack, &xid).await.len(), 1);
            app.commit(&xid).await;
        }
    }
    assert_eq!(counts(&stack).await, "100,100,94");
    settle(&stack).await;
}

#[tokio::test]
async fn a_tagged_call_keeps_its_open_branch_from_being_committed_globally() {
    let stack = deploy(&MODES).await;
    for proxy in 0..2 {
        let (mut app, xid) = holding(&stack, proxy, "BEGIN; SELECT * FROM t; SELECT global_leave()").await;
        app.run(&tagged(&xid, "CALL take(1)")).await;
        assert_eq!(app.error(&format!("SELECT global_commit('{xid}')")).await.code, 1400);
        app.run("ROLLBACK").await;
        app.roll_back(&xid).await;
    }
    settle(&stack).await;
}
