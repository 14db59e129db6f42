//! `require_xid` and `allow_triggers`, as flags and as settings.

use mysql_async::prelude::Queryable;

use super::*;

#[tokio::test]
async fn the_flag_guards_a_table_however_it_is_spelt_and_warns_of_a_name_that_matches_none() {
    let mut stack = Stack::plan().proxies(0).start().await;
    let main = stack.main.clone();
    stack.setup(&format!("{TABLES}; CREATE TABLE `a.b, c` LIKE t; CREATE TABLE Mixed LIKE t")).await;
    let names = format!(r#"`{main}`.`t` , "{main}"."a.b, c",{} . mixed, {main}.odrers"#, main.to_uppercase());
    stack.add_proxy(&stack.server.url(&main), &["--require-xid", &names]).await;
    let mut app = stack.connect(0).await;
    for table in ["t", "`a.b, c`", "Mixed"] {
        assert_eq!(app.error(&format!("DELETE FROM {table}")).await.code, 1400, "{table}");
    }
    eventually("the proxy warns", async || stack.proxies[0].log().contains(&format!("{main}.odrers"))).await;
    assert_eq!(stack.proxies[0].log().matches("matches no table").count(), 1);
}

#[tokio::test]
async fn requiring_an_xid_of_a_whole_schema_is_live_and_spares_tables_that_are_not_undone() {
    let stack = deploy(&[]).await;
    let mut app = stack.connect(0).await;
    let take = app.prep(TAKE).await.unwrap();
    set(&stack, "*", "--require-xid", "true").await;
    assert_eq!(error_code(app.exec_drop(&take, ()).await), 1400);
    app.run(NEXT_BLOCK).await;
    set(&stack, "seq", "--require-xid", "true").await;
    assert_eq!(app.error(NEXT_BLOCK).await.code, 1400);

    stack.proxies[0].restart().await;
    stack.ready().await;
    let mut app = stack.connect(0).await;
    assert_eq!(app.error(TAKE).await.code, 1400);
    set(&stack, "*", "--require-xid", "false").await;
    app.run(TAKE).await;
    assert_eq!(stack.value(VALUES).await, "90 51 1");
}

#[tokio::test]
async fn allowing_triggers_frees_a_blocked_rollback_and_later_writes() {
    let stack = deploy(&[]).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("INSERT INTO t VALUES (2, 0)").await;
    stack.setup(&format!("CREATE TRIGGER hook AFTER DELETE ON t FOR EACH ROW {NEXT_BLOCK}")).await;
    refuses(&mut app, "DELETE FROM t", &["trigger"]).await;
    assert_mentions(&app.error(&format!("SELECT global_rollback('{xid}')")).await.message, &["triggers"]);

    set(&stack, "T", "--allow-triggers", "true").await;
    let retried = stack.api.post(&format!("/v1/transactions/{xid}/retry"), serde_json::Value::Null).await;
    assert_eq!(retried.json["status"], "rolled_back", "{retried:?}");
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("DELETE FROM t").await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value(VALUES).await, "100 101 1");
    stack.settle().await;
}

#[tokio::test]
async fn the_proxy_s_variable_does_not_reach_the_flag_of_the_same_name() {
    let stack = deploy(&[]).await;
    let table = format!("{}.t", stack.main);
    let mut command = rowback_command();
    command.args(["tables", "set", &table, "--undo", "off", "--coordinator", &stack.api.url]);
    let set = finish(command.env("ROWBACK_REQUIRE_XID", &table)).await;
    assert!(set.status.success(), "{}", set.stderr);
}

#[tokio::test]
async fn strict_mode_guards_a_table_however_it_is_spelt() {
    let stack = deploy(&["--lock-wait-ms", "0"]).await;
    let mut holder = stack.connect(0).await;
    holder.begin_and_join().await;
    holder.run(TAKE).await;
    let name = format!("`{}`.`T`", stack.main.to_uppercase());
    let mode = async |mode| rowback(&["locks", "mode", mode, "--table", &name, "--coordinator", &stack.api.url]).await;
    assert!(mode("strict").await.status.success());
    assert_eq!(stack.connect(0).await.error(TAKE).await.code, 1205);
    assert!(mode("default").await.status.success());
    stack.connect(0).await.run(TAKE).await;
}
