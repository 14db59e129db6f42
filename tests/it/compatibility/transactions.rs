//! This build finishes the transactions that the release left in its store and in `undo_log`.

use serde_json::{Value, json};

use super::*;
use crate::support::stock::tagged;

fn take(id: u32) -> String {
    format!("UPDATE item SET n = n - 10 WHERE id = {id}")
}

/// Begins a global transaction, and runs each statement as a branch of it.
async fn written(stack: &Stack, statements: &[&str]) -> String {
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    for sql in statements {
        app.run(&tagged(&xid, sql)).await;
    }
    xid
}

/// Returns the table, key and holder of every global lock.
async fn held_locks(stack: &Stack) -> Vec<String> {
    let locks = stack.api.locks().await;
    let mut held = Vec::from_iter(locks.iter().map(|lock| ["table", "key", "holder"].map(|field| &lock[field])));
    assert!(held.iter().flatten().all(|field| !field.is_null()), "{locks:?}");
    held.sort_by_key(|lock| format!("{lock:?}"));
    held.iter().map(|lock| format!("{lock:?}")).collect()
}

async fn every_state_is_finished(store: Store) {
    let stack = Stack::plan().build(Build::Released).store_flags(store.flags()).proxy_flags(NO_WAIT).start().await;
    stack.setup(TABLES).await;

    // The data as it must be in the end: only the two transactions that commit leave a trace.
    stack.setup(&format!("{}; {}", take(3), take(4))).await;
    let wanted = stack.dump().await;
    stack.setup("UPDATE item SET n = 100").await;

    let rolled_back = written(&stack, &[&take(6)]).await;
    stack.connect(0).await.roll_back(&rolled_back).await;
    let to_roll_back = written(&stack, &WRITES).await;
    let to_commit = written(&stack, &[&take(3)]).await;
    let committed = written(&stack, &[&take(4)]).await;
    let blocked = written(&stack, &[&take(5)]).await;
    stack.setup("UPDATE item SET n = 55 WHERE id = 5").await;
    assert_eq!(stack.connect(0).await.error(&format!("SELECT global_rollback('{blocked}')")).await.code, 1401);
    let strict = json!({"mode": "strict", "table": format!("{}.item", stack.main)});
    assert_eq!(stack.api.put("/v1/lock-mode", strict).await.status, 200);

    // With no proxy left, the commit's undo record stays for this build to delete.
    stack.proxies[0].kill();
    assert_eq!(stack.api.post(&format!("/v1/transactions/{committed}/commit"), Value::Null).await.status, 200);
    assert_eq!(stack.undo_rows().await, WRITES.len() as u64 + 3);
    let locks = held_locks(&stack).await;

    store.upgrade(&stack.coordinator).await;
    stack.proxies[0].restart_as(Build::Current).await;
    stack.ready().await;

    let mut app = stack.connect(0).await;
    for (xid, status) in [
        (&rolled_back, "rolled_back"),
        (&to_roll_back, "active"),
        (&to_commit, "active"),
        (&committed, "committed"),
        (&blocked, "blocked"),
    ] {
        assert_eq!(app.status(xid).await, status);
    }
    assert_eq!(held_locks(&stack).await, locks);
    // Only `strict` makes a plain write meet a global lock.
    for id in [1, 3, 5] {
        assert_eq!(app.error(&take(id)).await.code, 1205);
    }

    app.run(&tagged(&to_roll_back, &take(2))).await;
    app.roll_back(&to_roll_back).await;
    app.commit(&to_commit).await;
    assert_eq!(app.error(&format!("SELECT global_rollback('{blocked}')")).await.code, 1401);
    assert_eq!(stack.value("SELECT n FROM item WHERE id = 5").await, "55");
    stack.setup("UPDATE item SET n = 90 WHERE id = 5").await;
    assert_eq!(stack.api.post(&format!("/v1/transactions/{blocked}/retry"), Value::Null).await.status, 200);
    eventually("the retry", async || app.status(&blocked).await == "rolled_back").await;
    stack.settle().await;
    assert_eq!(stack.dump().await, wanted);
}

#[tokio::test]
async fn from_the_embedded_store_after_a_kill() {
    every_state_is_finished(Store::EmbeddedAfterKill).await;
}

#[tokio::test]
async fn from_the_embedded_store_after_a_stop() {
    every_state_is_finished(Store::EmbeddedAfterStop).await;
}

#[tokio::test]
async fn from_etcd() {
    every_state_is_finished(Store::Etcd).await;
}
