//! Coordinators on etcd, with real proxies, while leaders come and go.

use std::sync::Arc;

use super::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0), (2, 0)";

/// The stack's proxy knows only `urls`.
async fn stack_on(cluster: &Cluster, urls: String) -> Stack {
    let mut stack = Stack::plan().proxies(0).coordinator_down().start().await;
    stack.api = Api { url: urls };
    let backend = stack.server.url(&stack.main);
    stack.add_proxy(&backend, &[]).await;
    stack.api = cluster.api(cluster.coordinators.len() - 1);
    stack.ready().await;
    stack.setup(TABLE).await;
    stack
}

#[tokio::test]
async fn answers_and_locks_outlive_a_leader_that_is_killed_stopped_or_paused() {
    for signal in ["KILL", "TERM", "STOP"] {
        let cluster = Cluster::start(Etcd::shared(), 3, &[]).await;
        let stack = stack_on(&cluster, cluster.urls()).await;
        let old = cluster.leader(&[0, 1, 2]).await;
        let mut app = stack.connect(0).await;
        let open = app.begin().await;
        let committed = app.begin().await;
        app.run(&format!("/*xid='{open}'*/ UPDATE t SET n = 1 WHERE id = 1")).await;
        app.run(&format!("/*xid='{committed}'*/ UPDATE t SET n = 2 WHERE id = 2")).await;
        app.commit(&committed).await;

        cluster.coordinators[old].signal(signal);
        let new = cluster.leader(&[(old + 1) % 3, (old + 2) % 3]).await;
        let locks = cluster.api(new).locks().await;
        assert_eq!(locks.iter().map(|lock| &lock["holder"]).collect::<Vec<_>>(), [&open], "{signal}");
        let listed = rowback(&["tx", "list", "--coordinator", &cluster.urls()]).await;
        assert!(listed.stdout.contains(&open), "{signal}: {listed:?}");
        let status = format!("SELECT global_status('{committed}')");
        eventually("the proxy links again", async || app.try_rows(&status).await.is_ok()).await;
        assert_eq!(app.status(&committed).await, "committed");
        app.roll_back(&open).await;
        assert_eq!(stack.value("SELECT GROUP_CONCAT(n ORDER BY id) FROM t").await, "0,2");
        eventually("undo_log is empty", async || stack.undo_rows().await == 0).await;
    }
}

#[tokio::test]
async fn a_standby_forwards_requests_and_turns_a_proxy_to_the_leader() {
    let cluster = Cluster::start(Etcd::shared(), 2, &[]).await;
    let stack = stack_on(&cluster, cluster.api(1).url).await;
    let ready = cluster.api(1).get("/readyz").await;
    assert_eq!(ready.json, json!({"status": "standby", "leader": cluster.api(0).url}));

    let begun = cluster.api(1).post("/v1/transactions", json!({"name": "through the standby"})).await;
    let xid = begun.json["xid"].as_str().unwrap();
    stack.connect(0).await.run(&format!("/*xid='{xid}'*/ UPDATE t SET n = 1")).await;
    assert_eq!(cluster.api(0).get(&format!("/v1/transactions/{xid}")).await.json["name"], "through the standby");
    assert_eq!(cluster.api(1).get("/v1/locks?limit=1").await.json["locks"].as_array().unwrap().len(), 1);
    let act = async |action| gist(&cluster.api(1).post(&format!("/v1/transactions/{xid}/{action}"), Value::Null).await);
    assert_eq!([act("rollback").await, act("commit").await], ["200 rolled_back", "409 rolled_back"]);
    stack.settle().await;
}

#[tokio::test]
async fn a_leader_that_wakes_up_deposed_neither_decides_nor_answers_from_memory() {
    let cluster = Cluster::start(Etcd::shared(), 2, &[]).await;
    let begun = cluster.api(0).post("/v1/transactions", json!({"timeout_ms": 600_000})).await;
    let path = format!("/v1/transactions/{}", begun.json["xid"].as_str().unwrap());
    cluster.coordinators[0].pause().await;
    cluster.leader(&[1]).await;
    assert_eq!(gist(&cluster.api(1).post(&format!("{path}/rollback"), Value::Null).await), "200 rolled_back");

    // These are in its sockets when it wakes.
    let ask = |method: &'static str, path: String| {
        let api = cluster.api(0);
        waiting(async move { gist(&api.send(method, &path, "").await.unwrap()) })
    };
    let status = ask("GET", path.clone()).await;
    let commit = ask("POST", format!("{path}/commit")).await;
    cluster.coordinators[0].signal("CONT");
    assert_eq!([status.finish().await, commit.finish().await], ["200 rolled_back", "409 rolled_back"]);
    assert_eq!(cluster.role(0).await.unwrap(), "standby");
}

#[tokio::test]
async fn sigterm_hands_over_without_waiting_for_the_lease() {
    let cluster = Cluster::start(Etcd::shared(), 1, &[]).await;
    let leader = || cluster.etcd.ctl(&["get", "--print-value-only", &format!("{}/leader", cluster.prefix)]).unwrap();
    assert_mentions(&leader(), &[&cluster.api(0).url]);
    cluster.coordinators[0].signal("TERM");
    eventually("it exits", async || cluster.coordinators[0].exit_status().is_some()).await;
    assert!(cluster.coordinators[0].exit_status().unwrap().success());
    assert_eq!(leader(), "");
}

#[tokio::test]
async fn any_one_member_of_etcd_may_go_and_without_a_majority_nothing_is_decided() {
    let etcd = Arc::new(Etcd::start(3, &[]));
    let cluster = Cluster::start(etcd.clone(), 1, &[]).await;
    let api = cluster.api(0);
    let begun = async || {
        api.post("/v1/transactions", json!({"timeout_ms": 600_000})).await.json["xid"].as_str().map(String::from)
    };
    let commit = async |xid: &str| gist(&api.post(&format!("/v1/transactions/{xid}/commit"), Value::Null).await);
    let mut xids = Vec::new();
    for _ in 0..4 {
        xids.push(begun().await.unwrap());
    }
    for (member, xid) in etcd.members.iter().zip(&xids) {
        member.signal("STOP");
        eventually("it commits", async || commit(xid).await == "200 committed").await;
        member.signal("CONT");
        etcd.wait_until_healthy();
    }
    etcd.members[..2].iter().for_each(|member| member.kill());
    assert_mentions(&commit(&xids[3]).await, &["503"]);
    eventually("it is unready", async || api.get("/readyz").await.text.contains("most of its members")).await;
    etcd.members[0].restart();
    eventually("it commits", async || commit(&xids[3]).await == "200 committed").await;
    assert_eq!(api.status(&xids[0]).await, "committed");
}
