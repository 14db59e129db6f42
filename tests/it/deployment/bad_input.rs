//! Mistakes get one clear message that names the cause and the remedy.

use std::net::TcpListener;

use crate::support::stock::*;
use crate::support::*;

/// Asserts that the command fails in plain words that mention each of `parts`, and returns them.
async fn assert_fails(args: &[&str], parts: &[&str]) -> String {
    let Finished { status, stderr, .. } = rowback(args).await;
    assert!(matches!(status.code(), Some(1..=9)), "{args:?} ended with {status}:\n{stderr}");
    assert_mentions(&stderr, parts);
    stderr
}

/// The same for `init`, and for a proxy that would start if only its `backend` were right.
async fn assert_backend_fails(backend: &str, parts: &[&str]) -> String {
    let listen = Port::free();
    let api = Port::free();
    let proxy = ["proxy", "--backend", backend, "--listen", &listen.address(), "--api-listen", &api.address()];
    assert_fails(&["init", "--backend", backend], parts).await + &assert_fails(&proxy, parts).await
}

fn account_url(schemas: &Schemas, password: &str) -> String {
    let Schemas { user, main, server, .. } = schemas;
    format!("mysql://{user}:{password}@{}:{}/{main}", server.host(), server.port())
}

#[tokio::test]
async fn a_wrong_or_missing_flag() {
    assert_fails(&["init", "--bakend", "x"], &["--bakend", "--backend"]).await;
    assert_fails(&["init"], &["--backend"]).await;
    assert_fails(&["proxy"], &["--backend"]).await;
    assert_fails(&["coordinator", "--listen", "70000"], &["--listen", "70000"]).await;
    assert_fails(&["prxy"], &["prxy", "proxy"]).await;
}

#[tokio::test]
async fn a_wrong_url_whose_password_is_never_shown() {
    let nowhere = Port::free();
    let address = nowhere.address();
    for (backend, parts) in [
        (format!("postgres://u:s3cret@{address}/db"), ["mysql://"]),
        (format!("u:s3cret@{address}/db"), ["mysql://"]),
        (format!("mysql://u:s3cret@{address}"), ["schema"]),
    ] {
        let said = assert_backend_fails(&backend, &parts).await;
        assert!(!said.contains("s3cret"), "{said}");
    }
    assert_fails(&["tx", "list", "--coordinator", &format!("ftp://{address}")], &["http://"]).await;
}

#[tokio::test]
async fn a_wrong_password_for_the_proxy() {
    let schemas = Schemas::create(Server::shared()).await;
    let said = assert_backend_fails(&account_url(&schemas, "s3cret"), &[&schemas.user, "password", "--backend"]).await;
    assert!(!said.contains("s3cret"), "{said}");
}

#[tokio::test]
async fn a_wrong_password_for_the_application_is_the_databases_own_error() {
    let stack = Stack::start().await;
    assert_eq!(error_code(mysql_async::Conn::new(stack.opts(0).pass(Some("wrong"))).await), 1045);
}

#[tokio::test]
async fn a_schema_that_does_not_exist() {
    let schemas = Schemas::create(Server::shared()).await;
    let missing = format!("{}_missing", schemas.user);
    assert_backend_fails(&schemas.server.url(&missing), &[&missing, "create"]).await;
}

#[tokio::test]
async fn a_busy_port() {
    let schemas = Schemas::create(Server::shared()).await;
    let busy = Port::free();
    let free = Port::free();
    let busy = &busy.address();
    let free = &free.address();
    let backend = &schemas.server.url(&schemas.main);
    let _holder = TcpListener::bind(busy).unwrap();
    assert_fails(&["coordinator", "--listen", busy], &[busy, "--listen"]).await;
    assert_fails(&["proxy", "--backend", backend, "--listen", busy, "--api-listen", free], &[busy, "--listen"]).await;
    let backend = &schemas.server.url(&schemas.other);
    assert_fails(&["proxy", "--backend", backend, "--listen", free, "--api-listen", busy], &[busy, "--api-listen"])
        .await;
}

