//! TLS when the proxy is given no certificate and no `ssl-mode`.

use std::process::Command;

use mysql_async::{Conn, DriverError, OptsBuilder, SslOpts};

use super::login::{assert_logins_work, forget_login, without_proxies};
use super::*;

const SSL: u64 = 1 << 11;

fn encrypted(opts: OptsBuilder) -> OptsBuilder {
    opts.ssl_opts(SslOpts::default().with_danger_accept_invalid_certs(true))
}

async fn database_sees_tls(app: &mut Conn) -> bool {
    app.rows("SHOW STATUS LIKE 'Ssl_version'").await[0][1].starts_with("TLS")
}

/// Runs the `mariadb` shell with its default settings, and asserts that it gets in.
async fn assert_shell_logs_in(stack: &Stack, proxy: usize) {
    let mut shell = Command::new("mariadb");
    shell.args(["--no-defaults", "--host=127.0.0.1", "-Ne", "SELECT 1"]);
    shell.arg(format!("--port={}", stack.proxies[proxy].port));
    shell.arg(format!("--user={}", stack.user));
    let ended = finish(shell.env("MYSQL_PWD", &stack.password)).await;
    assert_eq!(ended.stdout, "1\n", "{}", ended.stderr);
}

async fn assert_rollback_works(stack: &Stack, mut app: Conn) {
    stack.setup(TABLE).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET n = 0").await;
    app.roll_back(&xid).await;
    assert_eq!(app.value("SELECT SUM(n) FROM t").await, "60");
}

#[tokio::test]
async fn the_database_leg_mirrors_the_clients_choice() {
    let stack = Stack::plan().server(Server::local()).start().await;
    assert!(!database_sees_tls(&mut assert_logins_work(&stack, stack.opts(0)).await).await);
    assert!(database_sees_tls(&mut assert_logins_work(&stack, encrypted(stack.opts(0))).await).await);
    forget_login(&stack).await;
    assert_shell_logs_in(&stack, 0).await;
}

#[tokio::test]
async fn an_account_that_requires_tls_admits_only_clients_that_use_it() {
    let mut stack = Stack::plan().server(Server::local()).start().await;
    let over_socket = format!("{}?socket={}", stack.server.url(&stack.main), stack.server.socket().display());
    stack.add_proxy(&over_socket, &[]).await;
    stack.setup(&format!("ALTER USER {} REQUIRE SSL", stack.user)).await;
    for proxy in 0..2 {
        assert_logins_work(&stack, encrypted(stack.opts(proxy))).await;
        assert_eq!(error_code(Conn::new(stack.opts(proxy)).await), 1045);
    }
}

#[tokio::test]
async fn a_server_that_requires_tls_admits_the_proxy_and_only_clients_that_use_it() {
    let mut stack = without_proxies(Server::private(&[])).await;
    let mut admin = stack.admin().await;
    admin.run(&format!("{TABLE}; SET GLOBAL require_secure_transport = ON")).await;
    stack.add_proxy(&stack.server.url(&stack.main), &[]).await;
    let refusal = error_code(Conn::new(stack.direct_opts()).await);
    assert_eq!(error_code(Conn::new(stack.opts(0)).await), refusal);
    assert_shell_logs_in(&stack, 0).await;

    let mut app = connect(encrypted(stack.opts(0))).await;
    eventually("the proxy links", async || app.try_rows("SELECT global_status('none')").await.is_ok()).await;
    let xid = app.begin_and_join().await;
    app.run("DELETE FROM t").await;
    app.roll_back(&xid).await;
    assert_eq!(admin.value("SELECT COUNT(*) FROM t").await, "3");
}

