//! Logins, TLS and kinds of socket.

use std::sync::Arc;

use mysql_async::{ChangeUserOpts, Conn, OptsBuilder, SslOpts};

use super::*;

/// A certificate for a proxy.
struct Tls {
    files: Certificates,
    _dir: Scratch,
}

impl Tls {
    fn new() -> Self {
        let dir = Scratch::new();
        Self { files: Certificates::generate(&dir), _dir: dir }
    }

    fn flags(&self) -> [&str; 4] {
        ["--tls-cert", self.files.certificate.to_str().unwrap(), "--tls-key", self.files.key.to_str().unwrap()]
    }

    fn client(&self, opts: OptsBuilder) -> OptsBuilder {
        opts.ssl_opts(SslOpts::default().with_root_certs(vec![self.files.authority.clone().into()]))
    }
}

pub(super) async fn without_proxies(server: Arc<Server>) -> Stack {
    Stack::plan().server(server).proxies(0).start().await
}

/// Makes the account's next login a full one on MySQL. Unlike `FLUSH PRIVILEGES`, it leaves other tests' accounts cached.
pub(super) async fn forget_login(stack: &Stack) {
    let user = &stack.user;
    stack.setup(&format!("RENAME USER {user} TO {user}_away; RENAME USER {user}_away TO {user}")).await;
}

/// Logs in and changes user. On MySQL the account uses `caching_sha2_password`, and this meets its cache both ways.
pub(super) async fn assert_logins_work(stack: &Stack, opts: OptsBuilder) -> Conn {
    forget_login(stack).await;
    assert_eq!(error_code(Conn::new(opts.clone().pass(Some("wrong"))).await), 1045);
    // Without TLS, the first of these fetches a key and keeps it, and the second has none yet.
    let mut cold = connect(opts.clone()).await;
    let mut warm = connect(opts).await;
    for app in [&mut cold, &mut warm] {
        assert_eq!(app.value("SELECT DATABASE()").await, stack.main);
        forget_login(stack).await;
        app.change_user(ChangeUserOpts::new().with_db_name(Some(stack.other.clone()))).await.unwrap();
        assert_eq!(app.value("SELECT DATABASE()").await, stack.other);
    }
    assert_eq!(warm.value("SELECT REPEAT('x', 1000000)").await.len(), 1_000_000);
    warm
}

#[tokio::test]
async fn passwords_pass_whichever_legs_are_secure() {
    let mut stack = without_proxies(Server::local()).await;
    let tls = Tls::new();
    let over_tcp = stack.server.url(&stack.main);
    // The database treats a Unix socket as it does TLS.
    let over_socket = format!("{over_tcp}?socket={}", stack.server.socket().display());
    let other_plugin: &[_] = if stack.server.is_mariadb() { &[] } else { &["mysql_native_password"] };
    for backend in [format!("{over_tcp}?ssl-mode=disabled"), format!("{over_socket}&ssl-mode=disabled"), over_socket] {
        stack.add_proxy(&backend, &[&tls.flags()[..], &["--log-level", "debug"]].concat()).await;
    }
    for plugin in [None].into_iter().chain(other_plugin.iter().map(Some)) {
        if let Some(plugin) = plugin {
            stack.setup(&format!("ALTER USER {} IDENTIFIED WITH {plugin} BY '{}'", stack.user, stack.password)).await;
        }
        for proxy in 0..stack.proxies.len() {
            assert_logins_work(&stack, stack.opts(proxy)).await;
            assert_logins_work(&stack, tls.client(stack.opts(proxy))).await;
            assert!(!stack.proxies[proxy].log().contains(&stack.password));
        }
    }
}

#[tokio::test]
async fn tls_to_the_database_is_independent_of_the_clients() {
    let mut stack = without_proxies(Server::local()).await;
    let tls = Tls::new();
    let url = stack.server.url(&stack.main);
    let authority = stack.server.certificates().authority;
    let authority = authority.display();
    for options in
        ["ssl-mode=required".into(), format!("ssl-mode=verify-ca&ssl-ca={authority}"), format!("ssl-ca={authority}")]
    {
        let proxy = stack.add_proxy(&format!("{url}?{options}"), &tls.flags()).await;
        for opts in [stack.opts(proxy), tls.client(stack.opts(proxy))] {
            let version = assert_logins_work(&stack, opts).await.rows("SHOW STATUS LIKE 'Ssl_version'").await;
            assert!(version[0][1].starts_with("TLS"), "{options}: {version:?}");
        }
    }
}

