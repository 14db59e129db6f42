//! The means by which the proxy speaks for itself, between a real server and a client that records every packet.

use std::time::Duration;

use clap::{Args, FromArgMatches};
use test_support::raw::Param::{Blob, Int, SentAhead};
use test_support::raw::{self, Raw, STYLES, assert_error, assert_ok, on};
use test_support::{Certificates, Scratch, Server};
use tokio::net::TcpListener;

use super::*;
use crate::proxy::listener::{Limits, Proxy};
use crate::proxy::login::log_in;
use crate::proxy::upstream::Upstream;
use crate::wire::command::{Execute, Query};
use crate::wire::{Cell, Column, ErrPacket, ResultSet, code};

const SCHEMA: &str = "mysql";

async fn finishes<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), work).await.unwrap_or_else(|_| panic!("{what} hangs"))
}

async fn log_in_with(backend: &str, style: u64) -> (Raw, Result<Option<Connection>>) {
    let defaults = Limits::augment_args(clap::Command::new("")).get_matches_from([""]);
    let proxy = Proxy {
        upstream: Upstream::new(backend.parse().unwrap()).unwrap(),
        tls: None,
        keys: Default::default(),
        limits: Limits::from_arg_matches(&defaults).unwrap(),
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = async {
        let mut client = Raw::greeted("127.0.0.1", listener.local_addr().unwrap().port()).await;
        client.try_log_in("root", SCHEMA, style | raw::MULTI_STATEMENTS).await;
        client
    };
    tokio::join!(client, async { log_in(&proxy, listener.accept().await.unwrap().0.try_into().unwrap()).await })
}

async fn pair(server: &Server, style: u64) -> (Raw, Connection) {
    let (client, connection) = log_in_with(&server.url(SCHEMA), style).await;
    (client, connection.unwrap().unwrap())
}

/// Serves the client until `script` ends. `answer` takes the queries and executions.
async fn serve(
    (client, connection): &mut (Raw, Connection),
    mut answer: impl AsyncFnMut(&mut Connection, Command),
    script: impl AsyncFnOnce(&mut Raw),
) {
    let serving = async {
        loop {
            let command = connection.read_command().await.unwrap();
            match command[0] {
                code::QUERY => {
                    let query = Query::parse(command, connection.capabilities).unwrap();
                    answer(connection, Command::Query(&query)).await;
                }
                code::STMT_EXECUTE => match connection.begin_execute(command) {
                    Ok(execute) => answer(connection, Command::Execute(&execute)).await,
                    Err(error) => connection.reply(&Reply::Err(error)).await.unwrap(),
                },
                code::STMT_PREPARE if command.ends_with(b"local") => {
                    connection.prepare_local(command, 1, &[Column::Integer(b"n"), Column::Text(b"t")]).await.unwrap();
                }
                code::STMT_PREPARE => drop(connection.relay(Command::Prepare(&command.slice(1..))).await.unwrap()),
                code::STMT_SEND_LONG_DATA => connection.hold_long_data(&command),
                code::STMT_CLOSE => connection.close_statement(&command),
                _ => connection.reset_or_fetch(&command).await.unwrap(),
            }
            connection.finish_command().await.unwrap();
        }
    };
    tokio::select! {
        () = script(client) => {}
        () = serving => {}
    }
}

async fn varied_script(client: &mut Raw) {
    for sql in [
        "CREATE TEMPORARY TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, b LONGBLOB)",
        "INSERT INTO t (b) VALUES ('a'), (NULL), (''); SELECT * FROM t; SET time_zone = '+01:00'",
        "UPDATE t SET b = 'a' WHERE id = 1; SELECT nothing; DO 1",
        "SELECT REPEAT('x', 16777211) AS v",
    ] {
        client.query(sql).await;
    }
    let id = client.prepare("SELECT id, b, LENGTH(?) AS n FROM t WHERE id > ?").await;
    assert_eq!(client.execute(id, &[Blob(&[7; 700_000]), Int(0)], true).await.rows.len(), 3);
    client.send(&on(0x18, id, b"\0\0ahead")).await;
    assert_eq!(client.execute(id, &[SentAhead, Int(1)], false).await.rows.len(), 2);
    let mut open = client.execute_command(id, &[Blob(b"x"), Int(0)], false);
    open[5] = 1;
    client.send(&open).await;
    client.results().await;
    client.send(&on(0x1c, id, &[9, 0, 0, 0])).await;
    assert_eq!(client.rows().await.0.len(), 3);
}

#[tokio::test]
async fn results_that_are_read_and_given_back_are_the_servers_own() {
    let server = Server::local();
    for style in STYLES {
        let bare = Raw::greeted(server.host(), server.port()).await;
        let mut bare = bare.log_in("root", SCHEMA, style | raw::MULTI_STATEMENTS).await;
        varied_script(&mut bare).await;
        let buffered = async |connection: &mut Connection, command: Command<'_>| {
            match command {
                Command::Query(query) => connection.send_query_as(query.sql(), query),
                Command::Execute(it) => connection.send_execute(it.statement, &it.params().unwrap(), it.wants_cursor()),
                _ => unreachable!(),
            }
            while connection.expects_reply() {
                let reply = connection.read_result(usize::MAX).await.unwrap();
                connection.reply(&reply).await.unwrap();
            }
        };
        let mut pair = pair(&server, style).await;
        serve(&mut pair, buffered, varied_script).await;
        // Where the server takes the column definitions to be cached, the proxy sends them.
        if bare.has(raw::CACHE_METADATA) {
            let payloads = |raw: &Raw| -> Vec<String> {
                let lines = raw.transcript.iter().map(|line| line.split_once(' ').unwrap().1.to_owned());
                lines.filter(|line| !line.contains("\\x03def") && !line.starts_with("2 ")).collect()
            };
            assert_eq!(payloads(&pair.0), payloads(&bare));
        } else {
            assert_eq!(pair.0.transcript, bare.transcript);
        }
    }
}

