use super::link::Link;
use super::*;

#[tokio::test]
async fn a_decision_can_be_repeated_but_not_changed() {
    let coordinator = Coordinator::start().await;
    let first = coordinator.begin(Value::Null).await;
    let second = coordinator.begin(json!({})).await;
    for (xid, action, wanted) in [
        (&first, "retry", "409 active"),
        (&first, "commit", "200 committed"),
        (&first, "commit", "200 committed"),
        (&first, "rollback", "409 committed"),
        (&second, "rollback", "200 rolled_back"),
        (&second, "rollback", "200 rolled_back"),
        (&second, "retry", "200 rolled_back"),
        (&second, "commit", "409 rolled_back"),
    ] {
        assert_eq!(coordinator.act(xid, action).await, wanted, "{action}");
    }
}

#[tokio::test]
async fn a_timeout_rolls_back_and_says_why() {
    let coordinator = Coordinator::start().await;
    let xid = coordinator.begin(json!({"timeout_ms": 50, "name": "pay"})).await;
    eventually("the timeout", async || coordinator.api.status(&xid).await == "rolled_back").await;
    let shown = coordinator.api.get(&format!("/v1/transactions/{xid}")).await.json;
    assert_eq!((&shown["name"], &shown["reason"]), (&json!("pay"), &json!("timed out after 50 ms")));
}

#[tokio::test]
async fn an_outcome_is_deleted_after_its_time() {
    let coordinator = Coordinator::with_flags(&["--keep-outcomes-secs", "1"]).await;
    let xid = coordinator.begin(Value::Null).await;
    assert_eq!(coordinator.act(&xid, "commit").await, "200 committed");
    eventually("the outcome is gone", async || coordinator.act(&xid, "rollback").await == "404 unknown").await;
}

#[tokio::test]
async fn bad_requests_get_the_error_shape_and_a_cause() {
    let coordinator = Coordinator::start().await;
    let long_name = json!({"name": "n".repeat(257)}).to_string();
    let huge = " ".repeat(17_000);
    for (request, body, wanted, cause) in [
        ("POST /v1/transactions", "{", "400 invalid", "EOF"),
        ("POST /v1/transactions", "[]", "400 invalid", "JSON object"),
        ("POST /v1/transactions", r#"{"timeout": 5}"#, "400 invalid", "timeout_ms"),
        ("POST /v1/transactions", r#"{"timeout_ms": 0}"#, "400 invalid", "between 1 and"),
        ("POST /v1/transactions", r#"{"timeout_ms": 86400001}"#, "400 invalid", "24 hours"),
        ("POST /v1/transactions", &long_name, "400 invalid", "256 bytes"),
        ("POST /v1/transactions", &huge, "413 too_large", "16384"),
        ("POST /v1/transactions/nope/commit", "", "404 unknown", "begin a new one"),
        ("GET /v1/transactions/nope", "", "404 unknown", "unknown"),
        ("GET /v1/transactions/a%20b", "", "400 invalid", "1 to 64"),
        ("GET /v1/transactions?status=done", "", "400 invalid", "rolling_back"),
        ("GET /v1/transactions?limit=0", "", "400 invalid", "between 1 and 1000"),
        ("GET /v1/locks?after=x", "", "400 invalid", "next"),
        ("PUT /v1/lock-mode", "", "400 invalid", "mode"),
        ("PUT /v1/lock-mode", r#"{"mode": "loose"}"#, "400 invalid", "strict"),
        ("PUT /v1/lock-mode", r#"{"mode": "default"}"#, "400 invalid", "table"),
        ("PUT /v1/lock-mode", r#"{"mode": "off", "table": "t"}"#, "400 invalid", "SCHEMA.TABLE"),
        ("DELETE /v1/locks", "", "405 wrong_method", "DELETE"),
        ("GET /v2", "", "404 no_route", "route"),
    ] {
        let (method, path) = request.split_once(' ').unwrap();
        let response = coordinator.api.send(method, path, body).await.unwrap();
        assert_eq!(gist(&response), wanted, "{request}");
        assert_mentions(response.json["error"]["message"].as_str().unwrap(), &[cause]);
    }
    assert_eq!(coordinator.api.get("/v1/transactions").await.json, json!({"transactions": [], "next": null}));
    assert_eq!(gist(&coordinator.api.get("/healthz").await), "200 ok");
    assert_eq!(gist(&coordinator.api.get("/readyz").await), "200 ready");
}

/// One field of every item, page by page.
async fn follow(api: &Api, path: &str, list: &str, field: &str) -> Vec<String> {
    let mut found = Vec::new();
    let mut after = String::new();
    loop {
        let page = api.get(&format!("{path}limit=2{after}")).await.json;
        let items = page[list].as_array().unwrap();
        assert!(items.len() <= 2);
        found.extend(items.iter().map(|item| item[field].as_str().unwrap().to_owned()));
        let Some(next) = page["next"].as_str() else { return found };
        after = format!("&after={next}");
    }
}

#[tokio::test]
async fn pages_cover_each_list_once() {
    let coordinator = Coordinator::start().await;
    let mut link = Link::open(&coordinator).await;
    let mut unfinished = Vec::new();
    let mut committed = Vec::new();
    for number in 0..12 {
        let xid = coordinator.begin(Value::Null).await;
        // The link cleans nothing up, so those with a branch stay unfinished.
        if number % 2 == 0 {
            assert!(link.register(&xid, 1, number..number + 1).await);
        }
        if number % 2 == 0 || number % 3 == 0 {
            unfinished.push(xid.clone());
        }
        if number % 3 != 0 {
            coordinator.act(&xid, "commit").await;
            committed.push(xid);
        }
    }
    let api = &coordinator.api;
    assert_eq!(follow(api, "/v1/transactions?", "transactions", "xid").await, unfinished);
    assert_eq!(follow(api, "/v1/transactions?status=committed&", "transactions", "xid").await, committed);
    assert!(link.register(&unfinished[0], 2, 20..23).await);
    assert_eq!(follow(api, "/v1/locks?", "locks", "key").await, ["id=0", "id=20", "id=21", "id=22", "id=6"]);
}
