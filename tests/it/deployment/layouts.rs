//! Ways to deploy.

use crate::support::stock::*;
use crate::support::*;

#[tokio::test]
async fn a_proxy_alone_installs_its_tables_and_runs_a_durable_coordinator() {
    let stack = stocked(Stack::plan().embedded_coordinator().without_init()).await;
    assert_mentions(&stack.proxies[0].log(), &["--coordinator", "inside itself"]);
    let mut app = stack.connect(0).await;
    let committed = app.begin().await;
    let open = app.begin().await;
    app.run(&tagged(&committed, TAKE)).await;
    app.commit(&committed).await;
    app.run(&tagged(&open, "DELETE FROM stock")).await;

    stack.proxies[0].restart().await;
    stack.ready().await;
    let mut app = stack.connect(0).await;
    assert_eq!(app.status(&committed).await, "committed");
    assert_eq!(stack.api.locks().await.len(), 2);
    app.roll_back(&open).await;
    assert_eq!(stock(&stack).await, "90,100");
    eventually("undo_log is empty", async || stack.value("SELECT COUNT(*) FROM undo_log").await == "0").await;
}

#[tokio::test]
async fn other_proxies_can_share_an_embedded_coordinator() {
    let stack = stocked(Stack::plan().embedded_coordinator().proxies(2)).await;
    let xid = stack.connect(0).await.begin().await;
    stack.connect(1).await.run(&tagged(&xid, TAKE)).await;
    stack.connect(0).await.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "100,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_second_embedded_coordinator_of_one_database_is_refused() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(TAKE).await;

    let backend = stack.server.url(&stack.main);
    let listen = Port::free();
    let api = Port::free();
    let args = ["proxy", "--backend", &backend, "--listen", &listen.address(), "--api-listen", &api.address()];
    let refused = rowback(&args).await;
    assert!(!refused.status.success());
    assert_mentions(&refused.stderr, &[&stack.main, "coordinator"]);

    app.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "100,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_proxy_of_a_second_coordinator_writes_nothing_under_an_xid() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(TAKE).await;

    let second = Process::start(&["coordinator", "--data-dir", "data"]).await;
    let api = Api { url: format!("http://{}", second.port.address()) };
    let foreign = api.post("/v1/transactions", serde_json::json!({})).await.json["xid"].as_str().unwrap().to_owned();
    let proxy = Process::new(&["proxy", "--backend", &stack.server.url(&stack.main), "--coordinator", &api.url]);
    proxy.spawn();
    // A proxy may find out before it listens or after.
    eventually("the second coordinator is refused", async || {
        let Ok(mut stray) = mysql_async::Conn::new(stack.opts_at(proxy.port.number())).await else {
            return proxy.exit_status().is_some();
        };
        stray.try_rows(&tagged(&foreign, "DELETE FROM stock")).await.unwrap_err().to_string().contains("belongs")
    })
    .await;
    assert_mentions(&proxy.log(), &[&stack.main, "belongs", "coordinator"]);
    assert_eq!(stock(&stack).await, "90,100");
    app.roll_back(&xid).await;
    stack.settle().await;
}

#[tokio::test]
async fn the_printed_schema_can_be_installed_by_hand_and_init_is_safe_to_repeat() {
    let mut stack = stocked(Stack::plan().without_init().proxies(0)).await;
    let backend = stack.server.url(&stack.main);
    let printed = rowback(&["init", "--backend", &backend, "--print"]).await;
    assert_eq!(stack.admin().await.column("SHOW TABLES").await, ["stock"]);
    stack.setup(&printed.stdout).await;
    assert_eq!(stack.value("SELECT COUNT(*) FROM undo_log").await, "0");

    stack.add_proxy(&backend, &[]).await;
    stack.ready().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(TAKE).await;
    assert!(rowback(&["init", "--backend", &backend]).await.status.success());
    app.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "100,100");
}
