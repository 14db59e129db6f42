//! The audit keeps what was overwritten, and tells the truth whatever fails on the way.

use super::*;

const WIDE: &str =
    "CREATE TABLE t (id INT PRIMARY KEY, n INT, f FLOAT, at TIMESTAMP(3) NULL, s VARCHAR(20) CHARSET utf8mb4,
    l VARCHAR(9) CHARSET latin1, e ENUM('a', 'b'), b LONGBLOB); INSERT INTO t (id, n) VALUES (1, 0), (2, 0)";

/// Overwrites 2 MB that do not compress, which is more than one etcd request takes, and puts them back from the audit.
async fn overwrite_and_put_back(stack: &Stack, coordinator: &Process) {
    stack.setup(WIDE).await;
    let noise: String = (0..125_000).map(|_| format!("{:032x}", rand::random::<u128>())).collect();
    let intrusion = format!(
        "SET NAMES utf8mb4; UPDATE t SET f = 16777216, at = '2024-02-29 01:02:03.125', l = 'café', e = 'b',
         s = IF(id = 1, 'it''s 🙂', 'a\\\\b\\n'), b = IF(id = 1, X'{noise}', '')"
    );
    let xid = block(stack, "UPDATE t SET n = 1", &intrusion).await;
    let overwritten = stack.dump().await;
    assert_eq!(resolve(stack, &xid, "force").await, "200 rolled_back");
    assert_eq!(stack.value("SELECT COUNT(b) + SUM(n) FROM t").await, "0");

    coordinator.restart().await;
    stack.ready().await;
    assert_eq!(entries(stack, &xid).await[0]["abridged"], true);
    let printed = rowback(&["tx", "audit", &xid, "--json", "--coordinator", &stack.api.url]).await.stdout;
    let printed: Value = serde_json::from_str(&printed).unwrap();
    for row in printed["entries"][0]["rows"].as_array().unwrap() {
        let values: Vec<String> = serde_json::from_value(each(&row["columns"], "discarded")).unwrap();
        stack.setup(&format!("SET NAMES utf8mb4; REPLACE INTO t VALUES ({})", values.join(","))).await;
    }
    assert_eq!(stack.dump().await, overwritten);
}

#[tokio::test]
async fn the_embedded_store_keeps_overwritten_values_whole_and_exact() {
    let stack = Stack::start().await;
    overwrite_and_put_back(&stack, &stack.coordinator).await;
}

#[tokio::test]
async fn etcd_keeps_overwritten_values_whole_and_exact() {
    let cluster = Cluster::start(Etcd::shared(), 1, &[]).await;
    let mut stack = Stack::plan().proxies(0).coordinator_down().start().await;
    stack.api = cluster.api(0);
    let backend = stack.server.url(&stack.main);
    stack.add_proxy(&backend, &[]).await;
    stack.ready().await;
    overwrite_and_put_back(&stack, &cluster.coordinators[0]).await;
}

/// A blocked transaction whose proxy reaches the database through a fault proxy.
async fn blocked_behind_a_fault_proxy() -> (Stack, FaultProxy, String) {
    let mut stack = Stack::plan().proxies(0).start().await;
    let fault_proxy = FaultProxy::to(&format!("{}:{}", stack.server.host(), stack.server.port())).await;
    // In the clear, so that a trap can read it.
    let backend = format!("{}?ssl-mode=disabled", fault_proxy.reroute(&stack.server.url(&stack.main)));
    stack.add_proxy(&backend, &[]).await;
    stack.ready().await;
    stack.setup(TABLE).await;
    let xid = block(&stack, "UPDATE t SET n = 0", "UPDATE t SET n = 5 WHERE id = 1").await;
    (stack, fault_proxy, xid)
}

/// Sends a force, whose answer the test may never get.
async fn force_in_the_background(stack: &Stack, xid: &str) -> tokio::task::JoinHandle<Option<Response>> {
    let api = stack.api.clone();
    let path = format!("/v1/transactions/{xid}/resolve");
    let body = resolution("force", &conflict(stack, xid).await).to_string();
    tokio::spawn(async move { api.send("POST", &path, &body).await.ok() })
}

async fn ends_forced(stack: &Stack, xid: &str) {
    stack.ready().await;
    eventually("it is rolled back", async || stack.api.status(xid).await == "rolled_back").await;
    let entries = json!(entries(stack, xid).await);
    assert_eq!(each(&entries, "outcome"), json!(["applied"]));
    assert_eq!(entries[0]["rows"][0]["columns"][1]["discarded"], "5");
    assert_eq!(table(stack, "t").await, "1,100;2,200");
    stack.settle().await;
}

#[tokio::test]
async fn a_force_that_lands_after_coordinator_and_proxy_have_died_is_audited() {
    let (stack, fault_proxy, xid) = blocked_behind_a_fault_proxy().await;
    let mut commit = fault_proxy.trap("\x03COMMIT", Mishap::Hold);
    force_in_the_background(&stack, &xid).await;
    commit.sprung().await;
    assert_eq!(entries(&stack, &xid).await[0]["outcome"], "pending");
    stack.coordinator.kill();
    stack.proxies[0].kill();
    commit.release();
    eventually("the force lands", async || table(&stack, "t").await == "1,100;2,200").await;
    stack.coordinator.restart().await;
    stack.proxies[0].restart().await;
    ends_forced(&stack, &xid).await;
}

#[tokio::test]
async fn a_force_that_a_crash_kept_from_the_database_is_carried_out_afterwards() {
    let (stack, fault_proxy, xid) = blocked_behind_a_fault_proxy().await;
    let mut commit = fault_proxy.trap("\x03COMMIT", Mishap::Hold);
    force_in_the_background(&stack, &xid).await;
    commit.sprung().await;
    stack.coordinator.kill();
    drop(commit);
    stack.coordinator.restart().await;
    ends_forced(&stack, &xid).await;
}

#[tokio::test]
async fn a_row_that_changes_between_the_decision_and_the_write_is_spared_and_leaves_no_entry() {
    let (stack, fault_proxy, xid) = blocked_behind_a_fault_proxy().await;
    let mut receipt = fault_proxy.trap("AND branch_id=-", Mishap::Hold);
    let force = force_in_the_background(&stack, &xid).await;
    receipt.sprung().await;
    stack.setup("UPDATE t SET n = 6 WHERE id = 1").await;
    receipt.release();
    assert_eq!(force.await.unwrap().unwrap().json["error"]["code"], "stale");
    assert_eq!((table(&stack, "t").await, entries(&stack, &xid).await), ("1,6;2,0".into(), vec![]));
    assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
    stack.settle().await;
}

#[tokio::test]
async fn the_audit_is_paged_in_order_and_refuses_a_bad_cursor() {
    let stack = start(TABLE).await;
    let mut xids = Vec::new();
    for _ in 0..3 {
        xids.push(block(&stack, "UPDATE t SET n = 0", "UPDATE t SET n = 1").await);
        resolve(&stack, xids.last().unwrap(), "keep").await;
    }
    let first = stack.api.get("/v1/audit?limit=2").await.json;
    let rest = stack.api.get(&format!("/v1/audit?after={}", first["next"].as_str().unwrap())).await.json;
    assert_eq!([&first, &rest].map(|page| each(&page["entries"], "xid")), [json!(xids[..2]), json!(xids[2..])]);
    assert_eq!(rest["next"], Value::Null);
    for (path, status) in [("?after=../identity", 400), ("/nope", 400), (&format!("/{}", "0".repeat(27)), 404)] {
        assert_eq!(stack.api.get(&format!("/v1/audit{path}")).await.status, status, "{path}");
    }
}
