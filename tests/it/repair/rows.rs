//! Rows that someone else has written.

use super::*;

#[tokio::test]
async fn changed_deleted_and_reused_rows_are_shown_and_then_kept_or_forced() {
    let stack = start(&format!("{TABLE}, (3, 300), (4, 400)")).await;
    let writes = "BEGIN; UPDATE t SET n = n - 30; DELETE FROM t WHERE id = 3; COMMIT";
    let intrusion = "UPDATE t SET n = NULL WHERE id = 1; DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (3, 7)";
    for (action, outcome, discarded) in [
        ("force", "1,100;2,200;3,300;4,400", json!(["NULL", null, "7"])),
        ("keep", "1,NULL;3,7;4,400", json!(["100", "200", "300"])),
    ] {
        let xid = block(&stack, writes, intrusion).await;
        let shown = conflict(&stack, &xid).await;
        assert_eq!((&shown["can_force"], &shown["row_count"]), (&json!(true), &json!(3)));
        assert_eq!(each(&shown["rows"], "key"), json!(["id=1", "id=2", "id=3"]));
        assert_eq!(each(&each(&shown["rows"], "exists"), "current"), json!([true, false, true]));
        assert_eq!(
            shown["rows"][0]["columns"][1],
            json!({"name": "n", "before": "100", "after": "70", "current": null, "differs": true, "discarded": null})
        );
        assert_eq!(table(&stack, "t").await, "1,NULL;3,7;4,370", "looking changes nothing");

        assert_eq!(post(&stack, &xid, "resolve", resolution(action, &shown)).await, "200 rolled_back");
        assert_eq!(table(&stack, "t").await, outcome);
        stack.settle().await;
        assert_eq!(post(&stack, &xid, "resolve", resolution(action, &shown)).await, "409 stale");
        let [entry] = &entries(&stack, &xid).await[..] else { panic!("not one entry") };
        assert_eq!(json!([entry["action"], entry["outcome"], entry["reason"]]), json!([action, "applied", "checked"]));
        let rows = entry["rows"].as_array().unwrap().iter();
        assert_eq!(rows.map(|row| row["columns"][1]["discarded"].clone()).collect::<Value>(), discarded);
    }
}

#[tokio::test]
async fn a_resolution_needs_a_reason_and_the_whole_values_that_were_shown() {
    let stack = start("CREATE TABLE t (id INT PRIMARY KEY, note TEXT); INSERT INTO t VALUES (1, 'old')").await;
    let long = |end| format!("UPDATE t SET note = CONCAT(REPEAT('x', 5000), 'secret', '{end}')");
    let xid = block(&stack, "UPDATE t SET note = 'new'", &long('a')).await;
    let shown = conflict(&stack, &xid).await;
    let unreasoned = json!({"action": "force", "conflict": shown["fingerprint"], "reason": " "});
    assert_eq!(post(&stack, &xid, "resolve", unreasoned).await, "400 invalid");
    assert_eq!(post(&stack, "nobody", "resolve", resolution("force", &shown)).await, "404 unknown");

    stack.setup(&long('b')).await;
    assert_eq!(conflict(&stack, &xid).await["rows"], shown["rows"], "the change is beyond what is displayed");
    assert_eq!(post(&stack, &xid, "resolve", resolution("force", &shown)).await, "409 stale");
    assert_eq!((stack.value("SELECT RIGHT(note, 1) FROM t").await, entries(&stack, &xid).await), ("b".into(), vec![]));

    assert_eq!(resolve(&stack, &xid, "force").await, "200 rolled_back");
    let discarded = &entries(&stack, &xid).await[0]["rows"][0]["columns"][1]["discarded"];
    assert_eq!(*discarded, format!("'{}secretb'", "x".repeat(5000)));
    assert!(!(stack.coordinator.log() + &stack.proxies[0].log()).contains("xxxx"), "a log holds a row's value");
}

#[tokio::test]
async fn a_force_lets_older_branches_undo_the_same_row_and_a_keep_does_not() {
    let stack = start(TABLE).await;
    let writes = "INSERT INTO t VALUES (3, 1); UPDATE t SET n = 0 WHERE id = 2; UPDATE t SET n = 2 WHERE id = 3";
    let xid = block(&stack, writes, "UPDATE t SET n = 9 WHERE id = 3").await;
    assert_eq!(resolve(&stack, &xid, "force").await, "200 rolled_back");
    assert_eq!(table(&stack, "t").await, "1,100;2,200");

    // The kept row happens to be just as the oldest branch left it.
    let xid = block(&stack, writes, "UPDATE t SET n = 1 WHERE id = 3").await;
    assert_eq!(resolve(&stack, &xid, "keep").await, "200 blocked");
    stack.coordinator.restart().await;
    stack.ready().await;
    assert_eq!(post(&stack, &xid, "retry", Value::Null).await, "409 blocked");
    assert_mentions(&conflict(&stack, &xid).await["rows"].to_string(), &["an operator kept it"]);
    assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
    assert_eq!(table(&stack, "t").await, "1,100;2,200;3,1");
    assert_mentions(&stack.api.get(&format!("/v1/transactions/{xid}")).await.text, &["an operator kept rows"]);
    stack.settle().await;
}

#[tokio::test]
async fn a_conflict_that_cannot_be_read_or_has_gone_says_so() {
    let stack = start(TABLE).await;
    let xid = block(&stack, "UPDATE t SET n = 0", "UPDATE t SET n = 1").await;
    let shown = conflict(&stack, &xid).await;
    let path = format!("/v1/transactions/{xid}");
    stack.setup("UPDATE t SET n = 0").await;
    assert_mentions(&stack.api.get(&path).await.text, &[r#""conflict":null"#, "retry the rollback"]);
    assert_eq!(post(&stack, &xid, "resolve", resolution("keep", &shown)).await, "409 stale");
    stack.proxies[0].kill();
    eventually("the proxy is missed", async || stack.api.get(&path).await.text.contains("no proxy of database")).await;
    assert_eq!(post(&stack, &xid, "resolve", resolution("keep", &shown)).await, "503 unavailable");
}

#[tokio::test]
async fn a_conflict_of_many_rows_is_cut_short_for_show_and_audited_whole() {
    let values: Vec<_> = (3..=1200).map(|id| format!("({id}, 0)")).collect();
    let stack = start(&format!("{TABLE}, {}", values.join(","))).await;
    let before = stack.dump().await;
    let xid = block(&stack, "UPDATE t SET n = n + 1", "UPDATE t SET n = -id").await;
    let shown = conflict(&stack, &xid).await;
    assert_eq!((&shown["row_count"], shown["rows"].as_array().unwrap().len()), (&json!(1200), 1000));
    assert_eq!(post(&stack, &xid, "resolve", resolution("force", &shown)).await, "200 rolled_back");
    assert_eq!(stack.dump().await, before);
    let path = format!("/v1/audit/{}", entries(&stack, &xid).await[0]["id"].as_str().unwrap());
    assert_eq!(stack.api.get(&path).await.json["rows"].as_array().unwrap().len(), 1200);
}
