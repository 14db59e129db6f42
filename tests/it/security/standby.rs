use super::*;

/// The first leads. Each has the tokens, and its own further flags.
async fn cluster(secrets: &Secrets, flags: [&str; 2]) -> [Process; 2] {
    let urls = Etcd::shared().urls();
    let prefix = Etcd::fresh_prefix();
    let processes = flags.map(|flags| {
        let flags = secrets.flags(&format!("{TOKENS} coordinator-ca=ca.pem {flags}"));
        Process::new(&words(&["coordinator", "--etcd", &urls, "--etcd-prefix", &prefix], &flags))
    });
    for (process, flags) in processes.iter().zip(flags) {
        process.restart().await;
        let client = if flags == TLS { secrets.client(&process.port) } else { Client::new(&process.port) };
        eventually("it is ready", async || client.gist("GET /readyz").await == "200").await;
    }
    processes
}

#[tokio::test]
async fn a_standby_passes_on_the_callers_own_token_over_tls() {
    let secrets = Secrets::new();
    let [leader, standby] = cluster(&secrets, [TLS, TLS]).await;
    let through = secrets.client(&standby.port);
    assert_eq!(through.gist("GET /v1/locks").await, "401 unauthorized");
    assert_eq!(through.showing(APP).gist("GET /v1/locks").await, "403 forbidden");
    let xid = through.showing(APP).begin().await;
    let url = format!("https://{}", standby.port.address());
    let stack = stack_on(url, &secrets.flags("token-file=proxy coordinator-ca=ca.pem")).await;
    assert_eq!(stack.connect(0).await.status(&xid).await, "active");

    assert_eq!(through.showing(OPERATOR).gist(r#"PUT /v1/lock-mode {"mode": "off"}"#).await, "200");
    let liar = secrets.client(&leader.port).showing(OPERATOR).with("Rowback-Forwarded-For: root\") from 192.0.2.1");
    assert_eq!(liar.gist(r#"PUT /v1/lock-mode {"mode": "on"}"#).await, "200");
    let log = leader.log().replace('\\', "");
    let changes: Vec<&str> = log.lines().filter(|line| line.contains("lock mode changed")).collect();
    assert_mentions(changes[0], &["on-call from 127.0.0.1:", "(unverified: forwarded for \"127.0.0.1:"]);
    assert_mentions(changes[1], &["on-call from 127.0.0.1:", "(unverified: forwarded for \"root"]);
}

#[tokio::test]
async fn no_token_follows_a_standby_with_tls_to_a_leader_without() {
    let secrets = Secrets::new();
    let [_leader, standby] = cluster(&secrets, ["", TLS]).await;
    let refused = secrets.client(&standby.port).showing(APP).ask("POST /v1/transactions").await;
    assert_mentions(&refused.text, &["unavailable", "has no TLS"]);
    let url = format!("https://{}", standby.port.address());
    let stack = stack_on(url, &secrets.flags("token-file=proxy coordinator-ca=ca.pem")).await;
    logs(&stack.proxies[0], "has no TLS", 1).await;
}
