//! Starting, stopping, settings, and a database that goes away.

use super::*;

#[tokio::test]
async fn sigterm_lets_open_transactions_finish() {
    let port = Port::free();
    let status = Api { url: format!("http://{}", port.address()) };
    let stack = start(Stack::plan().proxy_flags(&["--status-listen", &port.address()])).await;
    let mut idle = client(&stack, 0).await;
    let mut busy = client(&stack, 0).await;
    busy.query("BEGIN").await;
    assert_eq!(status.get("/readyz").await.status, 200);

    stack.proxies[0].signal("TERM");
    assert_eq!(idle.try_read().await, None);
    assert_eq!((status.get("/readyz").await.status, status.get("/healthz").await.status), (503, 200));
    assert_ok(&busy.query("DELETE FROM t").await.end);
    assert_ok(&busy.query("COMMIT").await.end);
    eventually("the proxy exits", async || stack.proxies[0].exit_status().is_some_and(|exit| exit.success())).await;
    assert_eq!(stack.value("SELECT COUNT(*) FROM t").await, "0");
}

#[tokio::test]
async fn a_transaction_that_outlasts_the_grace_period_is_rolled_back() {
    let stack = start(Stack::plan().proxy_flags(&["--shutdown-grace-ms", "100"])).await;
    let mut slow = client(&stack, 0).await;
    slow.query("BEGIN").await;
    assert_ok(&slow.query("DELETE FROM t").await.end);
    stack.proxies[0].signal("TERM");
    assert_eq!(slow.try_read().await, None);
    assert_eq!(stack.value("SELECT COUNT(*) FROM t FOR UPDATE").await, "3");
}

#[tokio::test]
async fn a_database_that_goes_away_and_comes_back() {
    let stack = start(Stack::plan().server(Server::private(&[]))).await;
    let mut idle = client(&stack, 0).await;
    stack.server.kill();
    assert_eq!(idle.try_read().await, None);
    let refusal = Raw::dial("127.0.0.1", stack.proxies[0].port.number()).await.read().await;
    assert_error(&refusal, 1043);
    assert_mentions(
        &String::from_utf8_lossy(&refusal),
        &["cannot reach the database", &stack.server.port().to_string()],
    );
    stack.server.restart();
    assert_eq!(client(&stack, 0).await.value("SELECT 1").await, "1");
}

#[tokio::test]
async fn settings_come_from_a_file_and_the_log_can_be_json() {
    let schemas = Schemas::create(Server::shared()).await;
    let dir = Scratch::new();
    let api = Port::free();
    let config = dir.join("rowback.toml");
    let secret = dir.join("backend");
    std::fs::write(&secret, schemas.server.url(&schemas.main) + "\n").unwrap();
    let text = format!(
        "\u{feff}log-format = 'json'\r\n[proxy]\r\nbackend-file = '{}'\r\napi-listen = '{}'\r\n",
        secret.display(),
        api.address()
    );
    std::fs::write(&config, text).unwrap();
    let proxy = Process::start(&["proxy", "--config", config.to_str().unwrap()]).await;
    assert_eq!(connect(schemas.opts_at(proxy.port.number())).await.value("SELECT 1").await, "1");
    let lines: Vec<serde_json::Value> = proxy.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["listen"] == proxy.port.address()), "{lines:?}");
}

#[tokio::test]
async fn a_bad_value_is_traced_to_its_variable() {
    let ended = finish(rowback_command().arg("proxy").env("ROWBACK_MAX_CONNECTIONS", "many")).await;
    assert_eq!(ended.status.code(), Some(2));
    assert_mentions(&ended.stderr, &["'many'", "--max-connections was set by ROWBACK_MAX_CONNECTIONS"]);
}

#[tokio::test]
async fn a_refresh_cannot_commit_a_branch_behind_the_proxys_back() {
    const REFRESH_TABLES: &[u8] = &[0x07, 0x04];
    let stack = start(Stack::plan()).await;
    let mut app = client(&stack, 0).await;
    let xid = app.value("SELECT global_begin()").await;
    assert_ok(&app.query(format!("/*xid='{xid}'*/ BEGIN")).await.end);
    assert_error(&app.ask(REFRESH_TABLES).await, 1235);
}
