//! What others do to the tables and the server between the two phases.

use crate::support::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100), (2, 200)";

pub async fn retry(stack: &Stack, xid: &str) {
    stack.api.post(&format!("/v1/transactions/{xid}/retry"), serde_json::json!({})).await;
    eventually("the retry succeeds", async || stack.api.status(xid).await == "rolled_back").await;
    stack.settle().await;
}

#[tokio::test]
async fn a_stranger_s_child_row_blocks_the_rollback_and_survives() {
    let stack = Stack::start().await;
    let child = "CREATE TABLE c (id INT PRIMARY KEY, FOREIGN KEY (id) REFERENCES t (id) ON DELETE CASCADE)";
    stack.setup(&format!("{TABLE}; {child}")).await;
    let before = stack.dump().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("INSERT INTO t VALUES (3, 0)").await;
    stack.setup("INSERT INTO c VALUES (3)").await;

    let blocked = app.error(&format!("SELECT global_rollback('{xid}')")).await;
    assert_eq!(blocked.code, 1401);
    assert_mentions(&blocked.message, &[&format!("rows of {}.c refer", stack.main)]);
    assert_eq!(stack.value("SELECT COUNT(*) FROM t JOIN c USING (id)").await, "1");

    stack.setup("DELETE FROM c").await;
    retry(&stack, &xid).await;
    assert_eq!(stack.dump().await, before);
}

#[tokio::test]
async fn a_renamed_column_blocks_the_rollback_until_it_has_its_name_back() {
    let stack = Stack::start().await;
    stack.setup(TABLE).await;
    let before = stack.dump().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET n = 0").await;
    stack.setup("ALTER TABLE t RENAME COLUMN n TO m").await;

    assert_mentions(&app.error(&format!("SELECT global_rollback('{xid}')")).await.message, &["no column n"]);
    stack.setup("ALTER TABLE t RENAME COLUMN m TO n").await;
    retry(&stack, &xid).await;
    assert_eq!(stack.dump().await, before);
}

#[tokio::test]
async fn a_rollback_outlasts_a_restart_of_the_database() {
    let stack = Stack::plan().server(Server::private(&[])).start().await;
    stack.setup(TABLE).await;
    let before = stack.dump().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET n = n - 30").await;
    app.run("DELETE FROM t WHERE id = 2").await;

    stack.server.restart();
    stack.connect(0).await.roll_back(&xid).await;
    assert_eq!(stack.dump().await, before);
    stack.settle().await;
}

#[tokio::test]
async fn both_accounts_manage_with_the_documented_privileges() {
    let mut stack = Stack::plan().proxies(0).start().await;
    let own = Schemas::create(stack.server.clone()).await;
    let main = stack.main.clone();
    let app = &stack.user;
    let proxy = &own.user;
    stack
        .setup(&format!(
            "{TABLE}; REVOKE ALL ON {main}.* FROM {app};
             GRANT SELECT, INSERT, UPDATE, DELETE ON t TO {app}; GRANT INSERT ON undo_log TO {app};
             GRANT SELECT, INSERT, UPDATE, DELETE, TRIGGER ON {main}.* TO {proxy}; GRANT PROCESS ON *.* TO {proxy}"
        ))
        .await;
    let backend = format!("mysql://{proxy}:{}@{}:{}/{main}", own.password, own.server.host(), own.server.port());
    let proxy = stack.add_proxy(&backend, &[]).await;
    stack.ready().await;

    let before = stack.dump().await;
    let mut app = stack.connect(proxy).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET n = 0 WHERE id = 1; DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (3, 0)").await;
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, before);
    stack.settle().await;
}
