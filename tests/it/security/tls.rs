use super::*;

#[tokio::test]
async fn a_proxy_and_the_commands_work_over_tls_and_explain_each_mismatch() {
    let secrets = Secrets::new();
    let others = Secrets::new();
    let process = coordinator(&secrets.flags(&format!("{TOKENS} {TLS}"))).await;
    let address = process.port.address();
    let plain = coordinator(&[]).await;
    let stack = stack_on(format!("https://{address}"), &secrets.flags("token-file=proxy coordinator-ca=ca.pem")).await;
    let before = stack.dump().await;
    let xid = secrets.client(&process.port).showing(APP).begin().await;
    stack.connect(0).await.run(&format!("/*xid='{xid}'*/ UPDATE t SET n = 1")).await;

    let trusting = secrets.flags("coordinator-ca=ca.pem");
    for (url, flags, wanted) in [
        (format!("http://{address}"), vec![], "use https://"),
        (format!("http://{address}"), trusting.clone(), "must start with https://"),
        (format!("https://{address}"), vec![], "check --coordinator-ca"),
        (format!("https://{address}"), others.flags("coordinator-ca=ca.pem"), "check --coordinator-ca"),
        (format!("https://{address}"), secrets.flags("coordinator-ca=app"), "holds no PEM certificate"),
        (format!("https://{}", plain.port.address()), trusting.clone(), "use http://"),
        (format!("https://name:word@{address}"), trusting.clone(), "use --token-file"),
        (format!("https://{address}"), trusting, "rolled_back"),
    ] {
        let ended =
            rowback(&words(&["tx", "rollback", &xid, "--token", OPERATOR, "--coordinator", &url], &flags)).await;
        assert_mentions(&(ended.stdout + &ended.stderr), &[wanted]);
    }
    assert_eq!(stack.dump().await, before);
}

#[tokio::test]
async fn an_embedded_coordinator_is_guarded_alike_and_its_own_proxy_needs_nothing() {
    let secrets = Secrets::new();
    let port = Port::free();
    let schemas = Schemas::create(Server::shared()).await;
    schemas.setup(TABLE).await;
    let flags = secrets.flags("operator-tokens-file=operator api-tls-cert=cert.pem api-tls-key=key.pem");
    let backend = schemas.server.url(&schemas.main);
    let address = port.address();
    let proxy = Process::start(&words(&["proxy", "--backend", &backend, "--api-listen", &address], &flags)).await;
    let mut app = connect(schemas.opts_at(proxy.port.number())).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET n = 1").await;

    let client = secrets.client(&port);
    let rollback = format!("POST /v1/transactions/{xid}/rollback");
    assert_eq!([client.gist(&rollback).await, client.gist("GET /v1/link").await], ["401 unauthorized"; 2]);
    assert_eq!(client.showing(OPERATOR).ask(&rollback).await.json["status"], json!("rolled_back"));
    assert_eq!(schemas.value("SELECT SUM(n) FROM t").await, "0");
}
