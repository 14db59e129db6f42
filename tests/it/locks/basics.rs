//! Global locks, as a client meets them.

use crate::support::stock::*;
use crate::support::*;

#[tokio::test]
async fn a_writer_waits_for_the_decision_and_builds_on_it() {
    let stack = stocked(Stack::plan().proxies(2)).await;
    for (decision, wanted) in [("commit", "80,100"), ("rollback", "90,100")] {
        for script in [TAKE.to_owned(), format!("BEGIN; {TAKE}; COMMIT")] {
            stack.setup("UPDATE stock SET n = 100").await;
            let mut holder = stack.connect(0).await;
            let mut waiter = stack.connect(1).await;
            let held = holder.begin_and_join().await;
            let next = waiter.begin_and_join().await;
            holder.run(TAKE).await;
            let write = waiting(async move { waiter.run(&script).await }).await;
            holder.run(&format!("SELECT global_{decision}('{held}')")).await;
            write.finish().await;
            holder.commit(&next).await;
            assert_eq!(stock(&stack).await, wanted);
        }
    }
    stack.settle().await;
}

#[tokio::test]
async fn plain_sql_and_other_rows_do_not_wait() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let first = app.begin().await;
    let second = app.begin().await;
    app.run(&tagged(&first, TAKE)).await;
    app.run(&tagged(&second, "UPDATE stock SET n = 0 WHERE id = 2")).await;
    assert_eq!(app.value("SELECT n FROM stock WHERE id = 1 FOR UPDATE").await, "90");
    app.run(TAKE).await;
    app.commit(&first).await;
    app.roll_back(&second).await;
    assert_eq!(stock(&stack).await, "80,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_locking_read_returns_only_decided_data() {
    let stack = stocked(Stack::plan()).await;
    let mut holder = stack.connect(0).await;
    let mut reader = stack.connect(0).await;
    let held = holder.begin_and_join().await;
    reader.begin_and_join().await;
    holder.run(TAKE).await;
    assert_eq!(reader.value("SELECT n FROM stock WHERE id = 1").await, "90");
    let read = waiting(async move { reader.value("SELECT n FROM stock WHERE id = 1 FOR UPDATE").await }).await;
    holder.roll_back(&held).await;
    assert_eq!(read.finish().await, "100");
}

#[tokio::test]
async fn too_long_a_wait_is_error_1205_and_names_the_holder() {
    let stack = stocked(Stack::plan().proxy_flags(&["--lock-wait-ms", "1000"])).await;
    let mut app = stack.connect(0).await;
    let holder = app.begin().await;
    let waiter = app.begin().await;
    app.run(&tagged(&holder, TAKE)).await;
    // A whole xid would let the waiter decide the holder.
    assert_refused(&mut app, &tagged(&waiter, TAKE), 1205, &[&holder[..26]]).await;
    assert_eq!(stock(&stack).await, "90,100");

    app.commit(&holder).await;
    app.run(&tagged(&waiter, TAKE)).await;
    app.commit(&waiter).await;
    assert_eq!(stock(&stack).await, "80,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_waiter_in_the_way_of_a_rollback_loses_its_local_transaction_only() {
    let stack = stocked(Stack::plan()).await;
    let mut holder = stack.connect(0).await;
    let mut waiter = stack.connect(0).await;
    let held = holder.begin_and_join().await;
    let next = waiter.begin_and_join().await;
    holder.run(TAKE).await;
    waiter.run("BEGIN; UPDATE stock SET n = 0 WHERE id = 2").await;
    // This names no key, so it has InnoDB's lock on the row before it meets the global lock.
    let write =
        waiting(async move { (waiter.error("UPDATE stock SET n = 1 WHERE n = 90; COMMIT").await, waiter) }).await;
    holder.roll_back(&held).await;

    let (error, mut waiter) = write.finish().await;
    assert_eq!((error.code, error.state.as_str()), (1213, "40001"), "{error}");
    waiter.run("COMMIT").await;
    assert_eq!(stock(&stack).await, "100,100");
    waiter.run(TAKE).await;
    waiter.commit(&next).await;
    assert_eq!(stock(&stack).await, "90,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_cycle_of_global_locks_costs_one_whole_global_transaction() {
    let stack = stocked(Stack::plan().proxies(2)).await;
    let mut first = stack.connect(0).await;
    let mut second = stack.connect(1).await;
    let xids = [first.begin_and_join().await, second.begin_and_join().await];
    first.run("UPDATE stock SET n = n + 1 WHERE id = 1").await;
    second.run("UPDATE stock SET n = n + 2 WHERE id = 2").await;
    let earlier = waiting(async move { first.try_rows("UPDATE stock SET n = n + 1 WHERE id = 2").await }).await;
    let later = second.try_rows("UPDATE stock SET n = n + 2 WHERE id = 1").await;

    let (victim, error, wanted) = match (earlier.finish().await, later) {
        (Ok(_), Err(error)) => (1, error, "101,101"),
        (Err(error), Ok(_)) => (0, error, "102,102"),
        other => panic!("expected one victim: {other:?}"),
    };
    assert_eq!(error_code::<()>(Err(error)), 1213);
    let mut caller = stack.connect(0).await;
    assert_refused(&mut caller, &format!("SELECT global_commit('{}')", xids[victim]), 1402, &[]).await;
    caller.commit(&xids[1 - victim]).await;
    assert_eq!(stock(&stack).await, wanted);
    stack.settle().await;
}
