//! A stream that lasts only as long as its token.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, ReadBuf};

use super::tokens::Principal;

/// Reads nothing more once the token that opened the stream is withdrawn. A link's heartbeat makes that prompt.
pub struct WhileValid<R> {
    pub reader: R,
    pub principal: Option<Principal>,
}

impl<R: AsyncRead + Unpin> AsyncRead for WhileValid<R> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.principal.as_mut().is_some_and(Principal::is_withdrawn) {
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::PermissionDenied, "its token was withdrawn")));
        }
        Pin::new(&mut self.reader).poll_read(cx, buffer)
    }
}
