//! Writes that the text of a statement does not show.

use super::*;

const CODE: &str = "
    CREATE FUNCTION f() RETURNS INT BEGIN UPDATE t SET n = n - 1 WHERE id = 1; RETURN 1; END;
    CREATE VIEW calls_f AS SELECT f() AS one;
    CREATE PROCEDURE rewind() ROLLBACK TO a";
const MARIADB_CODE: &str = "
    CREATE PROCEDURE p() UPDATE t SET n = n - 1 WHERE id = 1;
    CREATE PROCEDURE wrapped() SET STATEMENT lock_wait_timeout = 9 FOR SET STATEMENT max_sort_length = 99 FOR
        UPDATE t SET n = n - 1 WHERE id = 1";

async fn assert_undone(stack: &Stack, proxy: usize, setting: &str, sql: &str) {
    let (mut app, xid) = holding(stack, proxy, setting).await;
    app.run(sql).await;
    assert_eq!(branches(stack, &xid).await.len(), 1, "{sql}");
    app.roll_back(&xid).await;
    assert_eq!(counts(stack).await, "100,100,100", "{sql}");
}

#[tokio::test]
async fn mariadb_syntax_is_rolled_back() {
    let stack = deploy_on_mariadb().await;
    stack.setup(MARIADB_CODE).await;
    for proxy in 0..2 {
        assert_undone(&stack, proxy, "SET sql_mode = ORACLE", "BEGIN p; END").await;
        assert_undone(&stack, proxy, "PREPARE s FROM 'DO 0'; DROP PREPARE s", "CALL wrapped()").await;
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_procedure_may_roll_back_to_its_callers_savepoint() {
    let stack = deploy(&MODES).await;
    stack.setup(CODE).await;
    for proxy in 0..2 {
        let (mut app, xid) =
            holding(&stack, proxy, &format!("BEGIN; SAVEPOINT a; {TAKE}; CALL rewind(); COMMIT")).await;
        app.roll_back(&xid).await;
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_function_that_the_proxy_cannot_see_is_rolled_back_or_refused() {
    let mut stack = Stack::plan().proxies(0).start().await;
    stack.setup(&format!("{TABLES};{CODE}")).await;
    let user = format!("{}_blind", stack.main);
    let schema = &stack.main;
    let grant = format!("GRANT SELECT, INSERT, UPDATE, DELETE, TRIGGER, REFERENCES ON {schema}.* TO {user}");
    stack.setup(&format!("CREATE USER {user} IDENTIFIED BY 'secret'; {grant}")).await;
    if !stack.server.is_mariadb() {
        stack.setup(&format!("GRANT XA_RECOVER_ADMIN ON *.* TO {user}")).await;
    }
    let mut url: url::Url = stack.server.url(schema).parse().unwrap();
    url.set_username(&user).and(url.set_password(Some("secret"))).unwrap();
    for mode in ["xa", "auto", "at"] {
        stack.add_proxy(url.as_str(), &["--mode", mode]).await;
    }
    stack.ready().await;
    let mut statements = vec!["SELECT * FROM calls_f"];
    if stack.server.is_mariadb() {
        statements.extend(["BEGIN NOT ATOMIC DO f(); END", "EXECUTE IMMEDIATE 'SELECT f()'"]);
    }
    for sql in statements {
        for proxy in 0..2 {
            assert_undone(&stack, proxy, "DO 0", sql).await;
        }
        let (mut app, xid) = holding(&stack, 2, "DO 0").await;
        assert_eq!(app.error(sql).await.code, 1235, "{sql}");
        app.roll_back(&xid).await;
    }
    settle(&stack).await;
    stack.setup(&format!("DROP USER {user}")).await;
}
