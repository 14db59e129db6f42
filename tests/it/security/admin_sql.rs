use std::process::Command;

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, OptsBuilder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

const PASSWORD: &str = "p@ss w#rd:/,é";

fn opts(port: &Port, password: &str) -> OptsBuilder {
    let opts = OptsBuilder::default().ip_or_hostname("127.0.0.1").tcp_port(port.number()).prefer_socket(false);
    opts.user(Some("night-shift")).pass(Some(password))
}

fn flags(port: &Port) -> Vec<String> {
    vec![format!("--admin-listen={}", port.address()), format!("--admin-password={PASSWORD}")]
}

/// All that the shell prints.
async fn shell(port: &Port, args: &[&str]) -> String {
    let mut command = Command::new("mariadb");
    let ended = finish(command.args(["--no-defaults", "-h127.0.0.1", &format!("-P{port}")]).args(args)).await;
    ended.stdout + &ended.stderr
}

#[tokio::test]
async fn an_operator_looks_sets_the_mode_rolls_back_and_retries() {
    let port = Port::free();
    let stack = Stack::plan().coordinator_flags(&words(&[], &flags(&port))).start().await;
    stack.setup(TABLE).await;
    let mut app = stack.connect(0).await;
    let mut admin = connect(opts(&port, PASSWORD)).await;
    let xid = app.value("SELECT global_begin(600000, 'pay\x1b[2J')").await;
    let table = format!("{}.t", stack.main);
    app.run(&format!("/*xid='{xid}'*/ UPDATE t SET n = 1")).await;

    assert_eq!(admin.rows("SHOW TRANSACTIONS").await[0][..3], [&xid, "active", "pay\\u{1b}[2J"]);
    assert!(admin.rows("show transactions blocked").await.is_empty());
    for statement in ["SHOW BRANCHES".into(), format!("SHOW BRANCHES '{xid}'")] {
        let branches = admin.rows(&statement).await;
        assert_eq!((branches.len(), &branches[0][0], &branches[0][3]), (1, &xid, &table));
    }
    assert_eq!(admin.rows("SHOW LOCKS").await[1][..4], [&table, "id=2", "exclusive", &xid]);
    assert_eq!(admin.rows("SHOW LOCKS LIMIT 1").await.len(), 1);
    assert_mentions(&admin.value("SHOW PROXIES").await, &[&stack.proxies[0].port.address()]);
    let modes = admin.rows(&format!("SET LOCK MODE strict FOR {table}")).await;
    assert_eq!(modes, [["*", "on", "NULL"], [&table, "strict", "NULL"]]);
    assert_eq!(admin.rows("SHOW LOCK MODE").await, modes);
    let plain = waiting(async move { app.run("UPDATE t SET n = n + 10 WHERE id = 2").await }).await;
    eventually("it waits", async || !admin.rows("SHOW WAITS").await.is_empty()).await;
    assert_eq!(admin.rows("SHOW WAITS").await[0][..4], ["plain write", &xid, &table, "id=2"]);

    let rollback = format!("ROLLBACK '{xid}'");
    let retry = format!("RETRY '{xid}'");
    assert_eq!(admin.error(&retry).await.code, 1400);
    stack.setup("UPDATE t SET n = 5 WHERE id = 1").await;
    assert_eq!(admin.error(&rollback).await.code, 1401);
    assert_mentions(&admin.rows(&format!("SHOW TRANSACTION '{xid}'")).await[0][7], &["someone else changed"]);
    stack.setup("UPDATE t SET n = 1 WHERE id = 1").await;
    assert_eq!(admin.rows(&retry).await, [[&xid, "rolled_back"]]);
    plain.finish().await;
    assert_eq!(stack.value("SELECT GROUP_CONCAT(n ORDER BY id) FROM t").await, "0,10");
    assert_mentions(&stack.coordinator.log(), &["the admin SQL port from 127.0.0.1:", "night-shift"]);
    stack.settle().await;
}

