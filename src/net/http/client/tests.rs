//! The client against scripted servers on loopback.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;

use super::*;

const PATIENCE: Duration = Duration::from_secs(20);

fn pooled(connector: Connector) -> Client {
    Client::new(connector, Options { max_idle: 8, ..Options::default() })
}

async fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

async fn post(client: &Client, host: &str, port: u16) -> Result<Bytes, Error> {
    let request = Request::post(format!("http://{host}:{port}/")).body(Body::empty()).unwrap();
    let exchange = async { read_body(client.send(request).await?, 2).await };
    timeout(PATIENCE, exchange).await.expect("the request ends")
}

async fn read_request(stream: &mut TcpStream) {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap());
    }
}

async fn answer(stream: &mut TcpStream, body: &str) {
    read_request(stream).await;
    let response = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    stream.write_all(response.as_bytes()).await.unwrap();
}

/// Has `client` send a request that is answered with `body` on a new connection.
async fn exchange(client: &Client, listener: &TcpListener, body: &str) -> (Result<Bytes, Error>, TcpStream) {
    let serve = async {
        let (mut stream, _) = timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
        answer(&mut stream, body).await;
        stream
    };
    tokio::join!(post(client, "127.0.0.1", listener.local_addr().unwrap().port()), serve)
}

#[tokio::test]
async fn a_refused_connection_means_not_sent() {
    // Bound and not listening, so that the port stays this test's.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let outcome = post(&pooled(Connector::default()), "127.0.0.1", socket.local_addr().unwrap().port()).await;
    assert!(matches!(outcome, Err(Error::NotSent(ConnectError::Unreachable(_)))), "{outcome:?}");
}

#[tokio::test]
async fn a_request_that_a_pooled_connection_loses_has_no_answer_and_is_not_repeated() {
    let (listener, port) = listen().await;
    let client = pooled(Connector::default());
    let (first, mut stream) = exchange(&client, &listener, "ok").await;
    assert_eq!(first.unwrap(), "ok");
    let hang_up = async move { timeout(PATIENCE, read_request(&mut stream)).await.unwrap() };
    // Nobody would answer a repeat, so `post` would not end.
    let (second, ()) = tokio::join!(post(&client, "127.0.0.1", port), hang_up);
    assert!(matches!(second, Err(Error::NoAnswer(_))), "{second:?}");
}

#[tokio::test]
async fn a_body_over_the_limit_is_too_long() {
    let (listener, _) = listen().await;
    let (outcome, _) = exchange(&pooled(Connector::default()), &listener, "long").await;
    assert!(matches!(outcome, Err(Error::TooLong)), "{outcome:?}");
}

#[tokio::test]
async fn closing_the_connections_hangs_up_on_an_idle_one() {
    let (listener, _) = listen().await;
    let client = pooled(Connector::default());
    let (_, mut stream) = exchange(&client, &listener, "ok").await;
    client.close_connections();
    assert_eq!(timeout(PATIENCE, stream.read(&mut [0])).await.unwrap().unwrap(), 0);
}

#[tokio::test]
async fn the_allow_list_sees_the_address_of_a_name_and_of_a_literal() {
    let (listener, port) = listen().await;
    let client =
        pooled(Connector { allow_list: Some(Arc::new(|_, address| !address.is_loopback())), ..Connector::default() });
    for host in ["localhost", "127.0.0.1"] {
        let outcome = post(&client, host, port).await;
        assert!(matches!(outcome, Err(Error::NotSent(ConnectError::NotAllowed { .. }))), "{host}: {outcome:?}");
    }
    assert!(listener.accept().now_or_never().is_none());
}

#[tokio::test]
async fn a_stalled_handshake_is_given_up_when_its_request_has_ended() {
    use tower_service::Service;

    let (listener, port) = listen().await;
    let mut connector = Connector { trust: connector::Trust::System, ..Connector::default() };
    let uri = format!("https://127.0.0.1:{port}/").parse().unwrap();
    // As the pool does, this leaves the attempt to a task of its own.
    let request = async {
        let attempt = tokio::spawn(connector.call(uri));
        (attempt, listener.accept().await.unwrap())
    };
    let (attempt, _silent_server) = connector::connecting_only_during(request).await;
    let outcome = timeout(PATIENCE, attempt).await.unwrap().unwrap();
    assert!(matches!(outcome, Err(ConnectError::Abandoned)));
}
