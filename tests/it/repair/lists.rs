use super::*;

#[tokio::test]
async fn waits_and_proxies_are_listed_while_they_last() {
    let stack = start(TABLE).await;
    let mut first = stack.connect(0).await;
    let mut second = stack.connect(0).await;
    let holder = first.begin_and_join().await;
    let waiter = second.begin_and_join().await;
    first.run("UPDATE t SET n = 1 WHERE id = 1").await;
    let write = tokio::spawn(async move { second.run("UPDATE t SET n = 2 WHERE id = 1").await });
    let waits = async || stack.api.get("/v1/waits").await.json["waits"].clone();
    eventually("a wait is listed", async || waits().await[0]["waited_ms"].as_u64() > Some(0)).await;
    let wait = &waits().await[0];
    assert_eq!((&wait["waiter"], &wait["holders"], &wait["key"]), (&json!(waiter), &json!([holder]), &json!("id=1")));
    first.commit(&holder).await;
    write.await.unwrap();
    assert_eq!(waits().await, json!([]));

    let proxies = async || stack.api.get("/v1/proxies").await.json["proxies"].clone();
    assert_eq!(proxies().await[0]["database"], stack.value("SELECT database_id FROM rowback_identity").await);
    stack.proxies[0].kill();
    eventually("the proxy is off the list", async || proxies().await == json!([])).await;
}

#[tokio::test]
async fn a_search_finds_part_of_a_name_or_xid_among_open_and_finished_transactions() {
    let stack = Stack::plan().proxies(0).start().await;
    let mut xids = Vec::new();
    for name in ["Pay & ship", "refund", "pay later"] {
        let begun = stack.api.post("/v1/transactions", json!({"name": name})).await;
        xids.push(begun.json["xid"].as_str().unwrap().to_owned());
    }
    stack.api.post(&format!("/v1/transactions/{}/commit", xids[2]), Value::Null).await;
    for (query, found) in [
        ("q=pay", &xids[..1]),
        ("q=PAY&status=committed", &xids[2..]),
        ("q=refund&status=committed", &[]),
        (&format!("q={}", &xids[1][30..]), &xids[1..2]),
    ] {
        let page = stack.api.get(&format!("/v1/transactions?{query}")).await.json;
        let listed: Vec<_> = page["transactions"].as_array().unwrap().iter().map(|one| &one["xid"]).collect();
        assert_eq!(json!(listed), json!(found), "{query}");
    }
}
