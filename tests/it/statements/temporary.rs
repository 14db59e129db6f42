//! Temporary tables that came about before the xid, or out of the proxy's sight.

use mysql_async::prelude::Queryable;

use crate::support::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 1)";

#[tokio::test]
async fn a_temporary_table_keeps_its_rows_while_the_real_one_is_restored() {
    let stack = Stack::start().await;
    stack.setup(TABLE).await;
    let seed = stack.dump().await;
    for opening in ["DO 0", "SET character_set_results = utf16", "SET sql_mode = 'ANSI'"] {
        let mut app = stack.connect(0).await;
        let update = app.prep("UPDATE t SET n = n + 1").await.unwrap();
        app.run("CREATE TEMPORARY TABLE t ENGINE = MEMORY SELECT 7 AS n").await;
        let xid = app.begin_and_join().await;
        app.run(opening).await;
        app.run("SET @mode = @@sql_mode").await;
        app.exec_drop(&update, ()).await.unwrap();
        app.run("SET character_set_results = utf8mb4; CREATE TEMPORARY TABLE kept SELECT n FROM t").await;
        assert_eq!(app.value("SELECT @mode = @@sql_mode").await, "1");
        app.run("DROP TEMPORARY TABLE t").await;
        app.exec_drop(&update, ()).await.unwrap();
        assert_eq!(stack.value("SELECT n FROM t").await, "2");
        app.roll_back(&xid).await;
        assert_eq!(app.value("SELECT n FROM kept").await, "8");
        assert_eq!(stack.dump().await, seed);
    }
}

#[tokio::test]
async fn a_table_that_a_procedure_made_is_written_once() {
    let stack = Stack::start().await;
    stack.setup(TABLE).await;
    let seed = stack.dump().await;
    for (name, engine) in [("scratch", "MEMORY"), ("t", "InnoDB")] {
        let body = format!("CREATE TEMPORARY TABLE {name} (id INT, n INT) ENGINE = {engine}");
        stack.setup(&format!("CREATE PROCEDURE make_{name}() {body}")).await;
        let mut app = stack.connect(0).await;
        app.run(&format!("CALL make_{name}()")).await;
        let xid = app.begin_and_join().await;
        app.run(&format!("INSERT INTO {name} VALUES (5, 5)")).await;
        app.roll_back(&xid).await;
        assert_eq!(app.value(&format!("SELECT COUNT(*) FROM {name}")).await, "1");
    }
    assert_eq!(stack.dump().await, seed);
}

#[tokio::test]
async fn no_write_reaches_a_real_table_through_a_temporary_name() {
    let stack = Stack::start().await;
    stack.setup(TABLE).await;
    stack.setup("CREATE VIEW v AS SELECT * FROM t; CREATE TABLE log (n INT) ENGINE = MyISAM").await;
    let seed = stack.dump().await;
    let mut app = stack.connect(0).await;
    let through_view = app.prep("UPDATE v SET n = 9").await.unwrap();
    app.run("CREATE TEMPORARY TABLE v (n INT)").await;
    app.run("CREATE TEMPORARY TABLE merged (n INT) ENGINE = MERGE UNION = (log) INSERT_METHOD = LAST").await;
    app.begin_and_join().await;
    assert_eq!(error_code(app.exec_drop(&through_view, ()).await), 1235);
    for mode in ["", "ANSI"] {
        app.run(&format!("SET sql_mode = '{mode}'")).await;
        assert_mentions(&app.error("INSERT INTO merged VALUES (1)").await.message, &["passes its writes on"]);
    }
    assert_eq!(stack.dump().await, seed);
}

#[tokio::test]
async fn a_permanent_table_is_asked_about_once_and_only_beside_temporary_ones() {
    let stack = Stack::start().await;
    stack.setup(TABLE).await;
    let mut app = stack.connect(0).await;
    app.begin_and_join().await;
    let mut questions = async |before: &str| {
        let count = "SHOW SESSION STATUS LIKE 'Com_show_create_table'";
        app.run(before).await;
        let earlier: u32 = app.rows(count).await[0][1].parse().unwrap();
        app.run("UPDATE t SET n = n + 1 WHERE id = 1").await;
        app.rows(count).await[0][1].parse::<u32>().unwrap() - earlier
    };
    // Capture itself checks the definition, in the write's own round trip.
    assert_eq!(questions("DO 0").await, 1);
    assert_eq!(questions("CREATE TEMPORARY TABLE scratch (n INT)").await, 2);
    assert_eq!(questions("INSERT INTO scratch VALUES (1)").await, 1);
}
