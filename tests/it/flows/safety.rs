//! Whom the coordinator calls, for whom, and what it gives away.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::*;

fn once(body: Value) -> Value {
    with(body, json!({"retry_interval": 600}))
}

fn by_name(mut participant: Participant) -> Participant {
    participant.url = participant.url.replace("127.0.0.1", "localhost");
    participant
}

#[tokio::test]
async fn only_allowed_hosts_are_called_and_a_name_counts_as_its_address() {
    let (_process, dtm) = coordinator(&["--call-hosts", "127.0.0.2"]).await;
    let inside = Participant::start_on("127.0.0.2", None).await;
    let outside = Participant::start().await;
    dtm.ok("prepare", tcc("tcc")).await;
    for (route, body) in [
        ("submit", outside.saga("g", 1)),
        ("submit", with(inside.saga("g", 1), json!({"steps": [{"action": inside.url, "compensate": outside.url}]}))),
        ("prepare", with(inside.message("g", 1), json!({"query_prepared": outside.url}))),
        ("registerBranch", outside.branch("tcc", 1)),
    ] {
        assert_mentions(&dtm.refuses(route, body).await, &["--call-hosts"]);
    }
    dtm.ok("submit", once(by_name(outside.clone()).saga("named", 1))).await;
    assert_mentions(&dtm.problem("named").await, &["localhost", "--call-hosts"]);
    dtm.ok("submit", inside.saga("inside", 1)).await;
    dtm.ends(&inside, "inside", "succeed", "action 01").await;
    assert_eq!(outside.connections(), 0);
}

#[tokio::test]
async fn no_redirect_is_followed() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let elsewhere = Participant::start().await;
    for status in [301, 302, 303, 307, 308] {
        let gid = status.to_string();
        shop.script(&gid, "action 01", [Answer::Redirect(status, elsewhere.url.clone())]);
        dtm.ok("submit", once(shop.saga(&gid, 1))).await;
        assert_eq!(dtm.problem(&gid).await, format!("action 01, attempt 1: it answered {status}"));
    }
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn bodies_flows_and_answers_are_bounded() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let large = with(shop.saga("g", 1), json!({"payloads": ["x".repeat(512 << 10)]}));
    // The coordinator may hang up before the whole body is sent.
    let answer = dtm.0.send("POST", "/api/dtmsvr/submit", &large.to_string()).await;
    assert_eq!((answer.map_or(413, |response| response.status), &*dtm.status("g").await), (413, "unknown"));
    assert_mentions(&dtm.refuses("submit", shop.saga("g", 1001)).await, &["1000 steps"]);
    let long = json!({"steps": [{"action": format!("{}/{}", shop.url, "x".repeat(2048))}]});
    assert_mentions(&dtm.refuses("submit", with(shop.saga("g", 1), long)).await, &["2048"]);
    let many = Value::from_iter((0..65).map(|number| (format!("x-{number}"), "")));
    for headers in [many, json!({"x": "x".repeat(16 << 10)})] {
        let saga = with(shop.saga("g", 1), json!({"branch_headers": headers}));
        assert_mentions(&dtm.refuses("submit", saga).await, &["at most 64 headers"]);
    }

    let branch = |number| with(shop.branch("tcc", number), json!({"data": "x".repeat(400 << 10)}));
    dtm.ok("prepare", tcc("tcc")).await;
    dtm.ok("registerBranch", branch(1)).await;
    assert_mentions(&dtm.refuses("registerBranch", branch(2)).await, &["bytes"]);
    shop.script("tcc", "confirm 01", [Answer::Endless]);
    dtm.ok("submit", tcc("tcc")).await;
    dtm.ends(&shop, "tcc", "succeed", "confirm 01").await;
}

#[tokio::test]
async fn https_needs_a_certificate_for_the_host_from_the_given_authority() {
    let dirs = [Scratch::new(), Scratch::new()];
    let [ours, theirs] = dirs.each_ref().map(|dir| Certificates::generate(dir));
    let (_process, dtm) = coordinator(&["--call-ca", ours.authority.to_str().unwrap()]).await;
    let shop = Participant::start_on("127.0.0.1", Some(&ours)).await;
    for (gid, shop) in [("address", shop.clone()), ("name", by_name(shop))] {
        dtm.ok("submit", shop.saga(gid, 2)).await;
        dtm.ends(&shop, gid, "succeed", "action 01, action 02").await;
    }
    for (gid, address, certificates) in [("stranger", "127.0.0.1", &theirs), ("misnamed", "127.0.0.2", &ours)] {
        let shop = Participant::start_on(address, Some(certificates)).await;
        dtm.ok("submit", once(shop.saga(gid, 1))).await;
        assert_mentions(&dtm.problem(gid).await, &["certificate"]);
        assert_eq!(shop.calls(gid), "");
    }
}

