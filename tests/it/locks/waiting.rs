//! Who waits, in what order, and how a wait ends.

use mysql_async::prelude::Queryable;
use mysql_async::{Params, Value};

use super::*;

#[tokio::test]
async fn waiters_are_served_in_order_of_arrival() {
    let stack = patient(STOCK).await;
    let (mut holder, held) = holding(&stack, "UPDATE stock SET n = 9 WHERE id = 1").await;
    let mut line = Vec::new();
    for digit in 1..=6 {
        let (app, xid) = joined(&stack, digit % 2).await;
        let filter = if digit % 3 == 0 { "shelf = 1" } else { "id = 1" };
        let write = format!("UPDATE stock SET n = n * 10 + {digit} WHERE {filter}");
        let script = if digit > 3 { format!("BEGIN; {write}; COMMIT") } else { write };
        line.push(queue(&stack, app, &format!("{script}; SELECT global_commit('{xid}')")).await);
    }
    holder.commit(&held).await;
    for waiter in line {
        waiter.finish().await.0.unwrap();
    }
    assert_eq!(stock(&stack).await, "9123456,100,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_local_transaction_waits_before_it_locks_the_row() {
    let stack = patient(
        "CREATE TABLE a (k INT PRIMARY KEY, n INT); INSERT INTO a VALUES (1, 0);
         CREATE TABLE b (k VARCHAR(9) PRIMARY KEY, n INT); INSERT INTO b VALUES ('x', 0);
         CREATE TABLE c (j INT, k VARCHAR(9), n INT, PRIMARY KEY (j, k)); INSERT INTO c VALUES (1, 'x', 0);
         CREATE TABLE d (id INT PRIMARY KEY, k VARCHAR(9) UNIQUE, n INT); INSERT INTO d VALUES (1, 'x', 0);
         CREATE TABLE e (id INT PRIMARY KEY, k VARCHAR(9), n INT); INSERT INTO e VALUES (1, 'x', 0)",
    )
    .await;
    let cases: [(_, _, Value); 5] = [
        ("a", "k = ?", 1.into()),
        ("b", "k IN (?, 'y')", "X".into()),
        ("c", "k = ? AND j = 1", "x".into()),
        ("d", "k = ?", "x".into()),
        ("e", "e.k = ? AND n >= 0", "x".into()),
    ];
    for (table, filter, value) in cases {
        for prepared in [false, true] {
            let (mut holder, held) = holding(&stack, &format!("UPDATE {table} SET n = n + 100")).await;
            let (mut app, xid) = joined(&stack, 1).await;
            let sql = format!("UPDATE {table} SET n = n + 1 WHERE {filter}");
            let value = value.clone();
            let write = queued(&stack, filter, async move {
                app.run("BEGIN").await;
                if prepared {
                    app.exec_drop(sql, Params::Positional(vec![value])).await.unwrap();
                } else {
                    app.run(&sql.replace('?', &value.as_sql(false))).await;
                }
                app.run("COMMIT").await;
            });
            let write = write.await;
            stack.direct().await.run(&format!("SELECT * FROM {table} FOR UPDATE NOWAIT")).await;
            holder.roll_back(&held).await;
            write.finish().await;
            holder.commit(&xid).await;
        }
        assert_eq!(stack.value(&format!("SELECT n FROM {table}")).await, "2");
    }
    stack.settle().await;
}

#[tokio::test]
async fn an_autocommit_statement_is_retried_unseen() {
    let stack = patient(
        "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, u INT UNIQUE, n INT); INSERT INTO t VALUES (1, 1, 0), (2, 2, 0)",
    )
    .await;
    // The statement, what it meets, and then its count, `@runs`, and the row that it wrote.
    let cases = [
        ("UPDATE t SET n = (@runs := @runs + 1) WHERE ABS(u) = 1", "UPDATE t SET n = 5 WHERE id = 1", "1 1 1"),
        ("UPDATE t SET n = (@runs := @runs + 1), u = n + 6 WHERE id = 1", "UPDATE t SET u = 7 WHERE id = 2", "1 1 1"),
        ("INSERT INTO t (n, u) VALUES (LAST_INSERT_ID(), (SELECT 2))", "UPDATE t SET u = 9 WHERE id = 2", "1 0 41"),
    ];
    for (sql, met, wanted) in cases {
        let frees = met.replace("u = 7 WHERE id = 2", "u = 8 WHERE id = 2");
        let (mut holder, held) = holding(&stack, met).await;
        holder.run(&frees).await;
        let (mut app, xid) = joined(&stack, 1).await;
        app.run("SET @runs = 0; DO LAST_INSERT_ID(41)").await;
        let write = queue(&stack, app, sql).await;
        stack.direct().await.run("SELECT * FROM t FOR UPDATE NOWAIT").await;
        holder.commit(&held).await;
        let (result, mut app) = write.finish().await;
        result.unwrap();
        let seen = app.rows("SELECT ROW_COUNT(), @runs, MAX(n) FROM t").await;
        assert_eq!(seen[0].join(" "), wanted, "{sql}");
        app.roll_back(&xid).await;
        stack.setup("UPDATE t SET u = id, n = 0").await;
    }
    stack.settle().await;
}

#[tokio::test]
async fn only_a_waiter_that_has_the_row_gives_way_to_a_rollback() {
    let stack = patient(STOCK).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    let (first, unseen) = joined(&stack, 1).await;
    let (second, yielding) = joined(&stack, 1).await;
    let retried = queue(&stack, first, TAKE_UNNAMED).await;
    let script = format!("BEGIN; UPDATE stock SET n = 0 WHERE id = 2; {TAKE_UNNAMED}");
    let in_the_way = queue(&stack, second, &script).await;
    holder.roll_back(&held).await;
    assert_eq!(error_code(in_the_way.finish().await.0), 1213);
    retried.finish().await.0.unwrap();
    holder.commit(&unseen).await;
    holder.commit(&yielding).await;
    assert_eq!(stock(&stack).await, "90,100,100");
    stack.settle().await;
}

#[tokio::test]
async fn error_1205_undoes_only_its_statement() {
    let stack = deploy("200", STOCK).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    let (mut app, xid) = holding(&stack, "BEGIN; UPDATE stock SET n = 2 WHERE id = 2").await;
    for sql in [TAKE, TAKE_UNNAMED] {
        let error = app.error(sql).await;
        assert_eq!(error.code, 1205, "{error}");
        assert_mentions(&error.message, &[&held[..26], "stock"]);
    }
    app.run("UPDATE stock SET n = 3 WHERE id = 3; COMMIT").await;
    assert_eq!(stock(&stack).await, "90,2,3");
    app.roll_back(&xid).await;
    holder.roll_back(&held).await;
    assert_eq!(stock(&stack).await, "100,100,100");
    stack.settle().await;
}

#[tokio::test]
async fn branches_of_one_global_transaction_share_its_locks() {
    let stack = patient(STOCK).await;
    let (mut first, xid) = holding(&stack, TAKE).await;
    let (outsider, other) = joined(&stack, 0).await;
    let behind = queue(&stack, outsider, TAKE).await;
    let mut second = stack.connect(1).await;
    second.join(&xid).await;
    second.run(&format!("{TAKE}; BEGIN; {TAKE_UNNAMED}; SELECT * FROM stock FOR UPDATE; COMMIT")).await;
    assert_eq!(stock(&stack).await, "70,100,100");
    first.roll_back(&xid).await;
    behind.finish().await.0.unwrap();
    first.commit(&other).await;
    assert_eq!(stock(&stack).await, "90,100,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_wait_ends_on_kill_query_and_when_its_client_vanishes() {
    let stack = patient(STOCK).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    let (mut app, xid) = joined(&stack, 1).await;
    app.run("BEGIN; UPDATE stock SET n = 2 WHERE id = 2").await;
    for proxy in [0, 1] {
        let id = app.id();
        let write = queue(&stack, app, TAKE).await;
        stack.connect(proxy).await.run(&format!("KILL QUERY {id}")).await;
        let result;
        (result, app) = write.finish().await;
        assert_eq!(error_code(result), 1317);
        eventually("the queue is empty", async || waiters(&stack).await == 0).await;
    }
    app.run("COMMIT").await;

    // The driver would read its reply before it hung up, so the test cuts the line itself.
    let line = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = line.local_addr().unwrap().port();
    let proxy = stack.proxies[1].port.address();
    let carrier = tokio::spawn(async move {
        let mut near = line.accept().await?.0;
        let mut far = tokio::net::TcpStream::connect(proxy).await?;
        tokio::io::copy_bidirectional(&mut near, &mut far).await
    });
    let mut vanishing = connect(stack.opts_at(port)).await;
    vanishing.join(&xid).await;
    let write = queue(&stack, vanishing, &format!("BEGIN; UPDATE stock SET n = 3 WHERE id = 3; {TAKE}")).await;
    carrier.abort();
    assert!(write.finish().await.0.is_err());
    eventually("the queue is empty", async || waiters(&stack).await == 0).await;
    stack.direct().await.run("SELECT * FROM stock FOR UPDATE").await;
    holder.commit(&held).await;
    holder.commit(&xid).await;
    assert_eq!(stock(&stack).await, "90,2,100");
    stack.settle().await;
}

/// Each table is new to the proxy, so each update first runs in the hope that its lock is free.
#[tokio::test]
async fn an_update_that_hoped_for_a_free_lock_never_answers_from_an_undecided_row() {
    let cases = [
        ("UPDATE $ SET n = 0", "UPDATE $ SET n = n + 1 WHERE id = 1", "101"),
        ("UPDATE $ SET n = 0", "UPDATE $ SET n = n - 30 WHERE id = 1", "70"),
        ("UPDATE $ SET n = 0", "UPDATE $ SET n = 5 WHERE id = 1 AND n > 50", "5"),
        ("UPDATE $ SET n = 0", "UPDATE $ SET n = 0 WHERE id = 1", "0"),
        ("DELETE FROM $", "UPDATE $ SET n = n + 1 WHERE id = 1", "101"),
        ("BEGIN; UPDATE $ SET n = 0", "UPDATE $ SET n = n + 1 WHERE id = 1", "101"),
    ];
    let stack = patient(STOCK).await;
    for (number, (held, write, wanted)) in cases.into_iter().enumerate() {
        let named = |sql: &str| sql.replace("$", &format!("t{number}"));
        stack.setup(&named("CREATE TABLE $ (id INT PRIMARY KEY, n INT UNSIGNED)")).await;
        stack.setup(&named("INSERT INTO $ VALUES (1, 100)")).await;
        let (mut holder, first) = holding(&stack, &named(held)).await;
        let (app, second) = joined(&stack, 1).await;
        let waiter = queue(&stack, app, &named(write)).await;
        holder.roll_back(&first).await;
        let (outcome, mut app) = waiter.finish().await;
        outcome.unwrap();
        assert_eq!(app.value("SELECT ROW_COUNT()").await, "1", "{write}");
        app.commit(&second).await;
        assert_eq!(stack.value(&named("SELECT n FROM $")).await, wanted, "{write}");
    }
    stack.settle().await;
}

#[tokio::test]
async fn an_update_that_could_not_run_twice_unseen_asks_first() {
    let stack = patient(STOCK).await;
    let (mut app, xid) = joined(&stack, 0).await;
    app.run("UPDATE stock SET n = 1 WHERE id = 3").await;
    app.run("UPDATE stock SET n = LAST_INSERT_ID(LAST_INSERT_ID() + 1) WHERE id = 3").await;
    assert_eq!(app.value("SELECT LAST_INSERT_ID()").await, "1");
    app.run("SET TRANSACTION READ ONLY").await;
    assert_eq!(app.error(TAKE).await.code, 1792);
    app.roll_back(&xid).await;

    let (mut holder, held) = holding(&stack, TAKE).await;
    let (app, xid) = joined(&stack, 1).await;
    let waiter = queue(&stack, app, "UPDATE stock SET n = 0 WHERE id IN (1, 2, 3)").await;
    assert_eq!(stack.api.locks().await.len(), 1, "the waiter holds no later key");
    holder.commit(&held).await;
    waiter.finish().await.1.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "90,100,100");
    stack.settle().await;
}

#[tokio::test]
async fn an_insert_that_waits_for_a_parent_s_lock_skips_no_id() {
    let stack = patient(
        "CREATE TABLE parent (id INT PRIMARY KEY);
         CREATE TABLE child (id INT AUTO_INCREMENT PRIMARY KEY, parent INT, FOREIGN KEY (parent) REFERENCES parent (id))",
    )
    .await;
    let (mut holder, held) = holding(&stack, "INSERT INTO parent VALUES (7)").await;
    let (mut app, _) = joined(&stack, 1).await;
    let writing = tokio::spawn(async move { app.run("INSERT INTO child (parent) SELECT id FROM parent").await });
    eventually("it waits", async || waiters(&stack).await == 1).await;
    holder.commit(&held).await;
    finishes("the insert", writing).await.unwrap();
    assert_eq!(stack.admin().await.column("SELECT id FROM child").await, ["1"]);
}