#[tokio::test]
async fn tls_can_be_required_of_clients() {
    let mut stack = without_proxies(Server::shared()).await;
    let tls = Tls::new();
    let backend = stack.server.url(&stack.main);
    stack.add_proxy(&backend, &[&tls.flags()[..], &["--tls-required"]].concat()).await;
    assert_eq!(error_code(Conn::new(stack.opts(0)).await), 3159);
    assert_eq!(connect(tls.client(stack.opts(0))).await.value("SELECT 1").await, "1");
}

#[tokio::test]
async fn a_key_that_is_not_the_certificates_is_explained() {
    let one = Tls::new();
    let other = Tls::new();
    let backend = Server::shared().url("unused");
    let ended = rowback(&[&["proxy", "--backend", &backend], &one.flags()[..2], &other.flags()[2..]].concat()).await;
    assert_mentions(&ended.stderr, &["--tls-key must be the key of the first certificate"]);
}

#[tokio::test]
async fn the_proxy_listens_on_a_unix_socket_or_ipv6() {
    let stack = without_proxies(Server::shared()).await;
    let dir = Scratch::new();
    let port = Port::free();
    let socket = dir.join("proxy.sock").display().to_string();
    let log = dir.join("log");
    // One that a killed proxy left behind.
    drop(std::os::unix::net::UnixListener::bind(&socket).unwrap());
    let opts = stack.opts_at(port.number());
    let mut ways = vec![(socket.clone(), opts.clone().socket(Some(&socket)))];
    // Containers often have no IPv6.
    if std::net::TcpListener::bind("[::1]:0").is_ok() {
        ways.push((format!("[::1]:{port}"), opts.ip_or_hostname("::1")));
    }
    for (listen, opts) in ways {
        let args = ["--listen", &listen, "--backend", &stack.server.url(&stack.main), "--coordinator", &stack.api.url];
        let _proxy = Guarded::spawn(rowback_command().arg("proxy").args(args), &log, &log);
        eventually("the proxy listens", async || Conn::new(opts.clone()).await.is_ok()).await;
        assert_logins_work(&stack, opts).await;
    }
}

#[tokio::test]
async fn a_capability_that_cannot_be_followed_is_neither_offered_nor_passed_on() {
    let stack = start(Stack::plan()).await;
    assert!(Raw::greeted(stack.server.host(), stack.server.port()).await.has(COMPRESS));
    let mut client = greeted(&stack).await;
    assert!(!client.has(COMPRESS | OPTIONAL_METADATA));
    client.capabilities |= COMPRESS | OPTIONAL_METADATA;
    let mut client = client.log_in(&stack.user, &stack.main, COMPRESS | OPTIONAL_METADATA).await;
    assert_eq!(client.value("SELECT 'uncompressed'").await, "uncompressed");
}

#[tokio::test]
async fn a_tcp_probe_ends_as_a_refused_login_not_as_a_broken_handshake() {
    let stack = start(Stack::plan().server(Server::private(&["--loose-log-error-verbosity=3"]))).await;
    drop(greeted(&stack).await);
    let log = stack.server.socket().with_file_name("db.log");
    let refused = "Access denied for user 'rowback_abandoned_login'";
    eventually("the login is refused", async || std::fs::read_to_string(&log).unwrap().contains(refused)).await;
}

#[tokio::test]
async fn the_shell_logs_in_with_each_plugin_whichever_legs_are_secure() {
    let mut stack = without_proxies(Server::local()).await;
    let tls = Tls::new();
    let url = stack.server.url(&stack.main);
    let socket = stack.server.socket();
    for backend in
        [format!("{url}?socket={}&ssl-mode=disabled", socket.display()), format!("{url}?ssl-mode=disabled"), url]
    {
        stack.add_proxy(&backend, &tls.flags()).await;
    }
    // Longer than the nonce that masks it.
    let password = stack.password.repeat(2);
    let ways: &[_] = match stack.server.is_mariadb() {
        true => &["BY"],
        false => &["WITH sha256_password BY", "WITH caching_sha2_password BY"],
    };
    for way in ways {
        for (proxy, ssl) in stack.proxies.iter().flat_map(|proxy| [(proxy, "--ssl"), (proxy, "--skip-ssl")]) {
            stack.setup(&format!("ALTER USER {} IDENTIFIED {way} '{password}'", stack.user)).await;
            forget_login(&stack).await;
            let mut shell = std::process::Command::new("mariadb");
            shell.args(["--no-defaults", "--host=127.0.0.1", ssl, "--skip-ssl-verify-server-cert", "-Ne", "SELECT 1"]);
            shell.args([format!("--port={}", proxy.port), format!("--user={}", stack.user)]);
            let ended = finish(shell.env("MYSQL_PWD", &password)).await;
            assert_eq!(ended.stdout, "1\n", "{way} {ssl}: {}", ended.stderr);
        }
    }
}
