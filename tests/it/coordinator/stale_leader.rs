//! Requests that meet a coordinator which has just failed. A stand-in plays it, so that no test depends on a lease's timing.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::net::TcpListener;

use super::*;

#[derive(Clone, Copy)]
enum Behaviour {
    Ready,
    Silent,
    /// Answers 503 with this code.
    Fails(&'static str),
}

/// Answers `/readyz` in one way, and every other request in another.
struct StandIn {
    url: String,
    probes: Arc<AtomicUsize>,
    requests: Arc<AtomicUsize>,
}

impl StandIn {
    async fn start(on_probe: Behaviour, on_request: Behaviour) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let stand_in = Self { url, probes: Arc::default(), requests: Arc::default() };
        let handler = |behaviour, count: Arc<AtomicUsize>| {
            move || async move {
                count.fetch_add(1, Ordering::SeqCst);
                match behaviour {
                    Behaviour::Ready => (StatusCode::OK, json!({"status": "ready"}).to_string()),
                    Behaviour::Silent => std::future::pending().await,
                    Behaviour::Fails(code) => {
                        (StatusCode::SERVICE_UNAVAILABLE, json!({"error": {"code": code, "message": code}}).to_string())
                    }
                }
            }
        };
        let router = Router::new()
            .route("/readyz", get(handler(on_probe, stand_in.probes.clone())))
            .fallback(handler(on_request, stand_in.requests.clone()));
        tokio::spawn(async { axum::serve(listener, router).await });
        stand_in
    }

    fn probes(&self) -> usize {
        self.probes.load(Ordering::SeqCst)
    }

    fn requests(&self) -> usize {
        self.requests.load(Ordering::SeqCst)
    }
}

/// Sends a read and a write to a standby of `leader`, lets it take over once `stuck` holds, and returns their statuses.
async fn read_and_write_across_takeover(leader: &StandIn, stuck: impl Fn() -> bool) -> [String; 2] {
    let mut cluster = Cluster::start(Etcd::shared(), 0, &[]).await;
    let key = format!("{}/leader", cluster.prefix);
    cluster.etcd.ctl(&["put", &key, &leader.url]).unwrap();
    let args = ["coordinator", "--etcd", &cluster.etcd.urls(), "--etcd-prefix", &cluster.prefix];
    cluster.coordinators.push(Process::start(&args).await);
    eventually("it stands by", async || cluster.role(0).await.as_deref() == Some("standby")).await;

    let api = cluster.api(0);
    let take_over = async {
        eventually("both requests reach the leader", async || stuck()).await;
        cluster.etcd.ctl(&["del", &key]).unwrap();
    };
    let (read, write, ()) =
        tokio::join!(api.get("/v1/transactions"), api.post("/v1/transactions", Value::Null), take_over);
    [read.status.to_string(), gist(&write)]
}

#[tokio::test]
async fn a_standby_keeps_requests_from_a_paused_or_stopping_leader_for_the_next_one() {
    for behaviour in [Behaviour::Silent, Behaviour::Fails("unavailable")] {
        let leader = StandIn::start(behaviour, behaviour).await;
        let answers = read_and_write_across_takeover(&leader, || leader.probes() + leader.requests() >= 2).await;
        assert_eq!(answers, ["200", "200 active"]);
        assert_eq!(leader.requests(), 0);
    }
}

#[tokio::test]
async fn a_standby_repeats_only_a_read_that_the_leader_took_before_it_failed() {
    let leader = StandIn::start(Behaviour::Ready, Behaviour::Silent).await;
    assert_eq!(read_and_write_across_takeover(&leader, || leader.requests() == 2).await, ["200", "503 no_answer"]);
}

#[tokio::test]
async fn a_command_tries_the_next_coordinator_unless_a_write_may_have_been_done() {
    let coordinator = Coordinator::start().await;
    for (code, status) in [("unavailable", "rolled_back"), ("no_answer", "active")] {
        let xid = coordinator.begin(Value::Null).await;
        let failing = StandIn::start(Behaviour::Ready, Behaviour::Fails(code)).await;
        let real = behind_unready_front(&coordinator).await;
        let urls = format!("{real},{}", failing.url);
        assert_mentions(&rowback(&["tx", "list", "--coordinator", &urls]).await.stdout, &[&xid]);
        rowback(&["tx", "rollback", &xid, "--coordinator", &urls]).await;
        assert_eq!(failing.requests(), 2);
        assert_eq!(coordinator.api.status(&xid).await, status);
    }
}

#[tokio::test]
async fn while_none_is_ready_a_command_asks_a_silent_coordinator_last() {
    let coordinator = Coordinator::start().await;
    let xid = coordinator.begin(Value::Null).await;
    let paused = StandIn::start(Behaviour::Silent, Behaviour::Silent).await;
    let urls = format!("{},{}", paused.url, behind_unready_front(&coordinator).await);
    assert_mentions(&rowback(&["tx", "list", "--coordinator", &urls]).await.stdout, &[&xid]);
    assert_eq!(paused.requests(), 0);
}

/// Returns a URL that leads to `coordinator` but is not ready, like a coordinator that is about to take the lead.
async fn behind_unready_front(coordinator: &Coordinator) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let target = coordinator.api.url.clone();
    let relay = |method: axum::http::Method, uri: axum::http::Uri, body: String| async move {
        let answer = Api { url: target }.send(method.as_str(), &uri.to_string(), &body).await.unwrap();
        (StatusCode::from_u16(answer.status).unwrap(), answer.text)
    };
    let router = Router::new().route("/readyz", get(StatusCode::SERVICE_UNAVAILABLE)).fallback(relay);
    tokio::spawn(async { axum::serve(listener, router).await });
    url
}
