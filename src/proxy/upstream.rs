//! The way to the database, for clients' connections.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::net::{TcpStream, UnixStream};
use tracing::warn;

use super::leg::{Socket, Transport};
use super::tls::{self, Connector};
use crate::backend::{Backend, SslMode};
use crate::wire::Capabilities;
use crate::wire::handshake::Greeting;

pub struct Upstream {
    backend: Backend,
    tls: Option<Connector>,
    /// The database offers only kinds of TLS that the proxy lacks.
    incompatible: AtomicBool,
}

impl Upstream {
    pub fn new(backend: Backend) -> anyhow::Result<Self> {
        Ok(Self { tls: Connector::new(&backend)?, backend, incompatible: AtomicBool::new(false) })
    }

    pub(super) fn address(&self) -> String {
        self.backend.address()
    }

    /// Tells whether the URL's `ssl-mode` demands TLS of every connection.
    pub(super) fn requires_tls(&self) -> bool {
        !matches!(self.backend.ssl_mode(), SslMode::Automatic | SslMode::Disabled)
    }

    /// Returns the TLS to use toward the database for a client that came by `client`, if any.
    ///
    /// Without an `ssl-mode` this mirrors the client. The database then judges `REQUIRE SSL` as it would without the
    /// proxy, and passwords need no translation.
    pub(super) fn tls(&self, client: Transport, greeting: &Greeting) -> Option<&Connector> {
        let usable = greeting.capabilities.has(Capabilities::SSL) && !self.incompatible.load(Ordering::Relaxed);
        self.tls.as_ref().filter(|_| self.requires_tls() || (client == Transport::Tls && usable))
    }

    /// Stops mirroring TLS if `error` shows that it cannot work with this database.
    pub(super) fn note_tls_failure(&self, error: &io::Error) {
        if !self.requires_tls() && tls::is_incompatible(error) && !self.incompatible.swap(true, Ordering::Relaxed) {
            warn!(%error, "the database's TLS is incompatible; connections to it are unencrypted from now on");
        }
    }

    pub(super) async fn dial(&self) -> io::Result<Socket> {
        match self.backend.socket() {
            Some(path) => Ok(UnixStream::connect(path).await?.into()),
            None => TcpStream::connect((self.backend.host(), self.backend.port())).await?.try_into(),
        }
    }
}
