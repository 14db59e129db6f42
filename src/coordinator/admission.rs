//! Sharing a port's connections, so that no kind of caller can crowd out another.
//!
//! A new connection waits in the admission until it has shown who it is. A full admission turns out its oldest, so strangers
//! who sit idle keep nobody out. A known caller then takes one of the slots of its kind, or is refused at once.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use crate::types::lock;

const ACCEPT_PAUSE: Duration = Duration::from_millis(200);
const LOG_EVERY: Duration = Duration::from_secs(1);

pub struct AdmissionControl {
    max_connections: usize,
    arrivals: AtomicU64,
    waiting: Mutex<BTreeMap<u64, CancellationToken>>,
    pub refusals: RefusalLog,
}

/// A place in the admission.
pub struct Ticket {
    admission: Arc<AdmissionControl>,
    number: u64,
    pub evicted: CancellationToken,
}

impl AdmissionControl {
    pub fn new(max_connections: usize) -> Arc<Self> {
        Arc::new(Self {
            max_connections,
            arrivals: AtomicU64::new(0),
            waiting: Mutex::default(),
            refusals: RefusalLog::default(),
        })
    }

    pub async fn accept(self: &Arc<Self>, listener: &TcpListener) -> (TcpStream, SocketAddr, Ticket) {
        // Lets those who were turned out close their sockets.
        tokio::task::yield_now().await;
        let (stream, address) = loop {
            match listener.accept().await {
                Ok(accepted) => break accepted,
                Err(error) => tracing::warn!(%error, "cannot accept a connection; check the limit on open files"),
            }
            tokio::time::sleep(ACCEPT_PAUSE).await;
        };
        stream.set_nodelay(true).ok();
        let (number, evicted) = (self.arrivals.fetch_add(1, Ordering::Relaxed), CancellationToken::new());
        let mut waiting = lock(&self.waiting);
        if waiting.len() >= self.max_connections
            && let Some((_, oldest)) = waiting.pop_first()
        {
            oldest.cancel();
        }
        waiting.insert(number, evicted.clone());
        (stream, address, Ticket { admission: self.clone(), number, evicted })
    }
}

impl Ticket {
    /// Serves the connection until that ends, or it is turned out.
    pub async fn hold(&self, address: SocketAddr, serve: impl Future) {
        tokio::select! {
            // First, so that it can say goodbye.
            biased;
            _ = serve => {}
            () = self.evicted.cancelled() => {}
        }
        if self.evicted.is_cancelled() {
            self.admission.refusals.log(address, "too many connections have not shown who they are");
        }
    }

    pub fn admit(&self) {
        lock(&self.admission.waiting).remove(&self.number);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.admit();
    }
}

/// Logs refusals, without letting a flood fill the log.
#[derive(Default)]
pub struct RefusalLog {
    /// When one was last logged, and how many were not since.
    state: Mutex<(Option<Instant>, u64)>,
}

impl RefusalLog {
    pub fn log(&self, address: SocketAddr, reason: &str) {
        let mut state = lock(&self.state);
        if state.0.is_some_and(|last| last.elapsed() < LOG_EVERY) {
            state.1 += 1;
            return;
        }
        let (_, unlogged) = std::mem::replace(&mut *state, (Some(Instant::now()), 0));
        drop(state);
        tracing::warn!(%address, reason, unlogged, "refused a caller");
    }
}
