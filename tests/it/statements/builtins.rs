//! The list of built-in functions, against the server's own.

use crate::support::*;

#[tokio::test]
async fn every_function_that_the_server_lists_is_known() {
    let stack = Stack::start().await;
    let mut admin = stack.admin().await;
    let mut names = admin.column("SELECT name FROM mysql.help_topic UNION SELECT name FROM mysql.help_keyword").await;
    if stack.server.is_mariadb() {
        names.extend(admin.column("SELECT `function` FROM information_schema.sql_functions").await);
    }
    // MariaDB has most spatial functions without their prefix too, and lists few of those.
    let names: Vec<_> = names.iter().map(|name| name.replace('\\', "")).collect();
    let names = names.iter().flat_map(|name| [name, name.trim_start_matches("ST_")]);
    let mut app = stack.connect(0).await;
    app.begin_and_join().await;
    // The proxy prepares a statement that it refuses, and the client then gets the same error as if it had run.
    let prepares = "SHOW SESSION STATUS LIKE 'Com_stmt_prepare'";
    let mut built_in = 0;
    let mut unknown = Vec::new();
    for name in names.filter(|name| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')) {
        let call = format!("DO {name}()");
        // Error 1582 is for a built-in function with the wrong number of arguments.
        if admin.try_rows(&call).await.err().is_none_or(|error| error_code::<()>(Err(error)) == 1582) {
            built_in += 1;
            let before = app.rows(prepares).await;
            app.try_rows(&call).await.ok();
            if app.rows(prepares).await != before {
                unknown.push(name);
            }
        }
    }
    assert!(built_in > 200, "the server listed only {built_in} functions");
    assert!(unknown.is_empty(), "{unknown:?}");
}
