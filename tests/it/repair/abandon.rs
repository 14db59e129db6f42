//! A database that is gone for good, or was thought to be.

use super::*;

#[tokio::test]
async fn abandoning_a_database_undoes_the_others_and_lists_its_records_if_it_returns() {
    let mut stack = start(TABLE).await;
    let other = stack.other.clone();
    let reason = json!({"reason": "the disk is lost"});
    stack.setup(&format!("USE {other}; {TABLE}")).await;
    let backend = stack.server.url(&other);
    let lost = stack.add_proxy(&backend, &[]).await;
    stack.ready().await;
    let xid = stack.connect(0).await.begin().await;
    for (proxy, table, id) in [(0, "t", 1), (lost, &format!("{other}.t"), 1), (0, "t", 2)] {
        stack.connect(proxy).await.run(&format!("/*xid='{xid}'*/ UPDATE {table} SET n = 0 WHERE id = {id}")).await;
    }
    assert_eq!(post(&stack, &xid, "abandon", reason.clone()).await, "409 cannot_abandon", "it is active");

    stack.proxies[lost].kill();
    assert_eq!(post(&stack, &xid, "rollback", Value::Null).await, "200 rolling_back");
    assert_eq!(post(&stack, &xid, "abandon", json!({"reason": ""})).await, "400 invalid");
    let abandoned =
        rowback(&["tx", "abandon", &xid, "--reason", "the disk is lost", "--coordinator", &stack.api.url]).await;
    assert_eq!((abandoned.status.code(), &*abandoned.stdout), (Some(0), "rolled_back\n"));
    assert_eq!(post(&stack, &xid, "abandon", reason).await, "200 rolled_back");
    assert_eq!((table(&stack, "t").await, stack.api.locks().await), ("1,100;2,200".into(), vec![]));
    let shown = stack.api.get(&format!("/v1/transactions/{xid}")).await;
    assert_eq!(each(&shown.json["branches"], "finished"), json!([true, false, true]));
    assert_mentions(&shown.text, &["abandoned a database whose rows were not restored"]);
    assert_mentions(
        &entries(&stack, &xid).await[0].to_string(),
        &["the disk is lost", "1 branch", &format!("{other}.t")],
    );

    stack.proxies[lost].restart().await;
    in_doubt(&stack, &xid).await;
    assert_eq!(table(&stack, &format!("{other}.t")).await, "1,0;2,200");
    assert_eq!(post(&stack, &xid, "settle", json!({"action": "rollback", "reason": "found"})).await, "409 blocked");
    assert_eq!(resolve(&stack, &xid, "force").await, "200 rolled_back");
    assert_eq!(table(&stack, &format!("{other}.t")).await, "1,100;2,200");
    assert_eq!(each(&json!(entries(&stack, &xid).await), "action"), json!(["abandon", "settle", "force"]));
    stack.settle().await;
}

#[tokio::test]
async fn a_blocked_rollback_is_abandoned_only_once_no_proxy_reaches_its_database() {
    let stack = start(TABLE).await;
    let xid = block(&stack, "UPDATE t SET n = 0", "UPDATE t SET n = 1").await;
    let abandon = async || post(&stack, &xid, "abandon", json!({"reason": "dropped"})).await;
    eventually("it is refused", async || abandon().await == "409 cannot_abandon").await;
    assert_eq!(stack.api.locks().await.len(), 2);
    stack.setup("DROP TABLE t, undo_log, rowback_identity").await;
    eventually("it is abandoned", async || abandon().await == "200 rolled_back").await;
    assert_eq!((stack.api.locks().await.len(), entries(&stack, &xid).await.len()), (0, 1));
}
