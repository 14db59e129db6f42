//! A proxy's end of the link, spelled out field by field. If this stops working, the link needs a new version.

use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use super::*;

pub struct Link {
    frames: tokio::net::tcp::OwnedReadHalf,
    outbox: mpsc::UnboundedSender<Vec<u8>>,
    /// The kind of each frame that it has read.
    kinds: Vec<u8>,
}

async fn upgrade(coordinator: &Coordinator, protocol: &str) -> (TcpStream, String) {
    let mut stream = TcpStream::connect(coordinator.process.port.address()).await.unwrap();
    let request = format!("GET /v1/link HTTP/1.1\r\nHost: test\r\nConnection: upgrade\r\nUpgrade: {protocol}\r\n\r\n");
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap().into());
    }
    (stream, head)
}

impl Link {
    /// Says hello as `slow`, and never acknowledges a lock mode.
    pub async fn open(coordinator: &Coordinator) -> Self {
        let (stream, head) = upgrade(coordinator, "rowback-link/1").await;
        assert_mentions(&head, &["101"]);
        let (frames, mut writer) = stream.into_split();
        let (outbox, mut unsent) = mpsc::unbounded_channel::<Vec<u8>>();
        tokio::spawn(async move {
            let heartbeat = Duration::from_millis(500);
            while let Some(frame) = tokio::time::timeout(heartbeat, unsent.recv()).await.unwrap_or(Some(Vec::new())) {
                writer.write_all(&[&(frame.len() as u32).to_be_bytes(), &frame[..]].concat()).await.ok();
            }
        });
        let mut link = Self { frames, outbox, kinds: Vec::new() };
        link.expect(0).await;
        link.send((0u8, [7u8; 16], "slow", (Some("db:3306"), [0u64; 2]), [0u64; 2]));
        link.expect(1).await;
        link
    }

    fn send(&self, fields: impl Serialize) {
        self.outbox.send(postcard::to_stdvec(&fields).unwrap()).unwrap();
    }

    /// The rest of the next frame of this kind, or `None` once the link has ended.
    async fn next(&mut self, kind: u8) -> Option<Vec<u8>> {
        loop {
            let mut frame = vec![0; self.frames.read_u32().await.ok()? as usize];
            self.frames.read_exact(&mut frame).await.ok()?;
            self.kinds.extend(frame.first());
            if frame.first() == Some(&kind) {
                return Some(frame.split_off(1));
            }
        }
    }

    async fn expect(&mut self, kind: u8) -> Vec<u8> {
        finishes("a frame", self.next(kind)).await.expect("the link is up")
    }

    /// Registers a branch that locks `rows` of `shop.stock`. False if it is refused.
    pub async fn register(&mut self, xid: &str, branch: u64, rows: std::ops::Range<u128>) -> bool {
        let locks: Vec<_> = rows.map(|row| (row.to_le_bytes(), false, "shop.stock", format!("id={row}"))).collect();
        self.send((1u8, 0u64, 6u8, xid, (branch, 1u32, [0u8; 16]), vec!["shop.stock"], locks, 0u8));
        self.expect(2).await == [0, 0, 0]
    }

    /// Answers the next undo, as blocked if there is a conflict, and returns its branch.
    pub async fn undo(&mut self, conflict: Option<&str>) -> u64 {
        let (work, _xid, branch): (u64, String, u64) = postcard::from_bytes(&self.expect(3).await).unwrap();
        self.send((6u8, work, conflict));
        branch
    }

    /// Answers the next inspection with an error.
    pub async fn fail_inspection(&mut self, reason: &str) {
        let id: u64 = postcard::from_bytes(&self.expect(8).await).unwrap();
        self.send((10u8, id, 1u8, reason));
    }

    /// Answers the next batch of clean-up, which must have one branch.
    pub async fn commit_one(&mut self) {
        let (work, count): (u64, usize) = postcard::from_bytes(&self.expect(4).await).unwrap();
        assert_eq!(count, 1);
        self.send((7u8, work, vec![true]));
    }
}

#[tokio::test]
async fn another_version_of_the_link_is_refused() {
    let coordinator = Coordinator::start().await;
    assert_mentions(&upgrade(&coordinator, "rowback-link/2").await.1, &["426"]);
    assert_mentions(&coordinator.api.get("/v1/link").await.text, &["rowback-link/1", "same release"]);
}

#[tokio::test]
async fn a_malformed_frame_or_silence_ends_only_that_link() {
    let coordinator = Coordinator::start().await;
    let mut good = Link::open(&coordinator).await;
    let mut bad = Link::open(&coordinator).await;
    bad.send(99u8);
    assert_eq!(finishes("the bad link ends", bad.next(2)).await, None);
    let (mut silent, _) = upgrade(&coordinator, "rowback-link/1").await;
    finishes("the silent link ends", silent.read_to_end(&mut Vec::new())).await.unwrap();
    assert!(good.register(&coordinator.begin(Value::Null).await, 1, 0..1).await);
}

#[tokio::test]
async fn a_proxy_of_the_first_release_gets_no_table_settings_and_the_operator_is_told() {
    const TABLES: u8 = 9;
    let coordinator = Coordinator::start().await;
    let mut link = Link::open(&coordinator).await;
    let (exit, printed) = coordinator.command("tables set shop.ids --undo off").await;
    assert_eq!(exit, 6);
    assert_mentions(&printed, &["Ignored by the proxy slow"]);
    assert!(link.register(&coordinator.begin(Value::Null).await, 1, 0..1).await);
    assert!(link.kinds.iter().all(|&kind| kind < TABLES), "{:?}", link.kinds);
}
