//! Flows that need an operator, and how long finished ones are kept.

use super::*;

async fn listed(dtm: &Dtm, query: &str) -> Value {
    let page = dtm.0.get(&format!("/v1/flows?{query}")).await.json;
    json!([Value::from_iter(page["flows"].as_array().unwrap().iter().map(|flow| flow["gid"].clone())), page["next"]])
}

#[tokio::test]
async fn a_stuck_flow_is_listed_and_can_be_retried_or_abandoned() {
    let (process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    for gid in ["a", "b"] {
        shop.statuses(gid, "action 02", &[500]);
        dtm.ok("submit", with(shop.saga(gid, 2), json!({"retry_interval": 600}))).await;
        assert_eq!(dtm.problem(gid).await, "action 02, attempt 1: it answered 500");
    }
    assert_eq!(listed(&dtm, "limit=1").await, json!([["a"], "a"]));
    assert_eq!(listed(&dtm, "after=a").await, json!([["b"], null]));
    assert_mentions(&dtm.0.get("/metrics").await.text, &[r#"rowback_flows_stuck{kind="saga"} 2"#]);

    dtm.retry("a").await;
    dtm.ends(&shop, "a", "succeed", "action 01, action 02, action 02").await;
    let abandon = async |gid, reason| dtm.0.post(&format!("/v1/flows/{gid}/abandon"), json!({"reason": reason})).await;
    for (gid, reason, status) in [("b", " ", 400), ("none", "x", 404), ("a", "x", 409), ("b", "paid by hand", 200)] {
        assert_eq!(abandon(gid, reason).await.status, status, "{gid}");
    }
    process.restart().await;
    dtm.ready().await;
    dtm.ends(&shop, "b", "failed", "action 01, action 02").await;
    assert_mentions(&dtm.reason("b").await, &["abandoned while submitted", "paid by hand"]);
    assert_eq!(dtm.0.post("/v1/flows/b/retry", Value::Null).await.status, 409);
    assert_eq!(listed(&dtm, "").await, json!([[], null]));
    assert_eq!(listed(&dtm, "finished=true").await, json!([["a", "b"], null]));
}

#[tokio::test]
async fn only_finished_flows_expire() {
    let (_process, dtm) = coordinator(&["--keep-outcomes-secs", "1"]).await;
    let shop = Participant::start().await;
    dtm.open_tcc(&shop, with(tcc("open"), json!({"timeout_to_fail": 600})), 1).await;
    let saga = with(shop.saga("done", 1), json!({"wait_result": true}));
    dtm.ok("submit", saga.clone()).await;
    eventually("it expires", async || dtm.status("done").await == "unknown").await;
    assert_eq!(listed(&dtm, "finished=true").await, json!([[], null]));
    assert_eq!(dtm.status("open").await, "prepared");
    dtm.ok("submit", saga).await;
    assert_eq!(shop.calls("done"), "action 01, action 01");
}