#[tokio::test]
async fn flows_are_listed_apart_from_those_that_have_finished() {
    let port = Port::free();
    let process = coordinator(&flags(&port)).await;
    let client = Client::new(&process.port);
    let mut admin = connect(opts(&port, PASSWORD)).await;
    for (route, gid) in [("prepare", "c"), ("prepare", "b"), ("prepare", "a"), ("abort", "b")] {
        let body = json!({"gid": gid, "trans_type": "tcc", "timeout_to_fail": 600, "rollback_reason": "no\x1b[2J"});
        assert_eq!(client.gist(&format!("POST /api/dtmsvr/{route} {body}")).await, "200");
    }
    let unfinished = admin.rows("SHOW FLOWS").await;
    let finished = admin.rows("SHOW FLOWS FINISHED").await;
    assert_eq!(
        unfinished.iter().map(|row| row[..4].join(" ")).collect::<Vec<_>>(),
        ["a tcc prepared NULL", "c tcc prepared NULL"]
    );
    assert_eq!((finished.len(), &*finished[0][2], &*finished[0][6]), (1, "failed", "no\\u{1b}[2J"));
    assert_eq!(admin.rows("show flows limit 1").await.len(), 1);
    assert_mentions(&admin.error("SHOW FLOWS stuck").await.message, &["SHOW FLOWS [finished]"]);
}

#[tokio::test]
async fn mistakes_are_explained_and_a_long_list_is_never_cut_in_silence() {
    let port = Port::free();
    let stack = Stack::plan().coordinator_flags(&words(&[], &flags(&port))).start().await;
    let mut admin = connect(opts(&port, PASSWORD)).await;
    let rows: Vec<String> = (0..10_001).map(|id| format!("({id})")).collect();
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY)").await;
    let mut app = stack.connect(0).await;
    app.begin_and_join().await;
    app.run(&format!("INSERT INTO t VALUES {}", rows.join(","))).await;
    for (statement, code, remedy) in [
        ("SHOW LOCKS", 1104, "add a LIMIT"),
        ("SHOW TRANSACTONS", 1064, "the nearest is SHOW TRANSACTION"),
        ("ROLLBACK", 1064, "ROLLBACK 'xid'"),
        ("SET GLOBAL lock_mode = 'off'", 1064, "SHOW HELP"),
        ("SET autocommit = 1, lock_mode = 'off'; SHOW LOCKS", 1064, "one statement"),
        ("SELECT $$", 1064, "SHOW HELP"),
        ("RETRY 'open", 1064, "not closed"),
        ("RETRY 'a b'", 1210, "1 to 64"),
        ("RETRY 'absent'", 1397, "unknown"),
        ("SHOW LOCKS LIMIT 0", 1210, "between 1 and 10000"),
        ("SHOW TRANSACTIONS done", 1210, "rolling_back"),
        ("SET LOCK MODE loose", 1210, "strict"),
        ("SET LOCK MODE off FOR t", 1210, "SCHEMA.TABLE"),
    ] {
        let error = admin.error(statement).await;
        assert_eq!(error.code, code, "{statement}");
        assert_mentions(&error.message, &["rowback: ", remedy]);
    }
    assert_eq!(error_code(admin.query_drop(&b"SHOW \xff"[..]).await), 1064);
    assert_eq!(error_code(admin.prep("SHOW LOCKS").await), 1295);
    assert_eq!(admin.rows("SHOW LOCKS LIMIT 10000").await.len(), 10_000);
    assert_mentions(&shell(&port, &[&format!("-p{PASSWORD}"), "-e", &"x".repeat(20_000)]).await, &["1153", "16384"]);
}

#[tokio::test]
async fn a_shell_logs_in_with_either_plugin_and_only_with_the_password() {
    let port = Port::free();
    let _process = coordinator(&flags(&port)).await;
    let right = format!("-p{PASSWORD}");
    let script = "select @@version_comment limit 1; show help; \\s";
    for plugin in ["mysql_native_password", "caching_sha2_password", "client_ed25519"] {
        let plugin = format!("--default-auth={plugin}");
        let said = shell(&port, &[&plugin, &right, "-e", script, "any_schema"]).await;
        assert_mentions(&said, &["admin port", "SET LOCK MODE", "8.0.0-rowback"]);
        assert!(!said.contains("ERROR"), "{said}");
        for wrong in ["-pwrong", "--skip-password"] {
            assert_mentions(&shell(&port, &[&plugin, wrong, "-e", "SHOW LOCKS"]).await, &["1045", "--admin-password"]);
        }
    }
    assert_mentions(&shell(&port, &[&right, "-e", "help contents"]).await, &["SHOW PROXIES"]);
}

