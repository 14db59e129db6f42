//! Accepting callers, and letting them go when they fall silent or the gateway stops.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout_at};

use super::{Caller, Gateway};
use crate::net::Socket;
use crate::net::accept::{self, Limit};
use crate::types::lock;

/// How long a request's head may take, which also ends idle connections. Load balancers commonly keep theirs for 60 s.
const HEAD_WITHIN: Duration = Duration::from_secs(75);
const MAX_HEAD_BYTES: usize = 64 << 10;
/// How much longer than `--timeout-ms` a connection may carry nothing either way.
const SILENCE: Duration = Duration::from_secs(300);

impl Gateway {
    /// Serves until it is stopping, and then until its requests are answered or the grace period is over.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let limit = Limit::Queue(self.settings.max_connections);
        let callers = accept::serve_until(&self.stopping, listener, limit, |(stream, address), slot| {
            let activity = Activity { last: Arc::new(Instant::now().into()), limit: self.settings.timeout() + SILENCE };
            let caller =
                Caller { address: address.ip().to_canonical(), activity: activity.clone(), _slot: Arc::new(slot) };
            let serving = self.clone().serve_connection(stream, caller);
            async move { activity.bound(serving).await }
        })
        .await;
        // A transaction or a tunnel holds its caller's slot, so this waits for those too.
        if callers.drain(Duration::from_millis(self.settings.shutdown_grace_ms.into())).await.is_err() {
            tracing::warn!("the grace period is over; undecided global transactions will time out");
        }
    }

    async fn serve_connection(self: Arc<Self>, stream: TcpStream, caller: Caller) {
        let stream = Watched { socket: Socket::new(stream), activity: caller.activity.clone() };
        let service = service_fn(|request| self.clone().handle(caller.clone(), request).map(Ok::<_, Infallible>));
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_WITHIN).max_buf_size(MAX_HEAD_BYTES);
        let mut connection =
            pin!(http.preserve_header_case(true).serve_connection(TokioIo::new(stream), service).with_upgrades());
        if self.stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            connection.await.ok();
        }
    }
}

/// When a connection last carried anything, either way.
#[derive(Clone)]
pub struct Activity {
    last: Arc<Mutex<Instant>>,
    limit: Duration,
}

impl Activity {
    /// Gives `work` up once the connection has been silent for too long.
    pub async fn bound(&self, work: impl Future) {
        let mut work = pin!(work);
        let deadline = || *lock(&self.last) + self.limit;
        while deadline() > Instant::now() && timeout_at(deadline(), &mut work).await.is_err() {}
    }
}

/// A socket that records its [`Activity`].
struct Watched {
    socket: Socket,
    activity: Activity,
}

impl Watched {
    fn note<T>(&self, progress: Poll<T>) -> Poll<T> {
        if progress.is_ready() {
            *lock(&self.activity.last) = Instant::now();
        }
        progress
    }
}

impl AsyncRead for Watched {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.socket).poll_read(cx, buffer);
        self.note(read)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(cx, bytes);
        self.note(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
