//! Statements that images cannot cover.

use futures_util::{StreamExt, stream};

use super::twin::Twins;
use super::*;

const PROGRAM: &str = "xa program";

/// Checks `sql` under autocommit, and in a local transaction after a captured write.
async fn check(twins: &Twins, sql: &str, way: &str) {
    twins.check(&[sql, "SELECT ROW_COUNT(), @out", "SHOW WARNINGS"], &[way]).await;
    twins.check(&["BEGIN", TAKE, sql, "SELECT ROW_COUNT(), @out", "SELECT * FROM t", "COMMIT"], &[way]).await;
}

#[tokio::test]
async fn triggers_full_text_ids_and_views() {
    let twins = Twins::start("CREATE OR REPLACE VIEW rich AS SELECT * FROM t WHERE n > 50", &[]).await;
    check(&twins, "INSERT INTO hooked VALUES (1), («2»)", "xa trigger").await;
    check(&twins, "INSERT INTO heap VALUES (1), (1)", "xa table").await;
    check(&twins, "UPDATE rich SET n = n + 1", "xa table").await;
    twins.check(&["INSERT INTO hooked VALUES (1), (1)", "SHOW WARNINGS"], &[]).await;
    settle(&twins.stack).await;
}

#[tokio::test]
async fn procedures_with_results_and_out_parameters() {
    let tables = "DROP PROCEDURE IF EXISTS report; CREATE PROCEDURE report(which INT, OUT total INT) BEGIN
                    SELECT * FROM t; CALL take(which); SELECT 'done'; SELECT SUM(n) INTO total FROM t;
                  END";
    let twins = Twins::start(tables, &[]).await;
    for sql in ["CALL report(1, @out)", "CALL report(«2», @out)", "CALL report(«2», «NULL»)"] {
        check(&twins, sql, PROGRAM).await;
    }
    settle(&twins.stack).await;
}

#[tokio::test]
async fn what_a_procedure_wrote_before_its_error_belongs_to_the_branch() {
    let tables = "DROP PROCEDURE IF EXISTS fail; DROP PROCEDURE IF EXISTS feign;
        CREATE PROCEDURE fail(x INT) BEGIN CALL take(2); SELECT x; INSERT INTO t VALUES (1, 0); END;
        CREATE PROCEDURE feign() BEGIN CALL take(2); SIGNAL SQLSTATE '40001' SET MYSQL_ERRNO = 1213; END";
    let twins = Twins::start(tables, &[]).await;
    check(&twins, "CALL feign()", PROGRAM).await;
    check(&twins, "CALL fail(1)", PROGRAM).await;
    check(&twins, "CALL fail(«1»)", PROGRAM).await;
    settle(&twins.stack).await;
}

#[tokio::test]
async fn functions_that_write() {
    let tables = "DROP FUNCTION IF EXISTS ticket; CREATE FUNCTION ticket() RETURNS INT
                  BEGIN CALL take(3); RETURN 7; END;
                  CREATE OR REPLACE VIEW tickets AS SELECT ticket() AS n";
    let twins = Twins::start(tables, &[]).await;
    for sql in ["SELECT ticket()", "SET @out = ticket()", "DO ticket()", "SELECT * FROM tickets"] {
        check(&twins, sql, PROGRAM).await;
    }
    check(&twins, "INSERT INTO heap VALUES (ticket())", PROGRAM).await;
    settle(&twins.stack).await;
}

#[tokio::test]
async fn dynamic_sql() {
    let twins = Twins::start("DO 0", &[]).await;
    twins
        .check(&["SET @id = 2", "PREPARE s FROM 'DELETE FROM t WHERE id = ?'", "EXECUTE s USING @id"], &[PROGRAM])
        .await;
    settle(&twins.stack).await;
}

#[tokio::test]
async fn mariadb_statements() {
    let twins = Twins::on(Server::mariadb(), "DO 0", &[]).await;
    check(&twins, "INSERT INTO heap VALUES (1), (1) RETURNING n", "xa table").await;
    check(&twins, "EXECUTE IMMEDIATE 'UPDATE t SET n = ? WHERE id = 2' USING 5", PROGRAM).await;
    check(&twins, "BEGIN NOT ATOMIC UPDATE t SET n = 1 WHERE id = 2; SELECT 1; DELETE FROM t; END", "xa statement")
        .await;
    check(&twins, "IF 1 THEN DELETE FROM t; END IF", "xa statement").await;
    settle(&twins.stack).await;
}

#[tokio::test]
async fn more_rows_than_a_branch_may_image() {
    let twins = Twins::start("DO 0", &["--max-branch-rows", "2"]).await;
    check(&twins, "UPDATE t SET n = n + 1", "xa limit").await;
    check(&twins, "INSERT INTO t SELECT id + 3, 0 FROM t", "xa limit").await;
    let script = ["BEGIN", TAKE, TAKE_OTHER, "DELETE FROM t WHERE id = 3", "COMMIT"];
    twins.check(&script, &["xa limit"]).await;
    settle(&twins.stack).await;
}

#[tokio::test]
async fn mariadb_keeps_no_history_of_a_rollback_in_a_system_versioned_table() {
    let stack = deploy_on_mariadb().await;
    stack
        .setup("CREATE TABLE kept (id INT PRIMARY KEY, n INT) WITH SYSTEM VERSIONING; INSERT kept VALUES (1, 0)")
        .await;
    for proxy in 0..2 {
        let (mut app, xid) = holding(&stack, proxy, "UPDATE kept SET n = 99").await;
        app.roll_back(&xid).await;
        let (mut app, xid) = holding(&stack, proxy, "UPDATE kept SET n = n + 1").await;
        app.commit(&xid).await;
    }
    assert_eq!(stack.value("SELECT GROUP_CONCAT(n ORDER BY n) FROM kept FOR SYSTEM_TIME ALL").await, "0,1,2");
    settle(&stack).await;
}

#[tokio::test]
async fn a_file_from_the_client() {
    let stack = deploy(&MODES).await;
    for proxy in 0..2 {
        for (commit, wanted) in [(false, "100,100,100"), (true, "100,100,100,4,5")] {
            stack.setup("DELETE FROM t WHERE id > 3").await;
            let mut app = stack.connect(proxy).await;
            let xid = app.begin_and_join().await;
            app.set_infile_handler(async { Ok(stream::iter([Ok("4\t4\n".into()), Ok("5\t5\n".into())]).boxed()) });
            app.run("LOAD DATA LOCAL INFILE 'rows' INTO TABLE t").await;
            assert_eq!((&*app.value("SELECT ROW_COUNT()").await, &*counts(&stack).await), ("2", "100,100,100"));
            if commit {
                app.commit(&xid).await
            } else {
                app.roll_back(&xid).await
            }
            assert_eq!(counts(&stack).await, wanted);
        }
    }
    settle(&stack).await;
}
