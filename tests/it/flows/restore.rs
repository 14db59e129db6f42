//! Flows in a store that has gone back in time.

use std::fs;

use super::*;

async fn settle(dtm: &Dtm, gid: &str, action: &str) -> Finished {
    rowback(&["flows", "settle", gid, action, "--coordinator", &dtm.0.url]).await
}

#[tokio::test]
async fn a_store_that_is_said_to_be_restored_leaves_undecided_flows_in_doubt() {
    let (process, dtm) = coordinator(&["--restored"]).await;
    let shop = Participant::start().await;
    let patient = |body| with(body, json!({"request_timeout": 300, "timeout_to_fail": 600}));
    dtm.open_tcc(&shop, patient(tcc("undecided")), 1).await;
    dtm.open_tcc(&shop, patient(tcc("decided")), 1).await;
    for (gid, call, body) in [("decided", "confirm 01", tcc("decided")), ("saga", "action 01", shop.saga("saga", 2))] {
        shop.hold(gid, call);
        dtm.ok("submit", patient(body)).await;
        shop.receives(gid, call).await;
    }
    process.restart().await;
    dtm.ready().await;
    dtm.ends(&shop, "decided", "succeed", "confirm 01, confirm 01").await;
    for gid in ["undecided", "saga"] {
        assert_mentions(&dtm.problem(gid).await, &["restored"]);
    }
    assert_eq!([shop.calls("undecided"), shop.calls("saga")], ["", "action 01"]);
    dtm.ok("submit", tcc("undecided")).await;
    dtm.ends(&shop, "undecided", "succeed", "confirm 01").await;
    assert_eq!(dtm.0.post("/v1/flows/saga/retry", Value::Null).await.json["error"]["code"], "doubt");
    assert_eq!(settle(&dtm, "saga", "commit").await.stdout, "succeed\n");
    dtm.ends(&shop, "saga", "succeed", "action 01, action 01, action 02").await;
}

#[tokio::test]
async fn a_backup_that_a_proxy_shows_up_takes_no_flow_the_other_way() {
    let stack = Stack::start().await;
    let shop = Participant::start().await;
    let dtm = Dtm(stack.api.clone());
    let xid = stack.connect(0).await.begin().await;
    let files = ["data/coordinator.redb", "data/coordinator.log"].map(|file| stack.coordinator.dir.join(file));
    dtm.open_tcc(&shop, tcc(&xid), 1).await;
    dtm.open_tcc(&shop, with(tcc("alone"), json!({"timeout_to_fail": 600})), 1).await;
    shop.hold("saga", "action 01");
    shop.statuses("saga", "action 01", &[409]);
    dtm.ok("submit", with(shop.saga("saga", 2), json!({"request_timeout": 300}))).await;
    shop.receives("saga", "action 01").await;
    stack.coordinator.kill();
    let backup = files.each_ref().map(|file| fs::read(file).unwrap());
    stack.coordinator.restart().await;
    dtm.ready().await;
    dtm.ok("submit", tcc("alone")).await;
    stack.ready().await;
    stack.connect(0).await.commit(&xid).await;
    for gid in ["alone", &xid] {
        dtm.ends(&shop, gid, "succeed", "confirm 01").await;
    }
    let undone = "action 01, action 01, compensate 01";
    dtm.ends(&shop, "saga", "failed", undone).await;

    stack.coordinator.kill();
    files.iter().zip(backup).for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
    stack.coordinator.restart().await;
    stack.ready().await;
    dtm.ok("prepare", with(tcc("clock"), json!({"timeout_to_fail": 2}))).await;
    dtm.ends(&shop, "clock", "failed", "").await;
    assert_eq!(shop.calls("saga"), undone);
    for gid in ["alone", "saga"] {
        assert_mentions(&dtm.problem(gid).await, &["restored"]);
    }
    for gid in ["alone", &xid] {
        assert_eq!((&*dtm.status(gid).await, &*shop.calls(gid)), ("prepared", "confirm 01"));
    }
    assert_mentions(&dtm.problem(&xid).await, &["tx settle"]);
    assert_mentions(&settle(&dtm, &xid, "rollback").await.stderr, &["settle its global transaction"]);
    assert!(rowback(&["tx", "settle", &xid, "commit", "--coordinator", &stack.api.url]).await.status.success());
    dtm.ends(&shop, &xid, "succeed", "confirm 01, confirm 01").await;
}

#[tokio::test]
async fn a_settled_flow_goes_all_the_way_however_late_it_is() {
    let (process, dtm) = coordinator(&["--restored"]).await;
    let shop = Participant::start().await;
    let brief = |body| with(body, json!({"request_timeout": 300, "timeout_to_fail": 5}));
    for gid in ["forward", "back"] {
        shop.hold(gid, "action 01");
        dtm.ok("submit", brief(shop.saga(gid, 3))).await;
        shop.receives(gid, "action 01").await;
    }
    dtm.open_tcc(&shop, brief(tcc("tcc")), 1).await;
    assert_mentions(&settle(&dtm, "tcc", "commit").await.stderr, &["not in doubt"]);
    process.restart().await;
    dtm.ready().await;
    dtm.ok("prepare", brief(tcc("clock"))).await;
    dtm.ends(&shop, "clock", "failed", "").await;

    for (gid, action, status, calls) in [
        ("forward", "commit", "succeed", "action 01, action 01, action 02, action 03"),
        ("back", "rollback", "failed", "action 01, compensate 03, compensate 02, compensate 01"),
        ("tcc", "commit", "succeed", "confirm 01"),
    ] {
        assert!(settle(&dtm, gid, action).await.status.success(), "{gid}");
        dtm.ends(&shop, gid, status, calls).await;
    }
}

#[tokio::test]
async fn a_flow_whose_transaction_the_backup_lacks_is_shown_and_can_be_settled() {
    let (process, dtm) = coordinator(&["--restored"]).await;
    let shop = Participant::start().await;
    // A transaction without a branch is stored only after a second, which a slow machine may take.
    let mut xid = String::new();
    eventually("the store lacks a transaction", async || {
        xid = dtm.begin_xid().await;
        dtm.ok("registerBranch", shop.branch(&xid, 1)).await;
        process.restart().await;
        dtm.ready().await;
        dtm.0.get(&format!("/v1/transactions/{xid}")).await.status == 404
    })
    .await;
    assert_mentions(&dtm.problem(&xid).await, &["flows settle"]);
    assert!(!dtm.0.get("/metrics").await.text.contains(r#"rowback_flows_stuck{kind="tcc"} 0"#));
    assert_eq!(settle(&dtm, &xid, "rollback").await.stdout, "failed\n");
    dtm.ends(&shop, &xid, "failed", "cancel 01").await;
}