#[tokio::test]
async fn a_participant_that_hangs_gets_a_bounded_number_of_calls_and_delays_no_other() {
    let (_process, dtm) = coordinator(&[]).await;
    let shop = Participant::start().await;
    let hanging = Participant::start().await;
    for gid in ["a", "b"] {
        (1..=600).for_each(|number| hanging.hold(gid, &format!("action {number:02}")));
        dtm.ok("submit", with(hanging.message(gid, 600), json!({"concurrent": true, "request_timeout": 300}))).await;
    }
    eventually("its calls arrive", async || hanging.all().len() >= 32).await;
    dtm.ok("submit", shop.saga("other", 2)).await;
    dtm.ends(&shop, "other", "succeed", "action 01, action 02").await;

    let impatient = json!({"request_timeout": 1, "timeout_to_fail": 1});
    dtm.open_tcc(&shop, with(tcc("both"), json!({"request_timeout": 1})), 1).await;
    dtm.ok("registerBranch", hanging.branch("both", 2)).await;
    dtm.ok("submit", tcc("both")).await;
    shop.receives("both", "confirm 01").await;
    assert_mentions(&dtm.problem("both").await, &["confirm 02", "no turn"]);

    let steps = json!({"steps": [{"action": hanging.url, "compensate": shop.url}]});
    dtm.ok("submit", with(with(shop.saga("queued", 1), steps), impatient)).await;
    dtm.ends(&shop, "queued", "failed", "compensate 01").await;
    assert_eq!(hanging.all().len(), 32);
}

#[tokio::test]
async fn an_application_shows_its_token_in_a_header_or_as_a_password() {
    const TOKEN: &str = "application-0123456789";
    let dir = Scratch::new();
    let shop = Participant::start().await;
    std::fs::write(dir.join("tokens"), TOKEN).unwrap();
    let (_process, dtm) = coordinator(&["--app-tokens-file", dir.join("tokens").to_str().unwrap()]).await;
    let status = async |authorization: &str, path: &str, body: Option<Value>| {
        let method = if body.is_some() { "POST" } else { "GET" };
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        dtm.0.send_with(&[("Authorization", authorization)], method, path, &body).await.unwrap().status
    };
    let basic = |password| format!("Basic {}", BASE64_STANDARD.encode(format!("anyone:{password}")));
    let bearer = format!("Bearer {TOKEN}");
    let submit = "/api/dtmsvr/submit";
    assert_eq!(dtm.post("submit", shop.saga("g", 1)).await.status, 401);
    assert_eq!(dtm.0.get("/api/dtmsvr/query?gid=g").await.status, 401);
    for wrong in ["Bearer wrong", &basic("wrong"), &basic(""), "Basic !"] {
        assert_eq!(status(wrong, submit, Some(shop.saga("g", 1))).await, 401, "{wrong}");
    }
    assert_eq!(shop.connections(), 0);
    for (gid, right) in [("bearer", &bearer), ("basic", &basic(TOKEN))] {
        assert_eq!(status(right, submit, Some(with(shop.saga(gid, 1), json!({"wait_result": true})))).await, 200);
        assert!(!shop.of(gid)[0].headers.contains_key("authorization"));
    }
    assert_eq!(status(&bearer, "/v1/flows", None).await, 403);
    assert_eq!(status(&bearer, "/v1/flows/basic/abandon", Some(json!({"reason": "x"}))).await, 403);
    assert_eq!(status(&basic(TOKEN), "/v1/transactions", Some(json!({}))).await, 401);
}

#[tokio::test]
async fn payloads_headers_and_answers_stay_out_of_the_log_and_the_api() {
    let (process, dtm) = coordinator(&["--log-level", "debug"]).await;
    let shop = Participant::start().await;
    let secrets = json!({"payloads": ["SECRET payload"], "branch_headers": {"Authorization": "SECRET header"}});
    shop.script("g", "action 01", [Answer::Body(500, "SECRET answer"), Answer::Body(409, "SECRET answer")]);
    dtm.ok("submit", once(with(shop.saga("g", 1), secrets))).await;
    let shown = async || {
        let mut text = String::new();
        for path in ["/api/dtmsvr/query?gid=g", "/v1/flows/g", "/v1/flows", "/v1/flows?finished=true", "/metrics"] {
            text += &dtm.0.get(path).await.text;
        }
        text
    };
    dtm.problem("g").await;
    let mut text = shown().await;
    dtm.retry("g").await;
    dtm.ends(&shop, "g", "failed", "action 01, action 01, compensate 01").await;
    text += &shown().await;
    for misshapen in [
        json!({"payloads": "SECRET"}),
        json!({"branch_headers": "SECRET"}),
        json!({"branch_headers": {"A": "SECRET\n"}}),
    ] {
        dtm.refuses("submit", with(shop.saga("h", 1), misshapen)).await;
    }
    assert_eq!(shop.of("g")[2].headers["authorization"], "SECRET header");
    assert_mentions(&process.log(), &["it answered 500"]);
    assert!(!(text + &process.log()).contains("SECRET"));
}
