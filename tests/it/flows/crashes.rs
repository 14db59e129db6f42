//! `kill -9` of the coordinator, with a flow held at each call of each pattern.

use super::*;

const PATTERNS: [(&str, &str, &str); 9] = [
    ("saga", "succeed", "action 01, action 02, action 03"),
    ("failing-saga", "failed", "action 01, action 02, compensate 02, compensate 01"),
    ("submit", "succeed", "confirm 02, confirm 01"),
    ("abort", "failed", "cancel 02, cancel 01"),
    ("xid-submit", "succeed", "confirm 02, confirm 01"),
    ("xid-abort", "failed", "cancel 02, cancel 01"),
    ("message", "succeed", "action 01, action 02"),
    ("xid-message", "succeed", "action 01, action 02"),
    ("check-back", "succeed", "msg 00, action 01, action 02"),
];

struct Case {
    shop: Participant,
    gid: String,
    /// The request that is still to decide it.
    decision: Option<(&'static str, Value)>,
    held: Option<&'static str>,
    status: &'static str,
    calls: Vec<&'static str>,
}

impl Case {
    /// Goes as far as it can without a decision.
    async fn open(dtm: &Dtm, shop: &Participant, pattern: usize, number: usize, held: Option<usize>) -> Self {
        let (name, status, calls) = PATTERNS[pattern];
        let mut calls: Vec<_> = calls.split(", ").collect();
        let gid = if name.starts_with("xid") { dtm.begin_xid().await } else { format!("{name}-{number}") };
        // A call that was cut off is made again, and no other is.
        let held = held.inspect(|&at| calls.insert(at, calls[at])).map(|at| calls[at]);
        let status_of = |call| if (name, call) == ("failing-saga", "action 02") { 409 } else { 200 };
        if let Some(call) = held {
            shop.script(&gid, call, [Answer::Held(status_of(call))]);
        }
        shop.statuses(&gid, "action 02", &[status_of("action 02")]);

        let patient = |body| with(json!({"request_timeout": 300, "timeout_to_fail": 600}), body);
        let decision = match name.trim_start_matches("xid-") {
            "saga" | "failing-saga" => Some(("submit", patient(shop.saga(&gid, 3)))),
            "check-back" => {
                dtm.ok("prepare", patient(with(shop.message(&gid, 2), json!({"timeout_to_fail": 1})))).await;
                None
            }
            "message" => {
                dtm.ok("prepare", patient(shop.message(&gid, 2))).await;
                let decision = if name == "message" { shop.message(&gid, 2) } else { tcc(&gid) };
                Some(("submit", decision))
            }
            route => {
                dtm.open_tcc(shop, patient(tcc(&gid)), 2).await;
                Some((route, tcc(&gid)))
            }
        };
        Self { shop: shop.clone(), gid, decision, held, status, calls }
    }

    async fn decide(&mut self, dtm: &Dtm) {
        if let Some((route, body)) = self.decision.take() {
            dtm.ok(route, body).await;
        }
    }

    async fn ends(&self, dtm: &Dtm) {
        dtm.ends(&self.shop, &self.gid, self.status, &self.calls.join(", ")).await;
    }
}

/// Returns flows that are finished, undecided, in a call that is not answered, and in one that is answered unheard.
async fn kill_at_every_step(dtm: &Dtm, leader: &Process) -> Vec<Case> {
    let silent = Participant::start().await;
    let answering = Participant::start().await;
    let mut cases = Vec::new();
    let mut undecided = Vec::new();
    for (pattern, (name, _, calls)) in PATTERNS.into_iter().enumerate() {
        let held = (0..calls.split(", ").count()).flat_map(|at| [(&silent, Some(at)), (&answering, Some(at))]);
        for (number, (shop, held)) in held.chain([(&silent, None)]).enumerate() {
            let mut case = Case::open(dtm, shop, pattern, number, held).await;
            case.decide(dtm).await;
            cases.push(case);
        }
        if name != "check-back" {
            undecided.push(Case::open(dtm, &silent, pattern, 99, None).await);
        }
    }
    for case in &cases {
        match case.held {
            Some(call) => case.shop.receives(&case.gid, call).await,
            None => case.ends(dtm).await,
        }
    }
    leader.pause().await;
    cases.iter().for_each(|case| answering.release(&case.gid));
    // By the time of this answer, the participant's tasks have written theirs.
    assert_eq!(Api { url: answering.url.clone() }.get("/").await.status, 200);
    leader.kill();
    cases.into_iter().chain(undecided).collect()
}

async fn all_end(dtm: &Dtm, mut cases: Vec<Case>) {
    for case in &mut cases {
        case.decide(dtm).await;
    }
    for case in &cases {
        case.ends(dtm).await;
    }
    assert_eq!(dtm.0.get("/v1/flows").await.json["flows"], json!([]));
}

#[tokio::test]
async fn every_flow_goes_on_from_the_embedded_store() {
    let (process, dtm) = coordinator(&[]).await;
    let cases = kill_at_every_step(&dtm, &process).await;
    process.restart().await;
    dtm.ready().await;
    all_end(&dtm, cases).await;
}

#[tokio::test]
async fn a_standby_forwards_flows_and_takes_each_over_from_etcd() {
    let cluster = Cluster::start(Etcd::shared(), 2, &[]).await;
    let leader = cluster.leader(&[0, 1]).await;
    let dtm = Dtm(cluster.api(1 - leader));
    let shop = Participant::start().await;
    let payload = "x".repeat(500 << 10);
    shop.hold("large", "action 01");
    dtm.ok("submit", with(shop.saga("large", 1), json!({"payloads": [payload], "request_timeout": 300}))).await;
    dtm.fails("submit", shop.saga("large", 2)).await;

    let cases = kill_at_every_step(&dtm, &cluster.coordinators[leader]).await;
    cluster.leader(&[1 - leader]).await;
    dtm.ends(&shop, "large", "succeed", "action 01, action 01").await;
    assert!(shop.of("large").iter().all(|call| call.body == payload));
    all_end(&dtm, cases).await;
}
