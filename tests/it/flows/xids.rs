//! Flows that follow a global transaction.

use super::*;

/// Proxy 0 is in mode `at`, and proxy 1 in mode `xa`.
async fn deploy() -> (Stack, Dtm, Participant) {
    let mut stack = Stack::start().await;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (0, 0), (1, 0)").await;
    stack.add_proxy(&stack.server.url(&stack.main), &["--mode", "xa"]).await;
    stack.ready().await;
    let dtm = Dtm(stack.api.clone());
    (stack, dtm, Participant::start().await)
}

/// The message's gid is `m` and the xid.
fn attached(shop: &Participant, xid: &str) -> Value {
    with(shop.message(&format!("m{xid}"), 1), custom(json!({"xid": xid})))
}

#[tokio::test]
async fn one_decision_covers_at_xa_tcc_and_a_message() {
    let (stack, dtm, shop) = deploy().await;
    let mut total = 0;
    for way in ["commit", "rollback", "submit", "abort", "timeout", "restart commit", "restart rollback"] {
        let mut app = stack.connect(0).await;
        let xid = if way == "timeout" { app.value("SELECT global_begin(3000)").await } else { app.begin().await };
        for proxy in 0..2 {
            stack.connect(proxy).await.run(&format!("/*xid='{xid}'*/ UPDATE t SET n = n + 1 WHERE id = {proxy}")).await;
            dtm.ok("registerBranch", shop.branch(&xid, proxy + 1)).await;
        }
        dtm.ok("submit", attached(&shop, &xid)).await;
        if way.starts_with("restart") {
            stack.coordinator.restart().await;
            stack.ready().await;
        }
        let message = format!("m{xid}");
        assert_eq!([shop.calls(&xid), shop.calls(&message)], ["", ""]);
        match way.trim_start_matches("restart ") {
            "commit" => app.commit(&xid).await,
            "rollback" => app.roll_back(&xid).await,
            "timeout" => {}
            route => dtm.ok(route, tcc(&xid)).await,
        }
        let (status, opposite) = if way.ends_with("mit") {
            total += 1;
            dtm.ends(&shop, &xid, "succeed", "confirm 02, confirm 01").await;
            dtm.ends(&shop, &message, "succeed", "action 01").await;
            ("committed", "abort")
        } else {
            dtm.ends(&shop, &xid, "failed", "cancel 02, cancel 01").await;
            dtm.ends(&shop, &message, "failed", "").await;
            ("rolled_back", "submit")
        };
        eventually(&format!("{way} ends it"), async || app.status(&xid).await == status).await;
        let rows = async || stack.value("SELECT GROUP_CONCAT(n) FROM t").await == format!("{total},{total}");
        eventually(&format!("the rows follow the {way}"), rows).await;
        dtm.fails(opposite, tcc(&xid)).await;
        dtm.fails("registerBranch", shop.branch(&xid, 3)).await;
        dtm.fails("submit", with(attached(&shop, &xid), json!({"gid": "late"}))).await;
    }
    stack.settle().await;
}

#[tokio::test]
async fn only_its_xid_lets_a_flow_go_on() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let xid = dtm.begin_xid().await;
    let soon = json!({"timeout_to_fail": 1});
    dtm.open_tcc(&shop, with(tcc(&xid), soon.clone()), 1).await;
    dtm.ok("prepare", with(attached(&shop, &xid), soon.clone())).await;
    let withdrawn = with(attached(&shop, &xid), json!({"gid": "withdrawn"}));
    dtm.ok("submit", withdrawn.clone()).await;
    dtm.ok("abort", withdrawn).await;
    dtm.fails("submit", attached(&shop, "unknown")).await;
    for kind in ["saga", "msg"] {
        dtm.fails("abort", json!({"gid": xid, "trans_type": kind})).await;
    }
    let bare = json!({"gid": "loose", "trans_type": "msg"});
    assert_mentions(&dtm.fails("submit", bare.clone()).await, &["no flow"]);
    dtm.ok("prepare", shop.message("loose", 1)).await;
    dtm.fails("submit", with(bare, custom(json!({"xid": xid})))).await;
    assert_mentions(&dtm.refuses("submit", shop.saga(&xid, 1)).await, &["xid"]);
    let waits = json!({"wait_result": true});
    assert_mentions(&dtm.refuses("submit", with(attached(&shop, &xid), waits.clone())).await, &["wait_result"]);

    assert_eq!(dtm.0.post(&format!("/v1/flows/{xid}/abandon"), json!({"reason": "tidying"})).await.status, 409);

    dtm.ok("prepare", with(tcc("clock"), soon)).await;
    dtm.ends(&shop, "clock", "failed", "").await;
    assert_eq!(shop.connections(), 0);
    dtm.ok("submit", with(tcc(&xid), waits)).await;
    assert_eq!(shop.calls(&xid), "confirm 01");
    dtm.ends(&shop, &format!("m{xid}"), "succeed", "action 01").await;
    dtm.ends(&shop, "withdrawn", "failed", "").await;
}

#[tokio::test]
async fn the_sql_functions_follow_their_xid_in_the_modes_xa_and_auto() {
    for mode in ["xa", "auto"] {
        let stack = Stack::plan().proxy_flags(&["--mode", mode]).start().await;
        sql::outbox::follows_its_xid(&stack).await;
        sql::barrier::follows_its_xid(&stack).await;
    }
}

#[tokio::test]
async fn a_cancel_waits_for_the_rollback_of_a_try_that_ran_under_the_xid() {
    let (stack, dtm, shop) = deploy().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    let barrier = |op| format!("BEGIN; SELECT branch_barrier('{xid}', '01', '{op}')");
    dtm.ok("registerBranch", shop.branch(&xid, 1)).await;
    dtm.ok("submit", attached(&shop, &xid)).await;
    app.run(&format!("{}; UPDATE t SET n = -100 WHERE id = 0; COMMIT", barrier("try"))).await;
    app.run("UPDATE t SET n = 1 WHERE id = 1; SELECT global_leave()").await;
    stack.setup("UPDATE t SET n = 2 WHERE id = 1").await;
    assert_eq!(stack.api.post(&format!("/v1/transactions/{xid}/rollback"), Value::Null).await.status, 409);
    dtm.ends(&shop, &format!("m{xid}"), "failed", "").await;
    assert_mentions(&dtm.problem(&xid).await, &["blocked"]);
    assert_eq!(shop.calls(&xid), "");

    stack.setup("UPDATE t SET n = 1 WHERE id = 1").await;
    assert_eq!(stack.api.post(&format!("/v1/transactions/{xid}/retry"), Value::Null).await.status, 200);
    dtm.ends(&shop, &xid, "failed", "cancel 01").await;
    assert_eq!(app.value(&format!("{}; COMMIT", barrier("cancel"))).await, "0");
    assert_eq!(stack.value("SELECT GROUP_CONCAT(n) FROM t").await, "0,0");
    stack.settle().await;
}