#[tokio::test]
async fn the_proxys_own_account_may_require_tls_and_is_refused_only_once() {
    let mut stack = without_proxies(Server::private(&["--loose-log-error-verbosity=3"])).await;
    stack.setup("CREATE USER own IDENTIFIED BY 'secret' REQUIRE SSL; GRANT ALL ON *.* TO own").await;
    let backend = |password| format!("mysql://own:{password}@127.0.0.1:{}/{}", stack.server.port(), stack.main);
    let right = backend("secret");
    let wrong = backend("wrong");
    stack.add_proxy(&right, &[]).await;
    stack.ready().await;
    assert_rollback_works(&stack, stack.connect(0).await).await;
    let log = std::fs::read_to_string(stack.server.socket().with_file_name("db.log")).unwrap();
    assert!(log.matches("Access denied for user 'own'").count() <= 1, "{log}");

    for refused in [wrong, format!("{right}?ssl-mode=disabled")] {
        assert_mentions(&rowback(&["init", "--backend", &refused]).await.stderr, &["refused the login of 'own'"]);
    }
}

#[tokio::test]
async fn ssl_mode_disabled_keeps_the_database_leg_plain() {
    let mut stack = without_proxies(Server::local()).await;
    stack.add_proxy(&format!("{}?ssl-mode=disabled", stack.server.url(&stack.main)), &[]).await;
    assert!(!database_sees_tls(&mut assert_logins_work(&stack, encrypted(stack.opts(0))).await).await);
}

#[tokio::test]
async fn the_offer_can_be_turned_off() {
    let stack = Stack::plan().server(Server::local()).proxy_flags(&["--no-auto-tls"]).start().await;
    let refused = Conn::new(encrypted(stack.opts(0))).await;
    assert!(matches!(refused, Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer))));
    assert_logins_work(&stack, stack.opts(0)).await;
}

#[tokio::test]
async fn nothing_is_offered_where_the_database_offers_nothing() {
    let without_tls = if Server::shared().is_mariadb() { "--skip-ssl" } else { "--tls-version=" };
    let stack = Stack::plan().server(Server::private(&[without_tls])).start().await;
    assert!(!greeted(&stack).await.has(SSL));
    assert_logins_work(&stack, stack.opts(0)).await;
    let wrong = format!("mysql://{}:wrong@127.0.0.1:{}/{}", stack.user, stack.server.port(), stack.main);
    assert_mentions(&rowback(&["init", "--backend", &wrong]).await.stderr, &["refused the login"]);
}

#[tokio::test]
async fn a_database_whose_tls_is_incompatible_is_then_reached_without_it() {
    let server = Server::private(&["--tls-version=TLSv1.2", "--ssl-cipher=ECDHE-ECDSA-AES128-CCM"]);
    let stack = Stack::plan().server(server).start().await;
    assert_eq!(error_code(Conn::new(encrypted(stack.opts(0))).await), 1043);
    assert_mentions(&stack.proxies[0].log(), &["the database's TLS is incompatible"]);
    assert!(!database_sees_tls(&mut assert_logins_work(&stack, encrypted(stack.opts(0))).await).await);

    let required = format!("{}?ssl-mode=required", stack.server.url(&stack.main));
    assert_mentions(&rowback(&["init", "--backend", &required]).await.stderr, &["TLS"]);
    stack.setup("CREATE USER own REQUIRE SSL").await;
    let own = format!("mysql://own@127.0.0.1:{}/{}", stack.server.port(), stack.main);
    assert_mentions(&rowback(&["init", "--backend", &own]).await.stderr, &["refused the login", "TLS failed"]);
}

/// Only MySQL has the plugin. MariaDB goes through the same logins with its own default.
#[tokio::test]
async fn a_server_whose_default_plugin_sends_the_password_first_admits_the_shell() {
    let mut stack = without_proxies(Server::private(&["--loose-authentication-policy=*:sha256_password"])).await;
    let url = stack.server.url(&stack.main);
    for backend in [format!("{url}?ssl-mode=disabled"), url] {
        let proxy = stack.add_proxy(&backend, &[]).await;
        assert_shell_logs_in(&stack, proxy).await;
    }
}
