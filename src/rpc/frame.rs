//! Frames: a big-endian `u32` length, then that many bytes of postcard. An empty frame is a heartbeat.

use std::io;
use std::marker::PhantomData;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::timeout;

/// The size of the largest message.
pub const MAX_FRAME_BYTES: usize = 64 << 20;
/// A peer that lets this much pile up unread loses its link.
const MAX_UNSENT_BYTES: usize = 4 * MAX_FRAME_BYTES;
/// Buffers that grew beyond this are given back once they are empty.
const IDLE_BUFFER_BYTES: usize = 256 << 10;
const HEARTBEAT: Duration = Duration::from_secs(1);
const MAX_SILENCE: Duration = Duration::from_secs(4);
const HEADER_BYTES: usize = 4;

/// The message does not fit a frame.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the message is larger than {} MiB; write fewer rows in one local transaction", MAX_FRAME_BYTES >> 20)]
pub struct TooLarge;

/// Frames waiting to be written. All that gather during one write leave in the next.
pub struct Outbox<M> {
    unsent: Mutex<Unsent>,
    wake: Notify,
    message: PhantomData<fn(M)>,
}

#[derive(Default)]
struct Unsent {
    bytes: Vec<u8>,
    overflowed: bool,
}

impl<M: Serialize> Outbox<M> {
    /// Makes an empty outbox.
    pub fn new() -> Self {
        Self { unsent: Mutex::default(), wake: Notify::new(), message: PhantomData }
    }

    fn unsent(&self) -> MutexGuard<'_, Unsent> {
        self.unsent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues a message that is known to be small. If it is not, the link ends rather than lose it silently.
    pub fn send(&self, message: &M) {
        if self.try_send(message).is_err() {
            self.unsent().overflowed = true;
            self.wake.notify_one();
        }
    }

    /// Queues a message, or fails and queues nothing if it is too large.
    pub fn try_send(&self, message: &M) -> Result<(), TooLarge> {
        let mut unsent = self.unsent();
        let start = unsent.bytes.len();
        unsent.overflowed |= start > MAX_UNSENT_BYTES;
        if !unsent.overflowed {
            unsent.bytes.extend_from_slice(&[0; HEADER_BYTES]);
            let encoded = postcard::to_io(message, &mut unsent.bytes).is_ok();
            let length = unsent.bytes.len() - start - HEADER_BYTES;
            if !encoded || length > MAX_FRAME_BYTES {
                unsent.bytes.truncate(start);
                return Err(TooLarge);
            }
            unsent.bytes[start..start + HEADER_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
        }
        drop(unsent);
        self.wake.notify_one();
        Ok(())
    }

    /// Writes frames and heartbeats until that fails.
    pub async fn write_to(&self, mut writer: impl AsyncWrite + Unpin) -> io::Error {
        let mut batch = Vec::new();
        loop {
            let idle = timeout(HEARTBEAT, self.wake.notified()).await.is_err();
            {
                let mut unsent = self.unsent();
                if unsent.overflowed {
                    return io::Error::other("the other side does not keep up with its messages");
                }
                std::mem::swap(&mut unsent.bytes, &mut batch);
            }
            if idle {
                batch.extend_from_slice(&[0; HEADER_BYTES]);
            }
            if let Err(error) = writer.write_all(&batch).await.and(writer.flush().await) {
                return error;
            }
            batch.clear();
            batch.shrink_to(IDLE_BUFFER_BYTES);
        }
    }
}

/// Reads frames, and fails when the other side has been silent for `MAX_SILENCE`.
pub struct Inbox<R> {
    reader: R,
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> Inbox<R> {
    /// Makes an inbox that reads from `reader`.
    pub fn new(reader: R) -> Self {
        Self { reader, buffer: BytesMut::new() }
    }

    /// Reads the next message, and skips heartbeats.
    pub async fn next<M: DeserializeOwned>(&mut self) -> io::Result<M> {
        let invalid = |text: String| io::Error::new(io::ErrorKind::InvalidData, text);
        loop {
            self.fill(HEADER_BYTES).await?;
            let length = self.buffer.get_u32() as usize;
            if length > MAX_FRAME_BYTES {
                return Err(invalid(format!("a frame of {length} bytes is over the limit")));
            }
            if length == 0 {
                continue;
            }
            self.fill(length).await?;
            let message = postcard::from_bytes(&self.buffer[..length]);
            self.buffer.advance(length);
            if length > IDLE_BUFFER_BYTES {
                self.buffer = BytesMut::from(&self.buffer[..]);
            }
            return message.map_err(|error| invalid(format!("a frame is malformed: {error}")));
        }
    }

    /// The buffer grows with the bytes that arrive, not with the length that the other side claims.
    async fn fill(&mut self, wanted: usize) -> io::Result<()> {
        while self.buffer.len() < wanted {
            self.buffer.reserve(16 << 10);
            let silent = |_| io::Error::new(io::ErrorKind::TimedOut, format!("no heartbeat for {MAX_SILENCE:?}"));
            if timeout(MAX_SILENCE, self.reader.read_buf(&mut self.buffer)).await.map_err(silent)?? == 0 {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rpc::ToCoordinator;

    #[tokio::test]
    async fn messages_arrive_whole_and_in_order_through_a_narrow_pipe() {
        let (near, far) = tokio::io::duplex(7);
        let outbox = Outbox::new();
        let messages = ["", "one", &"x".repeat(1000)].map(String::from);
        messages.iter().for_each(|message| outbox.send(message));
        let mut inbox = Inbox::new(far);
        let read = async { [inbox.next::<String>().await, inbox.next().await, inbox.next().await] };
        tokio::select! {
            error = outbox.write_to(near) => panic!("{error}"),
            got = read => assert_eq!(got.map(|text| text.unwrap().len()), [0, 3, 1000]),
        }
    }

    #[tokio::test]
    async fn heartbeats_are_skipped_and_bad_frames_are_errors() {
        let read = async |bytes: &[u8]| Inbox::new(bytes).next::<ToCoordinator>().await.map_err(|e| e.kind());
        assert_eq!(read(&[0, 0, 0, 0, 0, 0, 0, 2, 2, 9]).await, Ok(ToCoordinator::Cancel { id: 9 }));
        assert_eq!(read(&[0xff; 4]).await, Err(io::ErrorKind::InvalidData));
        assert_eq!(read(&[0, 0, 0, 1, 99]).await, Err(io::ErrorKind::InvalidData));
        assert_eq!(read(&[0, 0, 0, 9, 2]).await, Err(io::ErrorKind::UnexpectedEof));
    }

    #[test]
    fn an_oversized_message_is_refused_and_leaves_no_trace() {
        let outbox = Outbox::new();
        assert_eq!(outbox.try_send(&"x".repeat(MAX_FRAME_BYTES)), Err(TooLarge));
        assert!(outbox.unsent().bytes.is_empty());
    }
}
