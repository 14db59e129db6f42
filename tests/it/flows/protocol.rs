//! The bodies that DTM's clients send and read.

use super::*;

/// Its Go client sends the whole of one structure with `prepare`, `submit` and `abort` alike.
#[tokio::test]
async fn the_bodies_of_the_go_client_are_understood() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let go = |body| with(json!({"concurrent": false, "protocol": ""}), body);
    let fresh = dtm.0.get("/api/dtmsvr/newGid").await.json;
    let gid = fresh["gid"].as_str().unwrap();
    assert_eq!(fresh["dtm_result"], "SUCCESS");
    assert_ne!(dtm.0.get("/api/dtmsvr/newGid").await.json["gid"], gid);

    let options = json!({"concurrent": true, "custom_data": r#"{"concurrent":true,"orders":{}}"#, "retry_limit": 3});
    dtm.ok("submit", go(with(shop.saga(gid, 1), options))).await;
    dtm.ends(&shop, gid, "succeed", "action 01").await;

    let options = json!({"wait_result": true, "timeout_to_fail": 600, "request_timeout": 60, "retry_interval": 5});
    let body = go(with(tcc("tcc"), options));
    dtm.ok("prepare", body.clone()).await;
    dtm.ok("registerBranch", with(shop.branch("tcc", 1), json!({"branch_id": "0101", "data": "null"}))).await;
    dtm.ok("abort", with(body, json!({"rollback_reason": "FAILURE"}))).await;
    assert_eq!((&*shop.calls("tcc"), &*dtm.reason("tcc").await), ("cancel 0101", "FAILURE"));

    dtm.ok("prepare", go(shop.message("msg", 1))).await;
    dtm.ok("submit", go(with(shop.message("msg", 1), custom(json!({"delay": 600}))))).await;
    assert_eq!((&*dtm.status("msg").await, &*shop.calls("msg")), ("submitted", ""));
}

#[tokio::test]
async fn a_call_keeps_the_query_of_its_url_and_carries_the_branch_headers() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let steps = json!([{"action": format!("{}/a?k=v%20w", shop.url)}, {"action": shop.url, "data": "é"}]);
    let headers = json!({"X-Tenant": "7", "Content-Type": "text/plain"});
    let gid = "a+b=c@d:e";
    let body =
        json!({"gid": gid, "trans_type": "saga", "steps": steps, "branch_headers": headers, "wait_result": true});
    dtm.ok("submit", body).await;
    let seen = |call: &participant::Call| {
        let [tenant, kind] = ["x-tenant", "content-type"].map(|name| call.headers[name].to_str().unwrap());
        format!("{} {tenant} {kind} {}", call.line, call.body)
    };
    let expected = [
        "GET /a?k=v%20w&gid=a%2Bb%3Dc%40d%3Ae&trans_type=saga&branch_id=01&op=action 7 text/plain ",
        "POST /?gid=a%2Bb%3Dc%40d%3Ae&trans_type=saga&branch_id=02&op=action 7 text/plain é",
    ];
    assert_eq!(shop.of(gid).iter().map(seen).collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn query_shows_the_flow_and_each_of_its_calls() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    assert_eq!(dtm.query("g").await, json!({"transaction": null, "branches": []}));
    assert_eq!(dtm.0.get("/api/dtmsvr/query").await.status, 400);
    shop.statuses("g", "action 02", &[409]);
    dtm.fails("submit", with(shop.saga("g", 3), json!({"wait_result": true}))).await;

    let shown = dtm.query("g").await;
    let call = |op, number, status| {
        let url = format!("{}/{op}/{number}", shop.url);
        json!({"gid": "g", "branch_id": format!("0{number}"), "op": op, "url": url, "status": status})
    };
    let statuses = [(1, "succeed", "succeed"), (2, "succeed", "failed"), (3, "prepared", "prepared")];
    let calls = statuses.map(|(number, undo, act)| [call("compensate", number, undo), call("action", number, act)]);
    assert_eq!(shown["branches"], json!(calls.concat()));
    let flow = &shown["transaction"];
    assert_eq!([&flow["gid"], &flow["trans_type"], &flow["status"]], ["g", "saga", "failed"]);
    for time in ["create_time", "rollback_time"] {
        assert!(humantime::parse_rfc3339(flow[time].as_str().unwrap()).is_ok(), "{flow}");
    }
}

#[tokio::test]
async fn what_is_not_supported_is_refused_by_name() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let saga = |more| ("submit", with(shop.saga("g", 1), more));
    let message = |more| ("prepare", with(shop.message("g", 1), more));
    let prepare_tcc = |more| ("prepare", with(tcc("g"), more));
    let branch = |more| ("registerBranch", with(shop.branch("g", 1), more));
    for (name, (route, body)) in [
        ("\"xa\"", saga(json!({"trans_type": "xa"}))),
        ("workflow", saga(json!({"trans_type": "workflow"}))),
        ("grpc", saga(json!({"protocol": "grpc"}))),
        ("retry_count", saga(json!({"retry_count": 1}))),
        ("passthrough_headers", saga(json!({"passthrough_headers": ["a"]}))),
        ("colour", saga(custom(json!({"colour": 1})))),
        ("orders", saga(custom(json!({"concurrent": true, "orders": {"0": [0]}})))),
        ("delay", saga(custom(json!({"delay": 1})))),
        ("xid", saga(custom(json!({"xid": "x"})))),
        ("query_prepared", saga(json!({"query_prepared": shop.url}))),
        ("payloads", saga(json!({"payloads": ["1", "2"]}))),
        ("Host", saga(json!({"branch_headers": {"Host": "a"}}))),
        ("X-A", saga(json!({"branch_headers": {"X-A": "a\r\nb: c"}}))),
        ("request_timeout", saga(json!({"request_timeout": 301}))),
        ("timeout_to_fail", saga(json!({"timeout_to_fail": u64::MAX}))),
        ("gid", saga(json!({"gid": "a/b"}))),
        ("http://", saga(json!({"steps": [{"action": "localhost/pkg.Service/Call"}]}))),
        ("credentials", saga(json!({"steps": [{"action": shop.url.replace("//", "//a:b@")}]}))),
        ("not prepared", ("prepare", shop.saga("g", 1))),
        ("topic", message(json!({"steps": [{"action": "topic://news"}]}))),
        ("compensate", message(json!({"steps": [{"action": shop.url, "compensate": shop.url}]}))),
        ("retry_forward", message(custom(json!({"retry_forward": true})))),
        ("query_prepared", message(json!({"query_prepared": ""}))),
        ("retry_limit", prepare_tcc(json!({"retry_limit": 1}))),
        ("steps", prepare_tcc(json!({"steps": [{"action": shop.url}]}))),
        ("\"xa\"", branch(json!({"trans_type": "xa"}))),
        ("url", branch(json!({"url": shop.url}))),
        ("branch_id", branch(json!({"branch_id": ""}))),
    ] {
        assert_mentions(&dtm.refuses(route, body).await, &[name]);
    }
    for route in ["forceStop", "prepareWorkflow", "registerXaBranch"] {
        let response = dtm.post(route, tcc("g")).await;
        assert_eq!(response.status, 404);
        assert_mentions(&response.text, &[route, "not supported"]);
    }
    assert_eq!((&*dtm.status("g").await, shop.connections()), ("unknown", 0));
}
