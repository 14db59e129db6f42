//! Small MySQL packets, one at a time.

use std::io;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::SqlError;
use super::errors::ER_NET_PACKET_TOO_LARGE;
use crate::wire::frame::{self, Header};

/// The longest payload that a client may send.
pub const MAX_BYTES: usize = 16 << 10;

/// A client's connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// Reads a packet. Returns the number of the packet that answers it, and its payload unless that is too long.
pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Result<Vec<u8>, SqlError>)> {
    let mut header = [0; frame::HEADER_BYTES];
    stream.read_exact(&mut header).await?;
    let Header { length, sequence } = Header::peek(&header).ok_or(io::ErrorKind::InvalidData)?;
    if length > MAX_BYTES {
        let message = format!("this port takes MySQL packets of up to {MAX_BYTES} bytes");
        return Ok((sequence.wrapping_add(1), Err(SqlError::new(ER_NET_PACKET_TOO_LARGE, message))));
    }
    let mut payload = vec![0; length];
    stream.read_exact(&mut payload).await?;
    Ok((sequence.wrapping_add(1), Ok(payload)))
}

/// Sends a payload whose first packet has the number `sequence`.
pub async fn write(stream: &mut (impl AsyncWrite + Unpin), sequence: u8, payload: &[u8]) -> io::Result<()> {
    let mut packet = BytesMut::new();
    frame::put_payload(&mut packet, sequence, &[payload]);
    stream.write_all(&packet).await?;
    stream.flush().await
}

/// Sends an error and hangs up. Returns it, for the log.
pub async fn refuse(stream: &mut (impl AsyncWrite + Unpin), sequence: u8, failure: SqlError) -> io::Error {
    write(stream, sequence, &failure.encode()).await.ok();
    stream.shutdown().await.ok();
    io::Error::other(failure.1)
}