#[tokio::test]
async fn an_execution_that_never_reached_the_server_still_sets_the_types() {
    for style in STYLES {
        let mut executions = 0;
        let answer = async |connection: &mut Connection, command: Command<'_>| {
            executions += 1;
            match executions {
                2 => connection.reply(&Reply::Err(ErrPacket::new(1235, b"42000", "refused"))).await.unwrap(),
                _ => assert!(!connection.relay(command).await.unwrap().failed),
            }
        };
        serve(&mut pair(&Server::local(), style).await, answer, async |client| {
            let id = client.prepare("SELECT CAST(? AS CHAR(9))").await;
            assert_eq!(client.execute(id, &[Blob(b"text")], true).await.rows, [b"\0\0\x04text"]);
            assert_error(&client.execute(id, &[Int(1)], true).await.end, 1235);
            for _ in 0..2 {
                assert_eq!(client.execute(id, &[Int(42)], false).await.rows, [b"\0\0\x0242"]);
            }
        })
        .await;
    }
}

#[tokio::test]
async fn the_proxys_own_statement_is_hidden_and_can_answer_for_the_clients() {
    for style in STYLES {
        let mut pair = pair(&Server::local(), style).await;
        assert_eq!(pair.1.prepare_own(b"SELECT nothing").await.unwrap().unwrap_err().code, 1054);
        let own = pair.1.prepare_own(b"SELECT CAST(? AS CHAR(9)), 'own'").await.unwrap().unwrap();
        let answer = async |connection: &mut Connection, command: Command<'_>| {
            let Command::Execute(execute) = command else { unreachable!() };
            connection.send_execute(own, &execute.params().unwrap(), false);
            connection.relay_reply(false).await.unwrap();
        };
        serve(&mut pair, answer, async |client| {
            assert_error(&client.execute(own, &[Int(1)], true).await.end, 1243);
            let id = client.prepare("SELECT ?").await;
            client.send(&on(0x19, own, &[])).await;
            for _ in 0..2 {
                client.transcript.clear();
                assert_eq!(client.execute(id, &[Int(1)], true).await.rows, [b"\0\0\x011\x03own"]);
                assert_eq!(client.transcript.iter().filter(|line| line.contains("\\x03def")).count(), 2);
            }
        })
        .await;
        pair.1.close_own(own);
        pair.1.send_execute(own, &[], false);
        assert!(matches!(pair.1.read_result(0).await.unwrap(), Reply::Err(ErrPacket { code: 1243 | 1835, .. })));
    }
}

