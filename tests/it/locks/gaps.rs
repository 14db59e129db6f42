//! Images take no row or gap lock that the bare statement would not.

use super::*;

/// The probes that can run, on a bare connection, while `sql` is open on `app`.
async fn free_probes(stack: &Stack, app: &mut Conn, sql: &str) -> Vec<String> {
    let gaps = [5, 15, 25, 35, 45].map(|id| format!("INSERT INTO t VALUES ({id}, {id}, 0)"));
    let rows = [10, 20, 30, 40].map(|id| format!("SELECT * FROM t WHERE id = {id} FOR UPDATE"));
    app.run(&format!("BEGIN; {sql}")).await;
    let mut probes = Vec::new();
    for probe in gaps.into_iter().chain(rows) {
        let mut db = stack.direct().await;
        // MySQL takes this as one second.
        db.run("SET innodb_lock_wait_timeout = 0; BEGIN").await;
        probes.push(tokio::spawn(async move {
            let result = db.try_rows(&probe).await;
            db.run("ROLLBACK").await;
            result.map_err(|error| assert_eq!(error_code::<()>(Err(error)), 1205)).ok().map(|_| probe)
        }));
    }
    let mut free = Vec::new();
    for probe in probes {
        free.extend(probe.await.unwrap());
    }
    app.run("ROLLBACK").await;
    free
}

/// Each statement gets a table of its own, since rows that wait to be purged change which gaps there are.
async fn assert_no_more_locks(statements: &[&str]) {
    let stack = patient("DO 0").await;
    let (mut app, _) = joined(&stack, 0).await;
    let mut extra = Vec::new();
    for sql in statements {
        let mut free = Vec::new();
        for connection in [&mut stack.direct().await, &mut app] {
            let table = "DROP TABLE IF EXISTS t; CREATE TABLE t (id INT PRIMARY KEY, u INT UNIQUE, n INT);
                         INSERT INTO t VALUES (10, 10, 0), (20, 20, 0), (30, 30, 0), (40, 40, 0)";
            stack.setup(table).await;
            free.push(free_probes(&stack, connection, sql).await);
        }
        extra.extend(
            free[0].iter().filter(|probe| !free[1].contains(probe)).map(|probe| format!("{sql} blocks {probe}")),
        );
    }
    assert!(extra.is_empty(), "{extra:#?}");
}

#[tokio::test]
async fn inserts_lock_no_more_than_bare_ones() {
    assert_no_more_locks(&[
        "INSERT INTO t VALUES (22, 22, 0)",
        "INSERT INTO t VALUES (2, 2, 0), (12, 12, 0), (22, 22, 0), (32, 32, 0), (42, 42, 0)",
        "INSERT IGNORE INTO t VALUES (22, 22, 0), (30, 31, 0)",
        "INSERT IGNORE INTO t VALUES (12, 40, 0)",
    ])
    .await;
}

#[tokio::test]
async fn upserts_lock_no_more_than_bare_ones() {
    assert_no_more_locks(&[
        "INSERT INTO t VALUES (22, 22, 0) ON DUPLICATE KEY UPDATE n = 1",
        "INSERT INTO t VALUES (20, 20, 0) ON DUPLICATE KEY UPDATE n = 1",
        "REPLACE INTO t VALUES (22, 22, 0)",
        "REPLACE INTO t VALUES (2, 30, 1)",
    ])
    .await;
}

#[tokio::test]
async fn updates_lock_no_more_than_bare_ones() {
    assert_no_more_locks(&[
        "UPDATE t SET n = 1 WHERE id = 20",
        "UPDATE t SET n = 1 WHERE id IN (10, 20, 30)",
        "UPDATE t SET n = 1 WHERE u = 20",
        "UPDATE t SET id = 32 WHERE id = 10",
    ])
    .await;
}

#[tokio::test]
async fn deletes_lock_no_more_than_bare_ones() {
    assert_no_more_locks(&[
        "DELETE FROM t WHERE id = 20",
        "DELETE FROM t WHERE id IN (10, 20, 40)",
        "DELETE FROM t WHERE u = 20",
        "DELETE FROM t WHERE id = 22",
    ])
    .await;
}

#[tokio::test]
async fn seeking_a_generated_id_locks_no_gap_after_another_transaction_s_new_row() {
    let table = "CREATE TABLE member (id INT AUTO_INCREMENT PRIMARY KEY, mail VARCHAR(9) UNIQUE, n INT);
                 CREATE TABLE gate (id INT PRIMARY KEY); INSERT INTO gate VALUES (1)";
    for write in [
        "INSERT IGNORE INTO member (mail, n) VALUES ('a', 0), ('b', (SELECT id FROM gate))",
        "INSERT INTO member (mail, n) VALUES ('a', 0), ('b', (SELECT id FROM gate)) ON DUPLICATE KEY UPDATE n = 1",
    ] {
        let stack = impatient(table).await;
        let mut gate = stack.admin().await;
        gate.run("BEGIN; SELECT * FROM gate FOR UPDATE").await;
        let (mut app, _) = holding(&stack, "BEGIN").await;
        // The write has its ids when it waits at the gate, so the other's row comes after its own.
        let writing = waiting(async move { (app.run(write).await, app).1 }).await;
        let mut other = stack.admin().await;
        other.run("BEGIN; INSERT INTO member (mail) VALUES ('x')").await;
        gate.run("COMMIT").await;
        let _open = writing.finish().await;
        finishes(write, other.run("SET innodb_lock_wait_timeout = 1; INSERT INTO member (mail) VALUES ('y')")).await;
    }
}
