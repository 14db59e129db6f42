//! The one accept loop: it bounds a port's connections, runs each in a task, and drains them at a stop.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// The pause after a failed accept, which mostly means that file descriptors have run out.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// A source of connections.
pub trait Listener {
    /// What the handler of a connection is given.
    type Connection;

    /// Waits for the next connection.
    fn next_connection(&self) -> impl Future<Output = io::Result<Self::Connection>> + Send;
}

impl Listener for TcpListener {
    type Connection = (TcpStream, SocketAddr);

    async fn next_connection(&self) -> io::Result<Self::Connection> {
        let (stream, address) = self.accept().await?;
        stream.set_nodelay(true).ok();
        Ok((stream, address))
    }
}

/// How many connections a port has at once, and what becomes of further ones.
pub enum Limit<C> {
    /// Any number. The listener or the handler must bound them.
    None,
    /// Further connections wait in the system's backlog.
    Queue(u32),
    /// Further connections are closed at once.
    Close(u32),
    /// Further connections go to a function that tells them why they are closed. It must not wait for the peer.
    Refuse(u32, fn(C) -> BoxFuture<'static, ()>),
}

/// A connection's share of the limit. The connection counts as open until this is dropped.
pub struct Slot {
    _permit: OwnedSemaphorePermit,
}

/// The connections of a port. Dropping this aborts their tasks.
#[must_use]
pub struct Connections {
    tasks: JoinSet<()>,
    free_slots: Arc<Semaphore>,
    slot_count: u32,
}

/// Runs `handle` in a task for each connection, until `stopping` is cancelled. Then closes the listener, and returns the
/// connections that are still open.
pub async fn serve_until<L: Listener, F: Future<Output = ()> + Send + 'static>(
    stopping: &CancellationToken,
    listener: L,
    limit: Limit<L::Connection>,
    mut handle: impl FnMut(L::Connection, Slot) -> F,
) -> Connections {
    let slot_count = match limit {
        Limit::None => u32::MAX,
        Limit::Queue(count) | Limit::Close(count) | Limit::Refuse(count, _) => count,
    };
    let slot_count = slot_count.min(Semaphore::MAX_PERMITS.try_into().unwrap_or(u32::MAX));
    let free_slots = Arc::new(Semaphore::new(slot_count as usize));
    let mut tasks = JoinSet::new();
    loop {
        let (connection, slot) = tokio::select! {
            biased;
            () = stopping.cancelled() => return Connections { tasks, free_slots, slot_count },
            () = free_ended_tasks(&mut tasks) => continue,
            accepted = accept_within_limit(&listener, &limit, &free_slots) => accepted,
        };
        tasks.spawn(handle(connection, slot));
    }
}

/// Runs `handle` in a task for each connection, until the future is dropped.
pub async fn serve<L: Listener, F: Future<Output = ()> + Send + 'static>(
    listener: L,
    limit: Limit<L::Connection>,
    handle: impl FnMut(L::Connection, Slot) -> F,
) {
    drop(serve_until(&CancellationToken::new(), listener, limit, handle).await);
}

/// Frees the memory of each task as it ends. Never returns, so that it does not interrupt an accept.
async fn free_ended_tasks(tasks: &mut JoinSet<()>) {
    while tasks.join_next().await.is_some() {}
    std::future::pending().await
}

async fn accept_within_limit<L: Listener>(
    listener: &L,
    limit: &Limit<L::Connection>,
    free_slots: &Arc<Semaphore>,
) -> (L::Connection, Slot) {
    loop {
        let reserved = match limit {
            Limit::Queue(_) => free_slots.clone().acquire_owned().await.ok(),
            _ => None,
        };
        let connection = match listener.next_connection().await {
            Ok(connection) => connection,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection; check the limit on open files");
                sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
        };
        if let Some(permit) = reserved.or_else(|| free_slots.clone().try_acquire_owned().ok()) {
            return (connection, Slot { _permit: permit });
        }
        if let Limit::Refuse(_, refuse) = limit {
            refuse(connection).await;
        }
    }
}

impl Connections {
    /// Waits up to `grace` for every [`Slot`] to be dropped. If some are left, aborts the connections' tasks and fails
    /// with their number.
    pub async fn drain(mut self, grace: Duration) -> Result<(), usize> {
        let drained = timeout(grace, self.free_slots.acquire_many(self.slot_count)).await.is_ok();
        if drained {
            return Ok(());
        }
        let still_open = self.slot_count as usize - self.free_slots.available_permits();
        self.tasks.shutdown().await;
        Err(still_open)
    }
}

#[cfg(test)]
mod tests;
