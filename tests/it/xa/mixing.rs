//! AT and XA branches side by side.

use super::*;

const AT: usize = 0;
const XA: usize = 1;
const AUTO: usize = 2;
/// Writes of the first row of `t`, and how much each takes.
const WRITES: [(usize, &str, u32); 4] =
    [(XA, TAKE, 10), (XA, "CALL take(1)", 1), (AUTO, "CALL take(1)", 1), (AUTO, "INSERT INTO hooked VALUES (1)", 1)];

async fn start() -> Stack {
    deploy(&["at", "xa", "auto"]).await
}

async fn someone_queues(stack: &Stack) {
    let queues = async || stack.api.locks().await.iter().any(|lock| lock["waiter_count"] == 1);
    eventually("a statement waits for a global lock", queues).await;
}

async fn the_procedure_runs(stack: &Stack) {
    let running = "SELECT COUNT(*) FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'UPDATE t%'";
    eventually("the procedure runs", async || stack.value(running).await == "1").await;
}

#[tokio::test]
async fn one_transaction_holds_both_kinds_in_either_order() {
    let stack = start().await;
    let scripts: [(&[_], _); 3] = [
        (&[(AT, TAKE), (XA, TAKE)], "80,100,100"),
        (&[(XA, TAKE), (AT, TAKE_OTHER)], "90,90,100"),
        (&[(AT, TAKE), (AUTO, "CALL take(1)"), (AUTO, TAKE_OTHER), (XA, "CALL take(2)")], "89,89,100"),
    ];
    for (script, committed) in scripts {
        for commit in [false, true] {
            stack.setup("UPDATE t SET n = 100").await;
            let mut app = stack.connect(AT).await;
            let xid = app.begin().await;
            for (proxy, sql) in script {
                stack.connect(*proxy).await.run(&tagged(&xid, sql)).await;
            }
            if commit {
                app.commit(&xid).await
            } else {
                app.roll_back(&xid).await
            }
            assert_eq!(counts(&stack).await, if commit { committed } else { "100,100,100" }, "{script:?}");
        }
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_branch_that_registers_first_is_still_rolled_back_before_the_record_that_needs_its_rows() {
    let stack = start().await;
    stack.setup("CREATE TABLE child (id INT PRIMARY KEY, t INT, FOREIGN KEY (t) REFERENCES t (id))").await;
    stack.setup("CREATE PROCEDURE scan() UPDATE t SET n = 0 WHERE id < 2").await;
    stack.setup("INSERT INTO child VALUES (1, 1)").await;
    let before = stack.dump().await;
    // Restoring the child needs a shared lock on its parent, which the prepared branch has.
    let (mut app, xid) = holding(&stack, XA, "CALL scan()").await;
    stack.connect(AT).await.run(&tagged(&xid, "DELETE FROM child WHERE id = 1")).await;
    assert_eq!(branches(&stack, &xid).await, ["xa mode", "at mode"]);
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, before);
    settle(&stack).await;
}

#[tokio::test]
async fn an_xa_branch_waits_for_undecided_rows_and_lets_their_rollback_pass() {
    let stack = start().await;
    for (proxy, write, taken) in WRITES {
        for (sql, commit) in
            [(write.to_owned(), false), (format!("BEGIN; {write}; COMMIT"), false), (write.into(), true)]
        {
            stack.setup("UPDATE t SET n = 100; DELETE FROM hooked").await;
            let (mut holder, first) = holding(&stack, AT, TAKE).await;
            let (app, second) = holding(&stack, proxy, "DO 0").await;
            let writing = send(app, &sql);
            someone_queues(&stack).await;
            if commit {
                holder.commit(&first).await
            } else {
                holder.roll_back(&first).await
            }
            writing.await.unwrap().unwrap();
            holder.commit(&second).await;
            assert_eq!(counts(&stack).await, format!("{},100,100", if commit { 90 } else { 100 } - taken), "{sql}");
        }
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_record_that_lands_while_a_procedure_runs_is_not_overwritten() {
    let stack = start().await;
    for (commit, wanted) in [(false, "100,100,100"), (true, "89,100,100")] {
        let (mut holder, first) = holding(&stack, AT, &format!("BEGIN; {TAKE}")).await;
        let (app, second) = holding(&stack, AUTO, "DO 0").await;
        let writing = send(app, "CALL take(1)");
        the_procedure_runs(&stack).await;
        holder.run("COMMIT").await;
        someone_queues(&stack).await;
        if commit {
            holder.commit(&first).await;
            writing.await.unwrap().unwrap();
        } else {
            holder.roll_back(&first).await;
            assert_eq!(error_code(writing.await.unwrap()), 1213);
        }
        holder.commit(&second).await;
        assert_eq!(counts(&stack).await, wanted);
    }
    settle(&stack).await;
}

#[tokio::test]
async fn an_open_branch_that_wrote_an_undecided_row_does_not_hold_up_its_rollback() {
    let stack = start().await;
    let (mut holder, first) = holding(&stack, AT, &format!("BEGIN; {TAKE}")).await;
    let (app, second) = holding(&stack, AUTO, "BEGIN").await;
    let writing = send(app, "CALL take(1)");
    the_procedure_runs(&stack).await;
    holder.run("COMMIT").await;
    holder.roll_back(&first).await;
    assert_eq!(error_code(writing.await.unwrap()), 1213);
    holder.commit(&second).await;
    assert_eq!(counts(&stack).await, "100,100,100");
    settle(&stack).await;
}

#[tokio::test]
async fn only_the_tables_that_a_statement_may_reach_make_it_wait() {
    let stack = deploy_on(Server::shared(), &["at", "xa"], &["--lock-wait-ms", "0"]).await;
    stack
        .setup(
            "CREATE TABLE child (t INT, FOREIGN KEY (t) REFERENCES t (id));
             CREATE TRIGGER on_child BEFORE INSERT ON child FOR EACH ROW SET @fired = 1;
             DROP TABLE heap; CREATE TABLE heap (n INT);
             CREATE TRIGGER on_heap BEFORE INSERT ON heap FOR EACH ROW SET @fired = 1;
             CREATE VIEW v AS SELECT * FROM t",
        )
        .await;
    let (mut holder, first) = holding(&stack, AT, TAKE).await;
    let (mut app, second) = holding(&stack, XA, "SET @sql = 'INSERT INTO heap VALUES (1)'").await;
    for sql in [
        "CALL take(3)",
        "UPDATE v SET n = 0 WHERE id = 3",
        "INSERT INTO child VALUES (3)",
        "PREPARE s FROM @sql; EXECUTE s",
    ] {
        let error = app.error(sql).await;
        assert_eq!(error.code, 1205, "{sql}: {error}");
    }
    app.run(&format!("{TAKE_OTHER}; INSERT INTO heap VALUES (1)")).await;
    let insert = "INSERT INTO heap VALUES (2)";
    app.run(&if stack.server.is_mariadb() { format!("EXECUTE IMMEDIATE '{insert}'") } else { insert.into() }).await;
    app.commit(&second).await;
    holder.roll_back(&first).await;
    assert_eq!((&*counts(&stack).await, &*stack.value("SELECT SUM(n) FROM heap").await), ("100,90,100", "3"));
    settle(&stack).await;
}

#[tokio::test]
async fn an_at_branch_waits_for_a_prepared_row() {
    let stack = start().await;
    for (write, wanted) in [(TAKE, "90,100,100"), ("CALL take(1)", "80,100,100")] {
        let (mut holder, first) = holding(&stack, XA, write).await;
        let (mut app, second) = holding(&stack, AT, "DO 0").await;
        let writing = waiting(async move { app.run(TAKE).await }).await;
        holder.roll_back(&first).await;
        writing.finish().await;
        holder.commit(&second).await;
        assert_eq!(counts(&stack).await, wanted);
    }
    settle(&stack).await;
}

/// Only error 1400 can end these waits before the test gives up.
#[tokio::test]
async fn waiting_for_a_prepared_branch_of_the_same_transaction_is_an_error() {
    let stack = start().await;
    let call = "CALL take(1)";
    let read = "SELECT * FROM t WHERE id = 1 FOR UPDATE";
    let clashes = [
        (TAKE, XA, TAKE),
        (TAKE, AT, TAKE),
        (TAKE, AUTO, read),
        (TAKE, AUTO, call),
        (call, AT, TAKE),
        (call, XA, read),
    ];
    for (first, proxy, second) in clashes {
        let (mut holder, xid) = holding(&stack, XA, first).await;
        let mut app = stack.connect(proxy).await;
        app.run("SET innodb_lock_wait_timeout = 600").await;
        let error = app.error(&tagged(&xid, second)).await;
        assert_eq!(error.code, 1400, "{second} after {first}: {error}");
        assert_mentions(&error.message, &["prepared", "one local transaction"]);
        app.run(&tagged(&xid, TAKE_OTHER)).await;
        holder.roll_back(&xid).await;
    }
    assert_eq!(counts(&stack).await, "100,100,100");
    settle(&stack).await;
}
