//! Accepting clients, and letting them go when the proxy stops.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::error::{Error, Side};
use super::leg::{Leg, Socket};
use super::upstream::Upstream;
use super::{commands, password, session, tls};
use crate::net::accept::{self, Limit};
use crate::wire::{ErrPacket, error_code};

#[derive(clap::Args)]
pub struct Limits {
    /// Clients past this many get error 1040
    #[arg(long, value_name = "COUNT", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// The largest command, and the most long data, that the proxy holds for one client
    #[arg(long, value_name = "BYTES", default_value_t = 1 << 30, value_parser = clap::value_parser!(u32).range(1024..))]
    max_packet_bytes: u32,
    /// How long each stage of a login may take
    #[arg(long, value_name = "MS", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    handshake_timeout_ms: u32,
    /// How long open local transactions may go on after SIGTERM
    #[arg(long, value_name = "MS", default_value_t = 20_000)]
    shutdown_grace_ms: u32,
}

impl Limits {
    pub(super) fn max_packet_bytes(&self) -> usize {
        self.max_packet_bytes as usize
    }

    pub(super) fn handshake_timeout(&self) -> Duration {
        Duration::from_millis(self.handshake_timeout_ms.into())
    }
}

/// What it takes to let a client in.
pub struct Proxy {
    pub upstream: Upstream,
    pub tls: Option<tls::Acceptor>,
    pub keys: password::Keys,
    pub limits: Limits,
}

/// The socket on which clients connect.
pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// Listens on `address`. One with a `/` in it is the path of a Unix socket.
    pub async fn bind(address: &str) -> anyhow::Result<Self> {
        let bound = if address.contains('/') {
            Self::bind_unix(Path::new(address)).await
        } else {
            TcpListener::bind(address).await.map(Self::Tcp)
        };
        bound.with_context(|| format!("cannot listen on {address} (give --listen a free HOST:PORT or socket path)"))
    }

    async fn bind_unix(path: &Path) -> std::io::Result<Self> {
        // A proxy that was killed leaves its socket behind.
        let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
        if is_socket
            && UnixStream::connect(path).await.is_err_and(|e| e.kind() == std::io::ErrorKind::ConnectionRefused)
        {
            std::fs::remove_file(path)?;
        }
        Ok(Self::Unix(UnixListener::bind(path)?, path.into()))
    }

    /// Returns the address that is listened on, with the port that the system chose.
    pub fn address(&self) -> std::io::Result<String> {
        Ok(match self {
            Self::Tcp(listener) => listener.local_addr()?.to_string(),
            Self::Unix(_, path) => path.display().to_string(),
        })
    }

    /// Serves clients until `stopping` is cancelled, and then until they have finished or the grace period is over.
    pub async fn serve(self, proxy: Proxy, context: Arc<session::Context>, stopping: CancellationToken) {
        let proxy = Arc::new(proxy);
        let limit = Limit::Refuse(proxy.limits.max_connections, |client| Box::pin(refuse(client)));
        let clients = accept::serve_until(&stopping, self, limit, |client, slot| {
            let proxy = Arc::clone(&proxy);
            let context = Arc::clone(&context);
            // A token of its own, so that busy clients do not contend for one lock.
            let stopping = stopping.child_token();
            async move {
                report(commands::serve(&proxy, context, client, stopping).await);
                drop(slot);
            }
        })
        .await;
        let grace = Duration::from_millis(proxy.limits.shutdown_grace_ms.into());
        if let Err(clients) = clients.drain(grace).await {
            warn!(clients, "the grace period is over; open local transactions are rolled back");
        }
    }
}

impl accept::Listener for Listener {
    type Connection = Socket;

    async fn next_connection(&self) -> std::io::Result<Socket> {
        match self {
            Self::Tcp(listener) => listener.accept().await?.0.try_into(),
            Self::Unix(listener, _) => Ok(listener.accept().await?.0.into()),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            // One that stays is removed at the next start.
            std::fs::remove_file(path).ok();
        }
    }
}

fn report(outcome: super::Result<()>) {
    match outcome {
        Ok(()) => {}
        Err(error @ (Error::HungUp(_) | Error::Io(Side::Client, _))) => debug!(%error, "a connection ended"),
        Err(error) => warn!(%error, "closed a connection"),
    }
}

/// Tells a client that there are too many. A new socket's buffer is empty, so this does not wait for the client.
async fn refuse(client: Socket) {
    let message = "rowback: Too many connections; raise the proxy's --max-connections";
    let error = ErrPacket::new(error_code::CON_COUNT_ERROR, b"08004", message);
    Leg::new(client, Side::Client).send(&error.encode_as_greeting()).await.ok();
}
