//! MariaDB's `SET STATEMENT … FOR` beside other sessions.

use crate::support::*;

#[tokio::test]
async fn a_statements_timeout_ends_its_wait_for_a_row() {
    let stack = Stack::start().await;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0)").await;
    let mut holder = stack.direct().await;
    holder.run("BEGIN; UPDATE t SET n = 1").await;
    let mut app = stack.connect(0).await;
    app.run("SET innodb_lock_wait_timeout = 3600").await;
    app.begin_and_join().await;
    for (setting, code) in [("max_statement_time = 0.1", 1969), ("innodb_lock_wait_timeout = 0", 1205)] {
        for statement in ["UPDATE t SET n = 2 WHERE n = 0", "SELECT * FROM t WHERE n = 0 FOR UPDATE"] {
            let error = app.error(&format!("SET STATEMENT {setting} FOR {statement}")).await;
            assert_eq!(error.code, if stack.server.is_mariadb() { code } else { 1235 }, "{error}");
        }
    }
}
