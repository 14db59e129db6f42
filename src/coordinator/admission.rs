//! Admission control for the coordinator's ports, so that no kind of caller can crowd out another.
//!
//! A new connection is *pending* until it has shown who it is. When too many are pending, the oldest is evicted, so
//! strangers who sit idle keep nobody out. The port then gives a known caller a slot of its kind, or refuses it at once.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use crate::net::accept::Listener;
use crate::types::lock;

const LOG_EVERY: Duration = Duration::from_secs(1);

/// Bounds the pending connections of one port.
pub struct AdmissionControl {
    max_pending: usize,
    arrivals: AtomicU64,
    /// The token that evicts each pending connection, in the order of arrival.
    pending: Mutex<BTreeMap<u64, CancellationToken>>,
    pub refusals: RefusalLog,
}

/// A listener that gives each connection a [`Ticket`].
pub struct AdmittingListener {
    listener: TcpListener,
    admission: Arc<AdmissionControl>,
}

/// A connection's place among the pending ones.
pub struct Ticket {
    admission: Arc<AdmissionControl>,
    number: u64,
    /// The address of the peer.
    pub address: SocketAddr,
    /// Cancelled when the connection must make room for a newer one.
    pub evicted: CancellationToken,
}

impl AdmissionControl {
    /// Allows `max_pending` connections that have not shown who they are.
    pub fn new(max_pending: usize) -> Arc<Self> {
        Arc::new(Self {
            max_pending,
            arrivals: AtomicU64::new(0),
            pending: Mutex::default(),
            refusals: RefusalLog::default(),
        })
    }

    /// Puts the connections of `listener` under this control.
    pub fn control(self: &Arc<Self>, listener: TcpListener) -> AdmittingListener {
        AdmittingListener { listener, admission: self.clone() }
    }

    /// Counts a new connection as pending, and evicts the oldest if there are too many.
    fn issue_ticket(self: &Arc<Self>, address: SocketAddr) -> Ticket {
        let number = self.arrivals.fetch_add(1, Ordering::Relaxed);
        let evicted = CancellationToken::new();
        let mut pending = lock(&self.pending);
        if pending.len() >= self.max_pending
            && let Some((_, oldest)) = pending.pop_first()
        {
            oldest.cancel();
        }
        pending.insert(number, evicted.clone());
        Ticket { admission: self.clone(), number, address, evicted }
    }
}

impl Listener for AdmittingListener {
    type Connection = (TcpStream, Ticket);

    async fn next_connection(&self) -> io::Result<Self::Connection> {
        // Lets the evicted connections close their sockets.
        tokio::task::yield_now().await;
        let (stream, address) = self.listener.next_connection().await?;
        Ok((stream, self.admission.issue_ticket(address)))
    }
}

impl Ticket {
    /// Runs `serve` until it ends or the connection is evicted.
    pub async fn run_until_evicted(&self, serve: impl Future) {
        tokio::select! {
            // First, so that it can tell the peer of the eviction.
            biased;
            _ = serve => {}
            () = self.evicted.cancelled() => {}
        }
        if self.evicted.is_cancelled() {
            self.log_refusal("too many connections have not shown who they are");
        }
    }

    /// Stops counting the connection as pending, so that it can no longer be evicted.
    pub fn admit(&self) {
        lock(&self.admission.pending).remove(&self.number);
    }

    /// Logs why this connection was refused.
    pub fn log_refusal(&self, reason: &str) {
        self.admission.refusals.log(self.address, reason);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.admission.pending).remove(&self.number);
    }
}

/// Logs refusals through a rate limiter, so that a flood cannot fill the log.
#[derive(Default)]
pub struct RefusalLog {
    rate_limiter: Mutex<RateLimiter>,
}

#[derive(Default)]
struct RateLimiter {
    last_logged: Option<Instant>,
    /// How many refusals were left out since then.
    unlogged: u64,
}

impl RefusalLog {
    /// Logs a refusal, or only counts it if another was logged a moment ago.
    pub fn log(&self, address: SocketAddr, reason: &str) {
        let mut limiter = lock(&self.rate_limiter);
        if limiter.last_logged.is_some_and(|last| last.elapsed() < LOG_EVERY) {
            limiter.unlogged += 1;
            return;
        }
        limiter.last_logged = Some(Instant::now());
        let unlogged = std::mem::take(&mut limiter.unlogged);
        drop(limiter);
        tracing::warn!(%address, reason, unlogged, "refused a caller");
    }
}
