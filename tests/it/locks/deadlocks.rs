//! Cycles end by themselves: no wait in these tests can time out.

use super::*;

#[tokio::test]
async fn a_cycle_across_two_databases_costs_one_victim() {
    let mut stack = patient(STOCK).await;
    let other = stack.other.clone();
    stack.setup(&format!("USE {other}; {STOCK}")).await;
    let far = stack.add_proxy(&stack.server.url(&other), &["--lock-wait-ms", "600000"]).await;
    let (mut near, first) = holding(&stack, TAKE).await;
    let (mut away, second) = joined(&stack, far).await;
    away.run(&format!("USE {other}; UPDATE stock SET n = 0 WHERE id = 1; SELECT global_leave()")).await;
    away.join(&first).await;
    near.run("SELECT global_leave()").await;
    near.join(&second).await;
    let survivor = queue(&stack, away, TAKE).await;
    assert_eq!(near.error(TAKE).await.code, 1213);
    let (result, mut away) = survivor.finish().await;
    result.unwrap();
    away.commit(&first).await;
    assert_eq!(away.status(&second).await, "rolled_back");
    assert_eq!(away.value("SELECT n FROM stock WHERE id = 1").await, "90");
    assert_eq!(stock(&stack).await, "90,100,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_cycle_through_a_row_lock_costs_the_waiter_its_local_transaction() {
    let stack = patient(STOCK).await;
    // None of these leaves a global lock that the holder would meet.
    let row_lockers = [
        "BEGIN; SELECT * FROM stock WHERE id = 2 FOR UPDATE",
        "BEGIN; SELECT * FROM stock; /*xid='XID'*/ UPDATE stock SET n = 1 WHERE shelf >= ABS(2) AND 1 = (SELECT 1 UNION SELECT n)",
    ];
    for row_locker in row_lockers {
        let (mut holder, held) = holding(&stack, TAKE).await;
        let mut app = stack.connect(1).await;
        let xid = app.begin().await;
        let row_locker = row_locker.replace("XID", &xid);
        let failed = app.try_rows(&row_locker).await.is_err();
        assert_eq!(failed, row_locker.contains("UNION"));
        let write = queue(&stack, app, &format!("/*xid='{xid}'*/ {TAKE}")).await;
        holder.run("SET innodb_lock_wait_timeout = 600; UPDATE stock SET n = 0 WHERE shelf = ABS(2)").await;
        assert_eq!(error_code(write.finish().await.0), 1213);
        holder.roll_back(&held).await;
        holder.commit(&xid).await;
    }
    stack.settle().await;
}

#[tokio::test]
async fn the_order_in_which_a_statement_lists_its_keys_makes_no_deadlock() {
    let stack = patient(STOCK).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    let mut queued = Vec::new();
    for keys in ["1, 2", "2, 1"] {
        let (app, xid) = joined(&stack, 1).await;
        queued.push((queue(&stack, app, &format!("UPDATE stock SET n = n - 1 WHERE id IN ({keys})")).await, xid));
    }
    holder.commit(&held).await;
    for (update, xid) in queued {
        let (result, mut app) = update.finish().await;
        result.unwrap();
        app.commit(&xid).await;
    }
    assert_eq!(stock(&stack).await, "88,98,100");
}

#[tokio::test]
async fn a_serializable_reader_gives_way_to_a_rollback() {
    let stack = patient(STOCK).await;
    let (mut holder, held) = holding(&stack, TAKE).await;
    let (mut app, _) = joined(&stack, 1).await;
    app.run("SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE; BEGIN; SELECT n FROM stock WHERE id = 1").await;
    let update = queue(&stack, app, TAKE).await;
    holder.roll_back(&held).await;
    assert_eq!(error_code(update.finish().await.0), 1213);
}
