use std::process::Command;

use tokio::io::AsyncWriteExt;

use super::client::Answer;
use super::*;

/// What each kind of caller gets under a low limit on open files.
const ROOM: usize = 32;

#[tokio::test]
async fn neither_strangers_nor_applications_crowd_out_proxies_and_operators() {
    let secrets = Secrets::new();
    let port = Port::free();
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -n 300 && exec \"$@\"", "sh"]).arg(rowback_command().get_program());
    command.args(["coordinator", "--listen", &port.address()]).args(secrets.flags(TOKENS)).current_dir(&*secrets.0);
    let log = secrets.0.join("log");
    let _running = Guarded::spawn(&mut command, &log, &log);
    let nobody = Client::new(&port);
    let mut held = Vec::new();
    eventually("it listens", async || nobody.connect().await.is_ok()).await;

    let app = nobody.showing(APP);
    for _ in 0..ROOM {
        let mut stream = app.connect().await.unwrap();
        assert_eq!(app.ask_on(&mut stream, "POST /v1/transactions").await.unwrap().status, 200);
        held.push(stream);
    }
    let refused = app.ask("POST /v1/transactions").await;
    assert_eq!(refused.gist(), "503 unavailable");
    assert_mentions(&(refused.head + &refused.text), &["retry-after", "32 connections"]);

    let mut strangers = Vec::new();
    for number in 0..400 {
        let mut stream = nobody.connect().await.unwrap();
        if number % 2 == 1 {
            stream.write_all(b"GET /v1/lo").await.unwrap();
        }
        strangers.push(stream);
    }
    assert_eq!(Answer::read(&mut strangers[0]).await.unwrap().gist(), "503 unavailable");
    assert!(Answer::read(&mut strangers[1]).await.is_err());
    assert_eq!(nobody.gist("GET /readyz").await, "200");
    assert_eq!(nobody.showing(OPERATOR).gist("GET /v1/locks").await, "200");
    assert_eq!(app.ask_on(&mut held[0], "POST /v1/transactions").await.unwrap().status, 200);
    let stack = stack_on(format!("http://{}", port.address()), &secrets.flags("token-file=proxy")).await;
    stack.connect(0).await.begin().await;

    held.pop();
    eventually("a seat is free", async || app.gist("POST /v1/transactions").await == "200").await;
    assert!(fs::read_to_string(log).unwrap().matches("refused a caller").count() < 100);
}

#[tokio::test]
async fn an_oversized_request_is_refused_whether_or_not_it_is_sent() {
    let process = coordinator(&[]).await;
    let client = Client::new(&process.port);
    let sent = client.ask(&format!("POST /v1/transactions {}", " ".repeat(16 << 20))).await;
    assert_eq!(sent.gist(), "413 too_large");
    assert_mentions(&sent.text, &["16777216 bytes", "16384"]);
    for rest in [
        "Content-Length: 99999999999\r\n\r\n".into(),
        format!("Transfer-Encoding: chunked\r\n\r\nffffff\r\n{}", " ".repeat(20_000)),
    ] {
        let mut stream = client.connect().await.unwrap();
        stream.write_all(format!("POST /v1/transactions HTTP/1.1\r\n{rest}").as_bytes()).await.unwrap();
        assert_eq!(Answer::read(&mut stream).await.unwrap().gist(), "413 too_large");
    }
    assert_eq!(client.with(&format!("Cookie: {}", "c".repeat(200_000))).gist("GET /v1/locks").await, "431");
    client.begin().await;
}