#[tokio::test]
async fn a_local_statement_behaves_like_the_servers() {
    let answer = async |connection: &mut Connection, command: Command<'_>| {
        let Command::Execute(Execute { long_data, .. }) = command else { unreachable!() };
        let row = [Cell::Integer(long_data.len() as i64), Cell::Text(b"t")];
        let set = connection.result_set(&[Column::Integer(b"n"), Column::Text(b"t")], &[&row]);
        connection.reply(&Reply::Rows(set)).await.unwrap();
    };
    let row = |pieces: i64| [&[0, 0][..], &pieces.to_le_bytes(), b"\x01t"].concat();
    for style in STYLES {
        serve(&mut pair(&Server::local(), style).await, answer, async |client| {
            let id = client.prepare("local").await;
            assert_ne!(client.prepare("local").await, id);
            client.send(&on(0x18, id, b"\0\0dropped")).await;
            assert_ok(&client.ask(&on(0x1a, id, &[])).await);
            client.send(&on(0x18, id, b"\0\0kept")).await;
            assert_eq!(client.execute(id, &[SentAhead], true).await.rows, [row(1)]);

            let (mut open, fetch) = (client.execute_command(id, &[Int(0)], true), on(0x1c, id, &[2, 0, 0, 0]));
            open[5] = 1;
            client.send(&open).await;
            assert!(client.results().await.rows.is_empty());
            client.send(&fetch).await;
            let (rows, end) = client.rows().await;
            assert_eq!((rows, client.status(&end) & 0xc0), (vec![row(0)], 0x80));
            assert_error(&client.ask(&fetch).await, 1421);
            client.send(&on(0x19, id, &[])).await;
            assert_error(&client.ask(&open).await, 1243);
        })
        .await;
    }
}

#[tokio::test]
async fn statements_that_are_sent_apart_reach_the_client_as_one_reply() {
    let server = Server::local();
    for style in STYLES {
        let bare = Raw::greeted(server.host(), server.port()).await;
        let mut bare = bare.log_in("root", SCHEMA, style | raw::MULTI_STATEMENTS).await;
        let script = async |client: &mut Raw| assert_eq!(client.query("SELECT 1; DO 2; SELECT 3").await.count, 3);
        script(&mut bare).await;
        let answer = async |connection: &mut Connection, _: Command<'_>| {
            for sql in ["SELECT 1", "DO 2", "DO 'hidden'; SELECT 3"] {
                connection.send_query(sql.as_bytes());
            }
            connection.relay_reply(true).await.unwrap();
            connection.relay_reply(true).await.unwrap();
            assert!(connection.read_result(0).await.unwrap().more_results());
            connection.relay_reply(false).await.unwrap();
        };
        let mut pair = pair(&server, style).await;
        serve(&mut pair, answer, script).await;
        assert_eq!(pair.0.transcript, bare.transcript);
    }
}

#[tokio::test]
async fn a_flight_that_is_large_both_ways_does_not_deadlock_and_rows_past_the_bound_are_dropped() {
    let (_client, mut connection) = pair(&Server::local(), STYLES[1]).await;
    for _ in 0..12 {
        connection.send_query(format!("SELECT '{}' AS v", "x".repeat(4_000_000)).as_bytes());
    }
    connection.send_query(b"SELECT NULL, 'last'");
    for _ in 0..12 {
        let reply = finishes("a read", connection.read_result(1000)).await.unwrap();
        assert!(matches!(reply, Reply::TooLarge { .. }));
    }
    let Reply::Rows(set) = connection.read_result(1000).await.unwrap() else { panic!("no rows") };
    assert_eq!(ResultSet::text_row(&set.rows[0]).unwrap(), [None, Some("last".into())]);
}

#[tokio::test]
async fn a_wait_sees_a_hang_up_and_keeps_what_was_pipelined() {
    let (mut client, mut connection) = pair(&Server::local(), 0).await;
    client.send(b"\x0e").await;
    assert!(tokio::time::timeout(Duration::from_millis(100), connection.closed()).await.is_err());
    drop(client);
    assert!(matches!(finishes("the wait", connection.closed()).await, Error::HungUp(Side::Client)));
    assert_eq!(connection.read_command().await.unwrap(), &b"\x0e"[..]);

    let (_client, mut connection) = pair(&Server::local(), 0).await;
    connection.send_query(format!("KILL {}", connection.id()).as_bytes());
    assert!(matches!(finishes("the wait", connection.closed()).await, Error::HungUp(Side::Database)));
}

#[tokio::test]
async fn the_databases_certificate_is_checked() {
    let (server, dir) = (Server::local(), Scratch::new());
    let stranger = Certificates::generate(&dir).authority;
    for (authority, trusted) in [(server.certificates().authority, true), (stranger, false)] {
        for mode in ["verify-ca", "verify-identity"] {
            let backend = format!("{}?ssl-mode={mode}&ssl-ca={}", server.url(SCHEMA), authority.display());
            match log_in_with(&backend, 0).await.1 {
                Ok(connection) => assert!(trusted && connection.is_some(), "{mode}"),
                Err(error) => assert!(!trusted && error.to_string().contains("certificate"), "{mode}: {error}"),
            }
        }
    }
}
