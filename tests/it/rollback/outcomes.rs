//! Rollback: its order, timeouts and dirty rows.

use serde_json::Value;

use crate::support::stock::*;
use crate::support::*;

#[tokio::test]
async fn branches_on_one_row_are_undone_newest_first_whichever_proxy_ran_them() {
    let stack = stocked(Stack::plan().proxies(2)).await;
    let before = stack.dump().await;
    let mut apps = [stack.connect(0).await, stack.connect(1).await];
    let xid = apps[0].begin().await;
    let writes =
        [TAKE, "DELETE FROM stock WHERE id = 1", "INSERT INTO stock VALUES (1, 7)", "UPDATE stock SET n = n * 2"];
    for (turn, sql) in writes.iter().enumerate() {
        apps[turn % 2].run(&tagged(&xid, sql)).await;
    }
    assert_eq!(stock(&stack).await, "14,200");
    apps[0].roll_back(&xid).await;
    assert_eq!(stack.dump().await, before);
    stack.settle().await;
}

#[tokio::test]
async fn a_timeout_rolls_back_and_later_calls_say_so() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.value("SELECT global_begin(5000)").await;
    app.run(&tagged(&xid, TAKE)).await;

    eventually("the timeout", async || app.status(&xid).await == "rolled_back").await;
    assert_eq!(stock(&stack).await, "100,100");
    assert_refused(&mut app, &format!("SELECT global_commit('{xid}')"), 1402, &["time"]).await;
    assert_refused(&mut app, &tagged(&xid, TAKE), 1402, &["time"]).await;
    assert_eq!(stack.api.post(&format!("/v1/transactions/{xid}/commit"), Value::Null).await.status, 409);
    stack.settle().await;
}

#[tokio::test]
async fn a_dirty_row_blocks_the_rollback_and_is_never_overwritten() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    app.run(&tagged(&xid, "UPDATE stock SET n = 90")).await;
    stack.setup("UPDATE stock SET n = 55 WHERE id = 2").await;

    for _ in 0..2 {
        assert_refused(&mut app, &format!("SELECT global_rollback('{xid}')"), 1401, &["blocked", "stock"]).await;
    }
    let refused = stack.api.post(&format!("/v1/transactions/{xid}/rollback"), Value::Null).await;
    assert_eq!((refused.status, refused.json["error"]["code"].as_str()), (409, Some("blocked")));
    assert_eq!(app.status(&xid).await, "blocked");
    assert_eq!(stock(&stack).await, "90,55", "a branch is undone whole or not at all");
    assert_eq!((stack.undo_rows().await, stack.api.locks().await.len()), (1, 2));

    stack.setup("UPDATE stock SET n = 90 WHERE id = 2").await;
    let retried = rowback(&["tx", "retry", &xid, "--coordinator", &stack.api.url]).await;
    assert!(retried.status.success(), "{retried:?}");
    eventually("the retry", async || app.status(&xid).await == "rolled_back").await;
    assert_eq!(stock(&stack).await, "100,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_blocked_transaction_delays_no_other() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let blocked = app.begin().await;
    let free = app.begin().await;
    app.run(&tagged(&blocked, TAKE)).await;
    stack.setup("UPDATE stock SET n = 55 WHERE id = 1").await;
    assert_refused(&mut app, &format!("SELECT global_rollback('{blocked}')"), 1401, &[]).await;

    app.run(&tagged(&free, "DELETE FROM stock WHERE id = 2")).await;
    app.roll_back(&free).await;
    assert_eq!(stock(&stack).await, "55,100");
}