#[tokio::test]
async fn a_data_directory_that_another_coordinator_holds() {
    let first = Process::start(&["coordinator", "--data-dir", "data"]).await;
    let dir = first.dir.join("data").display().to_string();
    let port = Port::free();
    assert_fails(&["coordinator", "--listen", &port.address(), "--data-dir", &dir], &[&dir, "another"]).await;
}

#[tokio::test]
async fn an_unreachable_database() {
    let nowhere = Port::free();
    let backend = format!("mysql://u:s3cret@{}/db", nowhere.address());
    let said = assert_fails(&["init", "--backend", &backend], &[&nowhere.address(), "--backend"]).await;
    assert!(!said.contains("s3cret"), "{said}");

    // A sidecar may start before its database, so the proxy is free to keep trying, but it must say so.
    let api = Port::free();
    let proxy = Process::new(&["proxy", "--backend", &backend, "--api-listen", &api.address()]);
    proxy.spawn();
    eventually("the proxy names the database", async || proxy.log().contains(&nowhere.address())).await;
    assert!(!proxy.log().contains("s3cret"));
}

#[tokio::test]
async fn an_unreachable_coordinator() {
    let nowhere = Port::free();
    let url = format!("http://{}", nowhere.address());
    for command in [["tx", "list"], ["locks", "list"]] {
        assert_fails(&[command[0], command[1], "--coordinator", &url], &[&nowhere.address(), "--coordinator"]).await;
    }
}

#[tokio::test]
async fn an_unknown_xid() {
    let stack = Stack::plan().proxies(0).start().await;
    assert_fails(&["tx", "show", "never-begun", "--coordinator", &stack.api.url], &["xid", "unknown"]).await;
    assert_eq!(stack.api.get("/v1/transactions/never-begun").await.status, 404);
}

#[tokio::test]
async fn a_proxy_that_lacks_its_tables_and_may_not_create_them() {
    let schemas = Schemas::create(Server::shared()).await;
    schemas.setup(&format!("REVOKE CREATE ON {}.* FROM {}", schemas.main, schemas.user)).await;
    let said = assert_backend_fails(&account_url(&schemas, &schemas.password), &["CREATE"]).await;
    assert_mentions(&said, &["rowback init"]);
}

#[tokio::test]
async fn a_write_to_a_schema_that_is_not_initialised() {
    let stack = Stack::plan().without_init().start().await;
    stack.setup(&format!("CREATE TABLE {}.t (id INT PRIMARY KEY)", stack.other)).await;
    let mut app = stack.connect(0).await;
    app.begin_and_join().await;
    let insert = format!("INSERT INTO {}.t VALUES (1)", stack.other);
    assert_refused(&mut app, &insert, 1235, &[&stack.other, "rowback init"]).await;
    assert!(stack.dump().await["other.t"].is_empty());
}

#[tokio::test]
async fn an_undo_log_that_was_dropped() {
    let stack = stocked(Stack::plan()).await;
    stack.setup("DROP TABLE undo_log").await;
    let mut app = stack.connect(0).await;
    app.begin_and_join().await;
    assert_mentions(&app.error(TAKE).await.message, &["rowback:", "undo_log", "rowback init"]);
    app.run("COMMIT").await;
    assert_eq!(stock(&stack).await, "100,100");
}

#[tokio::test]
async fn an_application_that_may_not_write_undo_records() {
    let stack = stocked(Stack::plan()).await;
    let Schemas { main, user, .. } = &*stack;
    stack.setup(&format!("REVOKE ALL ON {main}.* FROM {user}; GRANT ALL ON stock TO {user}")).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    for sql in [TAKE, &format!("BEGIN; {TAKE}; COMMIT")] {
        assert_mentions(&app.error(sql).await.message, &["rowback:", "undo_log", "GRANT"]);
        app.run("COMMIT").await;
        assert_eq!(stock(&stack).await, "100,100");
    }
    app.roll_back(&xid).await;
    stack.settle().await;
}

#[tokio::test]
async fn a_missing_table_under_an_xid_is_the_databases_own_error() {
    let stack = Stack::start().await;
    let mut app = stack.connect(0).await;
    app.begin_and_join().await;
    assert_eq!(app.error(TAKE).await, stack.direct().await.error(TAKE).await);
}
