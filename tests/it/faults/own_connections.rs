//! The proxy's own connections fail while a client's goes on.

use crate::support::*;

#[tokio::test]
async fn a_failed_own_connection_rolls_the_local_transaction_back_for_a_retry() {
    let mut stack = Stack::plan().proxies(0).start().await;
    stack.setup("CREATE TABLE a (id INT PRIMARY KEY); CREATE TABLE b (id INT PRIMARY KEY)").await;
    let user = format!("{}_own", stack.user);
    let mut admin = stack.admin().await;
    admin.run(&format!("CREATE USER {user} IDENTIFIED BY '{}'; GRANT ALL ON *.* TO {user}", stack.password)).await;
    let (host, port) = (stack.server.host(), stack.server.port());
    let backend = format!("mysql://{user}:{}@{host}:{port}/{}", stack.password, stack.main);
    stack.add_proxy(&backend, &[]).await;
    stack.ready().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("BEGIN; INSERT INTO a VALUES (1)").await;

    admin.run(&format!("ALTER USER {user} WITH MAX_QUERIES_PER_HOUR 1")).await;
    for id in admin.column(&format!("SELECT id FROM information_schema.processlist WHERE user = '{user}'")).await {
        admin.try_rows(&format!("KILL {id}")).await.ok();
    }
    let error = app.error("INSERT INTO b VALUES (1)").await;
    assert_eq!((error.code, &*error.state), (1213, "40001"), "{error}");

    admin.run(&format!("ALTER USER {user} WITH MAX_QUERIES_PER_HOUR 0")).await;
    let again = "BEGIN; INSERT INTO a VALUES (1); INSERT INTO b VALUES (1); COMMIT";
    eventually("the retry works", async || app.try_rows(again).await.is_ok()).await;
    app.commit(&xid).await;
    assert_eq!(stack.value("SELECT COUNT(*) FROM a, b").await, "1");
    admin.run(&format!("DROP USER {user}")).await;
}
