use super::*;

#[tokio::test]
async fn each_kind_of_token_opens_only_its_own_routes() {
    let secrets = Secrets::new();
    let process = coordinator(&secrets.flags(TOKENS)).await;
    let nobody = Client::new(&process.port);
    let xid = nobody.showing(APP).begin().await;
    let app = ["200", "403 forbidden", "200"];
    let no = "403 forbidden";
    let denied = "401 unauthorized";
    for (request, wanted) in [
        ("POST /v1/transactions", app),
        ("GET /v1/transactions/XID", app),
        ("POST /v1/transactions/XID/commit", app),
        ("POST /v1/transactions/XID/rollback", ["409 committed", no, "409 committed"]),
        ("POST /v1/transactions/XID/retry", [no, no, "409 committed"]),
        (r#"POST /v1/transactions/XID/settle {"action": "commit"}"#, [no, no, "200"]),
        ("GET /v1/transactions", [no, no, "200"]),
        ("GET /v1/flows", [no, no, "200"]),
        ("GET /api/dtmsvr/newGid", app),
        ("GET /v1/locks", [no, no, "200"]),
        (r#"PUT /v1/lock-mode {"mode": "off"}"#, [no, no, "200"]),
        ("GET /v1/link", [no, "426 wrong_protocol", no]),
    ] {
        let request = request.replace("XID", &xid);
        for (token, wanted) in [APP, PROXY, OPERATOR].into_iter().zip(wanted) {
            assert_eq!(nobody.showing(token).gist(&request).await, wanted, "{request} with {token}");
        }
        for stranger in [&nobody, &nobody.showing(&OPERATOR[1..]), &nobody.showing(""), &nobody.showing("on-call")] {
            assert_eq!(stranger.gist(&request).await, denied, "{request}");
        }
    }
    assert_mentions(&nobody.ask("GET /v1/locks").await.head, &["www-authenticate: Bearer", "no-store"]);
    assert_eq!(nobody.with(&format!("Authorization: bearer  {OPERATOR}")).gist("GET /v1/locks").await, "200");
    assert_eq!([nobody.gist("GET /healthz").await, nobody.gist("GET /readyz").await], ["200", "200"]);
    let log = process.log();
    assert_mentions(&log, &["refused a caller", "on-call from 127.0.0.1:"]);
    assert!([APP, PROXY, &OPERATOR[1..]].iter().all(|token| !log.contains(token)), "{log}");
}

#[tokio::test]
async fn an_application_learns_no_row_value_and_no_other_xid() {
    let secrets = Secrets::new();
    let process = coordinator(&secrets.flags(TOKENS)).await;
    let flags = [secrets.flags("token-file=proxy"), vec!["--lock-wait-ms=50".into()]].concat();
    let stack = stack_on(format!("http://{}", process.port.address()), &flags).await;
    stack
        .setup("CREATE TABLE s (k VARCHAR(20) PRIMARY KEY, v TEXT); INSERT INTO s VALUES ('k-secret', 'a-secret')")
        .await;
    let app = Client::new(&process.port).showing(APP);
    let mut sql = stack.connect(0).await;
    let xid = app.begin().await;
    let other = app.begin().await;
    sql.run(&format!("/*xid='{xid}'*/ UPDATE s SET v = 'b-secret'")).await;
    let waited = sql.error(&format!("/*xid='{other}'*/ UPDATE s SET v = 'x'")).await;
    assert!(waited.code == 1205 && !waited.message.contains(&xid), "{waited}");
    stack.setup("UPDATE s SET v = 'c-secret'").await;

    let path = format!("/v1/transactions/{xid}");
    let mut seen = vec![waited.message, sql.error(&format!("SELECT global_rollback('{xid}')")).await.message];
    for request in [format!("POST {path}/rollback"), format!("POST {path}/commit"), format!("GET {path}")] {
        seen.push(app.ask(&request).await.text);
    }
    assert_mentions(&seen.concat(), &["blocked", "someone else changed"]);
    for text in seen.iter().chain([&process.log(), &stack.proxies[0].log()]) {
        assert!(!text.contains("-secret"), "{text}");
    }
    assert_mentions(&app.showing(OPERATOR).ask("GET /v1/locks").await.text, &["k-secret", &xid]);
}

#[tokio::test]
async fn commands_and_proxies_say_which_token_they_lack() {
    let secrets = Secrets::new();
    let process = coordinator(&secrets.flags(TOKENS)).await;
    let url = format!("http://{}", process.port.address());
    let list = async |flags: &[String]| rowback(&words(&["tx", "list", "--coordinator", &url], flags)).await;
    assert_mentions(&list(&[]).await.stderr, &["a token is needed", "--token-file"]);
    assert_mentions(&list(&secrets.flags("token-file=app")).await.stderr, &["an application", "an operator"]);
    assert_mentions(&list(&secrets.flags("token-file=absent")).await.stderr, &["--token-file", "cannot read"]);
    assert!(list(&secrets.flags("token-file=operator")).await.status.success());
    let xid = Client::new(&process.port).showing(APP).begin().await;
    let shown = rowback(&["tx", "show", &xid, "--token", APP, "--coordinator", &url]).await;
    assert!(shown.status.success() && shown.stderr.is_empty(), "{shown:?}");
    let by_variable =
        finish(rowback_command().args(["locks", "list", "--coordinator", &url]).env("ROWBACK_TOKEN", OPERATOR)).await;
    assert!(by_variable.status.success(), "{by_variable:?}");

    let stack = stack_on(url, &secrets.flags("token-file=operator")).await;
    let mut app = stack.connect(0).await;
    let refused = app.error("SELECT global_begin()").await;
    assert_eq!(refused.code, 1429);
    assert_mentions(&refused.message, &["needs that of a proxy"]);
    app.run("UPDATE t SET n = 1").await;
}

#[tokio::test]
async fn tokens_come_from_flags_and_from_files_however_they_were_saved() {
    let secrets = Secrets::new();
    let text = format!("\u{feff}# Two\r\n  first-{APP} \r\n\r\nsecond-{APP}\r\n");
    secrets.write("app", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    secrets
        .write("config", format!("operator-tokens = ['a:{OPERATOR}', 'b:{OPERATOR}2']\napp-tokens = 'weaker-{APP}'"));
    let process = coordinator(&secrets.flags("config=config app-tokens-file=app")).await;
    let client = Client::new(&process.port);
    for token in [format!("first-{APP}"), format!("second-{APP}"), OPERATOR.into(), format!("{OPERATOR}2")] {
        client.showing(&token).begin().await;
    }
    assert_eq!(client.showing(&format!("weaker-{APP}")).gist("POST /v1/transactions").await, "401 unauthorized");
    assert_mentions(&process.log(), &["no proxy can link"]);
}

#[tokio::test]
async fn bad_tokens_stop_the_start_and_are_not_shown() {
    let secrets = Secrets::new();
    secrets.write("empty", "\n");
    secrets.write("spaced", format!("{APP}\nhunter2 hunter2 hunter2"));
    for (flags, parts) in [
        (vec!["--app-tokens=hunter2".into()], ["--app-tokens", "16 to 512"]),
        (vec![format!("--operator-tokens=hunter2 b:{APP}")], ["--operator-tokens", "a name is"]),
        (secrets.flags("app-tokens-file=spaced"), ["spaced", "line 2"]),
        (secrets.flags("proxy-tokens-file=empty"), ["--proxy-tokens-file", "is empty"]),
        (secrets.flags("app-tokens-file=app operator-tokens-file=app"), ["an operator", "same token"]),
        ([secrets.flags("app-tokens-file=app"), vec![format!("--app-tokens={APP}")]].concat(), ["both", "keep one"]),
    ] {
        let ended = rowback(&words(&["coordinator", "--listen", "127.0.0.1:0"], &flags)).await;
        assert_mentions(&ended.stderr, &parts);
        assert!(!ended.status.success() && !ended.stderr.contains("hunter2") && !ended.stderr.contains(APP));
    }
}

#[tokio::test]
async fn listening_beyond_loopback_takes_tokens_or_insistence() {
    let port = Port::free();
    let dir = Scratch::new();
    let everywhere = format!("0.0.0.0:{port}");
    let schemas = Schemas::create(Server::shared()).await;
    let backend = schemas.server.url(&schemas.main);
    let embedded = ["proxy", "--backend", &backend, "--listen", "127.0.0.1:0", "--api-listen", &everywhere];
    for args in [&["coordinator", "--listen", &everywhere][..], &embedded] {
        let ended = rowback(args).await;
        assert_eq!(ended.status.code(), Some(1));
        assert_mentions(&ended.stderr, &[&everywhere, "--operator-tokens-file", "--insecure"]);
    }
    for (flag, warning) in [("--insecure".into(), "is an operator"), (format!("--app-tokens={APP}"), "in the clear")] {
        let mut command = rowback_command();
        let log = dir.join("log");
        let _running = Guarded::spawn(
            command.args(["coordinator", "--listen", &everywhere, &flag]).current_dir(&*dir),
            &log,
            &log,
        );
        let client = Client::new(&port).showing(APP);
        eventually("it listens", async || client.connect().await.is_ok()).await;
        client.begin().await;
        assert_mentions(&fs::read_to_string(log).unwrap(), &[warning]);
    }
}
