//! Metrics and probes.

use std::collections::BTreeMap;

use serde_json::json;

use crate::support::*;

async fn scrape(api: &Api) -> BTreeMap<String, f64> {
    let text = api.get("/metrics").await.text;
    let samples = text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '));
    samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
}

#[track_caller]
fn assert_samples(samples: &BTreeMap<String, f64>, expected: &[(&str, u32)]) {
    for (series, value) in expected {
        assert_eq!(samples.get(&format!("rowback_{series}")), Some(&f64::from(*value)), "{series} in {samples:#?}");
    }
}

#[tokio::test]
async fn both_ends_count_what_happened() {
    let port = Port::free();
    let flags = ["--status-listen", &port.address(), "--lock-wait-ms", "100"];
    let stack = Stack::plan().proxy_flags(&flags).start().await;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1,0),(2,0)").await;
    stack.setup("CREATE TABLE flat (n INT) ENGINE = MyISAM").await;
    let mut app = stack.connect(0).await;
    let mut other = stack.connect(0).await;

    let committed = app.begin_and_join().await;
    app.run("UPDATE t SET n=1 WHERE id=1").await;
    app.commit(&committed).await;
    let late = app.value("SELECT global_begin(1)").await;
    eventually("it times out", async || app.status(&late).await == "rolled_back").await;
    stack.settle().await;

    let blocked = app.begin_and_join().await;
    app.run("UPDATE t SET n=2 WHERE id=2").await;
    other.begin_and_join().await;
    assert_eq!(other.error("UPDATE t SET n=3 WHERE id=2").await.code, 1205);
    assert_eq!(other.error("INSERT INTO flat VALUES (1)").await.code, 1235);
    stack.setup("UPDATE t SET n=9 WHERE id=2").await;
    assert_eq!(app.error(&format!("SELECT global_rollback('{blocked}')")).await.code, 1401);

    eventually("the clean-up is recorded", async || stack.api.get("/v1/stats").await.json["undo_backlog"] == 1).await;
    let coordinator = scrape(&stack.api).await;
    let expected = [
        ("coordinator_leader", 1),
        ("transactions_begun_total", 4),
        ("transactions_decided_total{outcome=\"committed\"}", 1),
        ("transactions_decided_total{outcome=\"timed_out\"}", 1),
        ("transactions_decided_total{outcome=\"rolled_back\"}", 1),
        ("transaction_duration_seconds_bucket{le=\"+Inf\"}", 3),
        ("transactions{status=\"active\"}", 1),
        ("transactions{status=\"blocked\"}", 1),
        ("undo_backlog_branches", 1),
        ("locks", 1),
        ("lock_timeouts_total", 1),
        ("proxies", 1),
    ];
    assert_samples(&coordinator, &expected);
    assert!(coordinator["rowback_oldest_transaction_age_seconds"] >= 0.1);
    assert!(coordinator["rowback_store_sync_seconds_count"] >= 3.0);

    let expected = [
        ("proxy_connections", 2),
        ("proxy_coordinator_linked", 1),
        ("proxy_branches_total", 2),
        ("proxy_statement_seconds_count", 4),
        ("proxy_errors_total{code=\"1205\"}", 1),
        ("proxy_errors_total{code=\"1401\"}", 1),
        ("proxy_errors_total{code=\"1429\"}", 0),
        ("proxy_refusals_total{cause=\"table\"}", 1),
        ("proxy_refusals_total{cause=\"trigger\"}", 0),
    ];
    assert_samples(&scrape(&Api { url: format!("http://{}", port.address()) }).await, &expected);
}

#[tokio::test]
async fn a_proxy_is_ready_without_its_coordinator_but_not_without_its_database() {
    let port = Port::free();
    let server = Server::private(&[]);
    let stack = Stack::plan().server(server.clone()).proxy_flags(&["--status-listen", &port.address()]).start().await;
    let status = Api { url: format!("http://{}", port.address()) };

    stack.coordinator.kill();
    eventually("the link is down", async || scrape(&status).await["rowback_proxy_coordinator_linked"] == 0.0).await;
    assert_eq!(status.get("/readyz").await.status, 200);

    server.kill();
    eventually("it is unready", async || status.get("/readyz").await.status == 503).await;
    assert_samples(&scrape(&status).await, &[("proxy_database_up", 0)]);
    assert_eq!(status.get("/healthz").await.status, 200);

    server.restart();
    eventually("it is ready again", async || status.get("/readyz").await.status == 200).await;
}

#[tokio::test]
async fn flows_and_their_calls_are_counted() {
    let coordinator = Process::start(&["coordinator", "--data-dir", "data"]).await;
    let api = Api { url: format!("http://{}", coordinator.port.address()) };
    for (kind, path, status) in [("saga", "healthz", 200), ("msg", "absent", 425)] {
        let steps = json!([{"action": format!("{}/{path}", api.url)}]);
        let flow = json!({"gid": kind, "trans_type": kind, "steps": steps, "retry_interval": 600, "wait_result": true});
        assert_eq!(api.post("/api/dtmsvr/submit", flow).await.status, status);
    }
    let expected = [
        ("flows{kind=\"msg\"}", 1),
        ("flows_stuck{kind=\"msg\"}", 1),
        ("flows_succeeded_total{kind=\"saga\"}", 1),
        ("calls_total{answer=\"success\"}", 1),
        ("calls_total{answer=\"other\"}", 1),
    ];
    assert_samples(&scrape(&api).await, &expected);
    api.post("/v1/flows/msg/abandon", json!({"reason": "nobody listens"})).await;
    assert_samples(&scrape(&api).await, &[("flows_stuck{kind=\"msg\"}", 0), ("flows_failed_total{kind=\"msg\"}", 1)]);
}
