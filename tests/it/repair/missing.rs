//! Undo records that were deleted behind rowback's back.

use super::*;

#[tokio::test]
async fn a_deleted_record_blocks_the_rollback_until_it_is_put_back() {
    let stack = start(TABLE).await;
    let mut app = stack.connect(0).await;
    let take = "UPDATE t SET n = 70 WHERE id = 1";
    for writes in [
        take.to_owned(),
        format!("BEGIN; {take}; COMMIT"),
        format!("SET autocommit = 0; {take}; SET autocommit = 1"),
        format!("BEGIN; {take}; BEGIN; COMMIT"),
    ] {
        let xid = app.begin_and_join().await;
        app.run(&writes).await;
        stack.setup("CREATE TABLE backup AS SELECT * FROM undo_log; DELETE FROM undo_log").await;
        let error = app.error(&format!("SELECT global_rollback('{xid}')")).await;
        assert_eq!(error.code, 1401, "{writes}");
        assert_mentions(&error.message, &["undo record is missing", &format!("{}.t", stack.main)]);
        assert_eq!(table(&stack, "t").await, "1,70;2,200");
        assert_eq!(stack.api.locks().await.len(), 1);

        stack.setup("INSERT INTO undo_log SELECT * FROM backup; DROP TABLE backup").await;
        assert_eq!(post(&stack, &xid, "retry", Value::Null).await, "200 rolled_back");
        assert_eq!(table(&stack, "t").await, "1,100;2,200");
    }
    stack.settle().await;
}

#[tokio::test]
async fn an_operator_keeps_the_writes_of_a_purged_branch_and_the_older_ones_are_undone() {
    let stack = start(TABLE).await;
    let writes = "UPDATE t SET n = 0 WHERE id = 2; UPDATE t SET n = 70 WHERE id = 1";
    let xid = block(&stack, writes, "UPDATE t SET n = 55 WHERE id = 1").await;
    let branch = conflict(&stack, &xid).await["branch_id"].to_string().replace('"', "");
    stack.setup(&format!("DELETE FROM undo_log WHERE branch_id = {branch}")).await;
    for _ in 0..2 {
        stack.coordinator.restart().await;
        stack.ready().await;
        assert_eq!(post(&stack, &xid, "retry", Value::Null).await, "409 blocked");
    }
    let shown = conflict(&stack, &xid).await;
    assert_mentions(shown["reason"].as_str().unwrap(), &["undo record is missing"]);
    assert_eq!(shown["can_force"], false);
    assert_eq!(resolve(&stack, &xid, "force").await, "409 cannot_force");

    assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
    assert_eq!(table(&stack, "t").await, "1,55;2,200");
    let entries = Value::from(entries(&stack, &xid).await);
    assert_eq!([each(&entries, "action"), each(&entries, "outcome")], [json!(["keep"]), json!(["applied"])]);
    assert_mentions(entries[0]["detail"].as_str().unwrap(), &["undo record is missing"]);
    stack.settle().await;
}
