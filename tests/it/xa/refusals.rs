//! What no database can undo.

use super::*;

const MYISAM: &str = "
    CREATE TABLE flat (n INT) ENGINE = MyISAM;
    CREATE VIEW flat_view AS SELECT * FROM flat;
    CREATE TABLE leaky (id INT PRIMARY KEY);
    CREATE TRIGGER leak AFTER INSERT ON leaky FOR EACH ROW INSERT INTO flat VALUES (NEW.id);
    CREATE PROCEDURE spill() BEGIN CALL take(2); IF 1 THEN INSERT INTO flat VALUES (1); END IF; END;
    CREATE FUNCTION drip() RETURNS INT BEGIN CALL spill(); RETURN 1; END";

/// Each is refused and changes nothing, and a local transaction around it goes on.
async fn assert_refused(stack: &Stack, statements: &[&str], words: &[&str]) {
    for proxy in 0..2 {
        for sql in statements {
            let mut app = stack.connect(proxy).await;
            let before = stack.dump().await;
            let xid = app.begin_and_join().await;
            for start in ["DO 0", "BEGIN; CALL take(1)"] {
                app.run(start).await;
                let error = app.error(sql).await;
                assert_eq!(error.code, 1235, "{sql}: {error}");
                assert_mentions(&error.message, words);
            }
            assert_eq!(app.column("SELECT n FROM t").await, ["99", "100", "100"], "{sql}");
            app.run("COMMIT").await;
            assert_eq!(branches(stack, &xid).await.len(), 1, "{sql}");
            app.roll_back(&xid).await;
            assert_eq!(stack.dump().await, before, "{sql}");
        }
    }
    settle(stack).await;
}

#[tokio::test]
async fn changes_of_the_schema_are_refused() {
    let statements = ["CREATE TABLE fresh (n INT)", "TRUNCATE t", "PREPARE s FROM 'DROP TABLE heap'; EXECUTE s"];
    assert_refused(&deploy(&MODES).await, &statements, &["rowback:"]).await;
}

#[tokio::test]
async fn a_procedure_that_ends_the_transaction_is_refused_and_taken_back() {
    let stack = deploy(&MODES).await;
    let bodies = ["COMMIT", "ROLLBACK", "START TRANSACTION", "ALTER TABLE heap ADD m INT"];
    for (number, body) in bodies.iter().enumerate() {
        stack.setup(&format!("CREATE PROCEDURE p{number}() BEGIN CALL take(2); SELECT 1; {body}; END")).await;
    }
    assert_refused(&stack, &["CALL p0()", "CALL p1()", "CALL p2()", "CALL p3()"], &["XA cannot undo"]).await;
}

#[tokio::test]
async fn a_handler_cannot_hide_what_xa_refuses() {
    let stack = deploy(&MODES).await;
    let handler = "DECLARE CONTINUE HANDLER FOR SQLEXCEPTION DO 0";
    for (number, body) in ["COMMIT", "IF 1 THEN TRUNCATE heap; END IF", "SELECT 1 INTO OUTFILE 'f'"].iter().enumerate()
    {
        stack.setup(&format!("CREATE PROCEDURE p{number}() BEGIN {handler}; CALL take(2); {body}; END")).await;
    }
    assert_refused(&stack, &["CALL p0()", "CALL p1()", "CALL p2()"], &["XA cannot undo"]).await;
}

#[tokio::test]
async fn mariadb_statements_hide_nothing() {
    let stack = deploy_on_mariadb().await;
    let ddl = ["EXECUTE IMMEDIATE 'DROP TABLE heap'", "BEGIN NOT ATOMIC CALL take(2); TRUNCATE t; END"];
    assert_refused(&stack, &ddl, &["rowback:"]).await;
    stack.setup(MYISAM).await;
    let writes = [
        "EXECUTE IMMEDIATE 'INSERT INTO flat VALUES (1)'",
        "SET @sql = 'CALL spill()'; EXECUTE IMMEDIATE @sql",
        "BEGIN NOT ATOMIC INSERT INTO flat VALUES (1); END",
        "BEGIN NOT ATOMIC UPDATE .flat SET n = 1; END",
    ];
    assert_refused(&stack, &writes, &["flat", "MyISAM"]).await;
    stack.setup("CREATE SEQUENCE numbers").await;
    assert_refused(&stack, &["INSERT INTO numbers VALUES (9, 1, 99, 1, 1, 0, 0, 0)"], &["is a sequence"]).await;
}

#[tokio::test]
async fn a_non_transactional_table_is_refused_however_it_is_reached() {
    let stack = deploy(&MODES).await;
    stack.setup(MYISAM).await;
    let statements = [
        "INSERT INTO flat VALUES (1)",
        "INSERT INTO flat_view VALUES (1)",
        "INSERT INTO leaky VALUES (1)",
        "UPDATE t, flat SET flat.n = 1",
        "CALL spill()",
        "SELECT drip()",
        "PREPARE s FROM 'INSERT INTO flat VALUES (1)'; EXECUTE S",
        "SET @sql = 'DELETE FROM flat'; PREPARE s FROM @sql; EXECUTE s",
        "LOAD DATA LOCAL INFILE 'rows' INTO TABLE flat",
    ];
    assert_refused(&stack, &statements, &["flat", "MyISAM"]).await;
}

#[tokio::test]
async fn a_non_transactional_write_that_dynamic_sql_hides_is_reported() {
    let stack = deploy(&MODES).await;
    stack.setup(MYISAM).await;
    stack
        .setup("CREATE PROCEDURE run() BEGIN SET @s = CONCAT('CALL ', 'spill()'); PREPARE s FROM @s; EXECUTE s; END")
        .await;
    for proxy in 0..2 {
        let (mut app, xid) = holding(&stack, proxy, "CALL run()").await;
        assert_eq!(branches(&stack, &xid).await, ["xa non_transactional"]);
        assert_mentions(&stack.proxies[proxy].log(), &["non-transactional table"]);
        app.roll_back(&xid).await;
    }
    assert_eq!((&*counts(&stack).await, &*stack.value("SELECT COUNT(*) FROM flat").await), ("100,100,100", "2"));
    settle(&stack).await;
}

#[tokio::test]
async fn a_proxy_refuses_to_start_in_these_modes_only_where_xa_is_unsafe() {
    // MariaDB has no such setting.
    let schemas = Schemas::create(Server::private(&["--loose-xa-detach-on-prepare=OFF"])).await;
    let is_safe = schemas.server.is_mariadb();
    for mode in MODES {
        let args = ["proxy", "--backend", &schemas.server.url(&schemas.main), "--data-dir", "data", "--mode", mode];
        let proxy = Process::new(&[&args[..], &["--api-listen", &Port::free().address()]].concat());
        proxy.spawn();
        let listens = async || tokio::net::TcpStream::connect(proxy.port.address()).await.is_ok();
        eventually("it starts or exits", async || proxy.exit_status().is_some() || listens().await).await;
        assert_eq!(proxy.exit_status().map(|status| status.success()), (!is_safe).then_some(false));
        let log = proxy.log();
        assert_eq!(log.contains("XA is not safe") && log.contains("--mode at"), !is_safe, "{log}");
    }
}
