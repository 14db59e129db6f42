//! The limits and the drain, on loopback.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinHandle;

use super::*;

const PATIENCE: Duration = Duration::from_secs(20);

/// A port that greets each connection with `+`, and holds it until the client closes it.
struct Port {
    address: SocketAddr,
    stopping: CancellationToken,
    serving: JoinHandle<Connections>,
}

impl Port {
    async fn open(limit: Limit<(TcpStream, SocketAddr)>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let stopping = CancellationToken::new();
        let stop = stopping.clone();
        let serving = tokio::spawn(async move { serve_until(&stop, listener, limit, greet_and_hold).await });
        Self { address, stopping, serving }
    }

    async fn connect(&self) -> TcpStream {
        TcpStream::connect(self.address).await.unwrap()
    }

    async fn connect_and_be_greeted(&self) -> TcpStream {
        let mut client = self.connect().await;
        assert_eq!(next_byte(&mut client).await, Some(b'+'));
        client
    }

    async fn stop(self) -> Connections {
        self.stopping.cancel();
        self.serving.await.unwrap()
    }
}

async fn greet_and_hold((mut stream, _): (TcpStream, SocketAddr), _slot: Slot) {
    stream.write_u8(b'+').await.unwrap();
    stream.read_u8().await.ok();
}

async fn next_byte(stream: &mut TcpStream) -> Option<u8> {
    timeout(PATIENCE, stream.read_u8()).await.unwrap().ok()
}

#[tokio::test]
async fn a_queued_connection_is_served_when_a_slot_is_free() {
    let port = Port::open(Limit::Queue(1)).await;
    let first = port.connect_and_be_greeted().await;
    let mut second = port.connect().await;
    assert!(timeout(Duration::from_millis(100), second.read_u8()).await.is_err());
    drop(first);
    assert_eq!(next_byte(&mut second).await, Some(b'+'));
}

#[tokio::test]
async fn a_connection_over_the_limit_is_closed_or_told_why() {
    let refuse = Limit::Refuse(1, |(mut stream, _): (TcpStream, _)| {
        Box::pin(async move { stream.write_u8(b'-').await.unwrap() })
    });
    for (limit, expected) in [(Limit::Close(1), None), (refuse, Some(b'-'))] {
        let port = Port::open(limit).await;
        let _first = port.connect_and_be_greeted().await;
        assert_eq!(next_byte(&mut port.connect().await).await, expected);
    }
}

#[tokio::test]
async fn a_drain_ends_with_the_last_connection() {
    let port = Port::open(Limit::None).await;
    let client = port.connect_and_be_greeted().await;
    let connections = port.stop().await;
    drop(client);
    assert_eq!(connections.drain(PATIENCE).await, Ok(()));
}

#[tokio::test]
async fn a_drain_closes_what_outlasts_the_grace_period() {
    let port = Port::open(Limit::Queue(5)).await;
    let mut client = port.connect_and_be_greeted().await;
    assert_eq!(port.stop().await.drain(Duration::from_millis(10)).await, Err(1));
    assert_eq!(next_byte(&mut client).await, None);
}
