//! `--require-xid`.

use mysql_async::prelude::Queryable;

use super::*;

#[tokio::test]
async fn a_write_that_lost_its_xid_is_refused_on_the_named_tables_only() {
    let mut stack = Stack::plan().proxies(0).start().await;
    let main = stack.main.clone();
    let other = stack.other.clone();
    stack.add_proxy(&stack.server.url(&main), &["--require-xid", &format!("{main}.t, {other}.*")]).await;
    stack.setup(&format!("{TABLE}; CREATE TABLE free LIKE t; CREATE TABLE {other}.any LIKE t")).await;
    let before = stack.dump().await;
    let mut app = stack.connect(0).await;
    for sql in [
        "UPDATE t SET n = 0",
        "/* xid is missing */ INSERT INTO `t` VALUES (2, 0)",
        "DO 1; DELETE FROM t",
        "DELETE x FROM free JOIN t AS x",
        "LOAD DATA INFILE 'none' INTO TABLE t",
        &format!("REPLACE INTO {other}.any VALUES (1, 1)"),
    ] {
        let error = app.error(sql).await;
        assert_eq!(error.code, 1400, "{sql}");
        assert_mentions(&error.message, &["no xid", "--require-xid"]);
    }
    assert_eq!(error_code(app.exec_drop("UPDATE t SET n = ?", (0,)).await), 1400);
    assert_eq!(stack.dump().await, before);

    app.run("INSERT INTO free SELECT * FROM t; UPDATE free JOIN t USING (id) SET free.n = t.n + 1").await;
    assert_eq!(app.value("SELECT ROW_COUNT()").await, "1");
    let xid = app.begin_and_join().await;
    app.exec_drop("UPDATE t SET n = ?", (7,)).await.unwrap();
    app.commit(&xid).await;
    assert_eq!(app.column("SELECT n FROM t UNION ALL SELECT n FROM free").await, ["7", "101"]);
    stack.settle().await;
}