#[tokio::test]
async fn it_shares_the_certificate_and_follows_its_password_file() {
    let secrets = Secrets::new();
    let port = Port::free();
    secrets.write("admin", format!("{PASSWORD}\r\nsecond\r\n"));
    let flags = [secrets.flags(&format!("{TLS} admin-password-file=admin")), flags(&port)[..1].into()].concat();
    let process = coordinator(&flags).await;
    assert_mentions(&shell(&port, &["-psecond", "--skip-ssl", "-eSHOW HELP"]).await, &["1045", "only TLS"]);
    let verifying = format!("--ssl-ca={}", secrets.path("ca.pem"));
    assert_mentions(&shell(&port, &["-psecond", &verifying, "-eSHOW HELP"]).await, &["RETRY"]);

    let tls = mysql_async::SslOpts::default().with_root_certs(vec![secrets.0.join("ca.pem").into()]);
    let log_in = async |password| connect(opts(&port, password).ssl_opts(tls.clone())).await;
    let mut old = log_in(PASSWORD).await;
    let mut new = log_in("second").await;
    secrets.write("admin", "second\n");
    logs(&process, "now in use", 1).await;
    assert_eq!(old.error("SHOW LOCK MODE").await.code, 1045);
    assert_eq!(new.value("SHOW LOCK MODE").await, "*");
}

async fn packet(stream: &mut TcpStream) -> Vec<u8> {
    let header = finishes("a packet", stream.read_u32_le()).await.unwrap();
    let mut payload = vec![0; header as usize & 0xff_ffff];
    stream.read_exact(&mut payload).await.unwrap();
    payload
}

#[tokio::test]
async fn strangers_garbage_and_pipelined_commands_do_no_harm() {
    let port = Port::free();
    let _process = coordinator(&flags(&port)[..1]).await;
    let greeted = async || {
        let mut stream = TcpStream::connect(port.address()).await.unwrap();
        packet(&mut stream).await;
        stream
    };
    let mut strangers = Vec::new();
    for _ in 0..100 {
        strangers.push(greeted().await);
    }
    for garbage in [&b"POST / HTTP/1.1\r\n\r\n"[..], b"\0\0\0\xff", b"\x04\0\0\x01\0\x02\0\0"] {
        let mut stream = greeted().await;
        stream.write_all(garbage).await.unwrap();
        assert_eq!(packet(&mut stream).await[0], 0xff);
    }
    let mut eager = greeted().await;
    let login = [&b"\x23\0\0\x01\x01\x82"[..], &[0; 30], b"u\0\0"].concat();
    eager.write_all(&[login, b"\x0d\0\0\xff\x03RETRY 'none'".repeat(50)].concat()).await.unwrap();
    assert_eq!(packet(&mut eager).await[0], 0);
    for _ in 0..50 {
        assert_mentions(&String::from_utf8_lossy(&packet(&mut eager).await), &["the xid is unknown"]);
    }
    let mut sessions = Vec::new();
    for _ in 1..64 {
        sessions.push(connect(opts(&port, "")).await);
    }
    assert_eq!(error_code(Conn::new(opts(&port, "")).await), 1040);
}

#[tokio::test]
async fn a_standby_names_its_leader() {
    let port = Port::free();
    let cluster = Cluster::start(Etcd::shared(), 1, &[]).await;
    let place = [format!("--etcd={}", cluster.etcd.urls()), format!("--etcd-prefix={}", cluster.prefix)];
    let standby = coordinator(&[flags(&port), place.into()].concat()).await;
    eventually("it stands by", async || Client::new(&standby.port).gist("GET /readyz").await == "200").await;
    let error = connect(opts(&port, PASSWORD)).await.error("SHOW LOCKS").await;
    assert_eq!(error.code, 1290);
    assert_mentions(&error.message, &["standby", &cluster.api(0).url]);
}

#[tokio::test]
async fn it_needs_a_password_beyond_loopback_and_beside_tokens() {
    for (flags, cause) in [
        (["--admin-listen=0.0.0.0:0", "--log-level=info"], "open to the network"),
        (["--admin-listen=127.0.0.1:0", &format!("--app-tokens={APP}")], "way round the tokens"),
    ] {
        let ended = rowback(&[&["coordinator", "--listen=127.0.0.1:0"], &flags[..]].concat()).await;
        assert_mentions(&ended.stderr, &[cause, "--admin-password-file", "--insecure"]);
    }
}
