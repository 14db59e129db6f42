use super::*;

#[tokio::test]
async fn another_sites_page_is_refused_and_the_consoles_own_is_not() {
    let process = coordinator(&[]).await;
    let client = Client::new(&process.port);
    let own = format!("Origin: http://{}", process.port.address());
    for (headers, wanted) in [
        (&[][..], "200"),
        (&[&*own], "200"),
        (&[&own, "Sec-Fetch-Site: same-origin"], "200"),
        // Behind a reverse proxy that rewrites the host.
        (&["Origin: https://console.example", "Sec-Fetch-Site: same-origin"], "200"),
        (&["Origin: http://other.example"], "403 cross_site"),
        (&["Origin: http://127.0.0.1:1"], "403 cross_site"),
        (&["Origin: null"], "403 cross_site"),
        (&["Sec-Fetch-Site: same-site"], "403 cross_site"),
        (&["Sec-Fetch-Site: cross-site", "Sec-Fetch-Mode: navigate", "Sec-Fetch-Dest: document"], "403 cross_site"),
    ] {
        let page = headers.iter().fold(client.clone(), |client, header| client.with(header));
        assert_eq!(page.gist("POST /v1/transactions").await, wanted, "{headers:?}");
        assert_eq!(page.gist("GET /v1/locks").await, wanted, "{headers:?}");
    }
    assert_eq!(client.ask("GET /v1/transactions").await.json["transactions"].as_array().unwrap().len(), 4);
}

#[tokio::test]
async fn a_rebound_name_is_refused_unless_tokens_stand_in_its_way() {
    let open = coordinator(&["--allowed-hosts=Coordinator.internal".into()]).await;
    for (host, wanted) in [
        ("localhost:7400", "200"),
        ("LOCALHOST.", "200"),
        ("[::1]:7400", "200"),
        ("192.0.2.7:7400", "200"),
        ("coordinator.internal:7400", "200"),
        ("rebound.example:7400", "403 wrong_host"),
        ("localhost.rebound.example", "403 wrong_host"),
        ("127.0.0.1.rebound.example", "403 wrong_host"),
    ] {
        let page = Client::new(&open.port).with(&format!("Host: {host}")).with(&format!("Origin: http://{host}"));
        assert_eq!(page.gist("GET /v1/transactions").await, wanted, "{host}");
        assert_eq!(page.gist("GET /readyz").await, "200");
    }
    let guarded = coordinator(&[format!("--operator-tokens={OPERATOR}")]).await;
    let by_name = Client::new(&guarded.port).with("Host: rowback.default.svc:7400");
    assert_eq!(by_name.gist("GET /v1/transactions").await, "401 unauthorized");
    assert_eq!(by_name.showing(OPERATOR).gist("GET /v1/transactions").await, "200");
}

#[tokio::test]
async fn what_needs_no_token_can_be_visited_from_another_site_but_not_fetched() {
    let open = coordinator(&[]).await;
    let guarded = coordinator(&[format!("--app-tokens={APP}")]).await;
    let by_name = "Host: rowback.default.svc";
    let elsewhere = Client::new(&open.port).with("Sec-Fetch-Site: cross-site");
    let navigating = elsewhere.with("Sec-Fetch-Mode: navigate");
    for request in ["GET /", "GET /metrics"] {
        assert_eq!(Client::new(&guarded.port).with(by_name).gist(request).await, "200");
        assert_eq!(Client::new(&open.port).with(by_name).gist(request).await, "403 wrong_host");
        assert_eq!(navigating.with("Sec-Fetch-Dest: document").gist(request).await, "200");
        assert_eq!(navigating.with("Sec-Fetch-Dest: iframe").gist(request).await, "403 cross_site");
        assert_eq!(elsewhere.gist(request).await, "403 cross_site");
    }
}
