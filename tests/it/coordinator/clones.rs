//! Two writable servers with one identity.

use super::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0), (2, 0)";

/// Copies the main schema to another server, and returns once proxy 1 serves the copy.
async fn add_copy(stack: &mut Stack, server: &Server) {
    let schema = stack.main.clone();
    let url = server.url(&stack.main);
    server.connect("").await.run(&format!("CREATE DATABASE {schema}; USE {schema}; {TABLE}")).await;
    assert!(rowback(&["init", "--backend", &url]).await.status.success());
    let id = stack.value("SELECT database_id FROM rowback_identity").await;
    server.connect(&schema).await.run(&format!("UPDATE rowback_identity SET database_id = '{id}'")).await;
    stack.add_proxy(&url, &[]).await;
    eventually("the copy is noticed", async || stack.coordinator.log().contains("two writable servers")).await;
}

async fn through_proxy_1(stack: &Stack, server: &Server) -> mysql_async::Conn {
    connect(server.opts(&stack.main).tcp_port(stack.proxies[1].port.number())).await
}

#[tokio::test]
async fn a_clone_takes_no_branch_and_finishes_none_even_when_it_is_left_alone() {
    let mut stack = Stack::start().await;
    let clone = Server::private(&[]);
    stack.setup(TABLE).await;
    let xid = stack.connect(0).await.begin_and_join().await;
    stack.connect(0).await.run(&format!("/*xid='{xid}'*/ UPDATE t SET n = 1 WHERE id = 1")).await;
    add_copy(&mut stack, &clone).await;

    let write = format!("/*xid='{xid}'*/ UPDATE t SET n = 1 WHERE id = 2");
    let refused = through_proxy_1(&stack, &clone).await.error(&write).await;
    assert_mentions(&refused.message, &["two writable servers", "rowback init --release"]);
    stack.proxies[0].kill();
    let path = format!("/v1/transactions/{xid}");
    assert_eq!(gist(&stack.api.post(&format!("{path}/rollback"), Value::Null).await), "200 rolling_back");
    assert_mentions(&stack.api.get(&path).await.text, &["two writable servers"]);

    stack.proxies[1].kill();
    stack.proxies[0].restart().await;
    eventually("it is rolled back", async || stack.api.status(&xid).await == "rolled_back").await;
    assert_eq!(stack.value("SELECT SUM(n) FROM t").await, "0");
    stack.settle().await;
}

#[tokio::test]
async fn a_failover_goes_on_once_the_old_primary_is_read_only() {
    let old = Server::private(&[]);
    let new = Server::private(&[]);
    let mut stack = Stack::plan().server(old.clone()).start().await;
    add_copy(&mut stack, &new).await;
    old.connect("").await.run("SET GLOBAL read_only = 1").await;

    let mut app = through_proxy_1(&stack, &new).await;
    let xid = app.begin_and_join().await;
    eventually("the new primary takes a branch", async || app.try_rows("UPDATE t SET n = 1").await.is_ok()).await;
    app.roll_back(&xid).await;
    assert_eq!(app.value("SELECT SUM(n) FROM t").await, "0");
}
