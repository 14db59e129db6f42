//! Which server the address in `--backend` leads to.
//!
//! A switchover moves the address to a new primary, while open connections stay with the old one. So every connection
//! learns its server's identity, and the one that was opened last says where the address leads now.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::{Backend, Error};
use crate::types::lock;

/// Tells one database server from another, and stays the same when it restarts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerId(Arc<str>);

impl ServerId {
    /// Returns the variables that [`Self::new`] takes the values of. MariaDB has no id that a server makes up for
    /// itself.
    pub fn variables(mariadb: bool) -> [&'static str; 4] {
        ["@@hostname", "@@port", "@@global.server_id", if mariadb { "@@datadir" } else { "@@server_uuid" }]
    }

    /// Makes an id from the values of [`Self::variables`]. The coordinator compares this text among proxies of all
    /// releases, so its form must stay.
    pub fn new([host, port, number, unique]: [&str; 4]) -> Self {
        let hash = hex::encode(Sha256::digest(format!("{number}{unique}")));
        Self(format!("{host}:{port} ({})", &hash[..8]).into())
    }
}

impl fmt::Display for ServerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The way to the database. Its clones share what they learn of where it leads.
#[derive(Clone)]
pub struct Route {
    backend: Arc<Backend>,
    /// The server that the latest connection reached, and when.
    latest_arrival: Arc<Mutex<Option<(ServerId, Instant)>>>,
    /// The one server that a connection may reach.
    pinned_to: Option<ServerId>,
}

impl Route {
    /// Makes a route that has reached no server yet.
    pub fn new(backend: Backend) -> Self {
        Self { backend: Arc::new(backend), latest_arrival: Arc::default(), pinned_to: None }
    }

    /// Returns the same route, for connections that are of no use unless they reach `server`.
    pub fn pinned_to(&self, server: ServerId) -> Self {
        Self { pinned_to: Some(server), ..self.clone() }
    }

    /// Returns the address and the account.
    pub fn backend(&self) -> &Backend {
        &self.backend
    }

    /// Returns the server that the latest connection reached.
    pub fn leads_to(&self) -> Option<ServerId> {
        lock(&self.latest_arrival).as_ref().map(|(server, _)| server.clone())
    }

    /// Whether a connection was opened within the last `period`.
    pub(super) fn was_dialled_within(&self, period: Duration) -> bool {
        lock(&self.latest_arrival).as_ref().is_some_and(|(_, at)| at.elapsed() < period)
    }

    /// Records that a new connection has reached `server`. Fails if the route is pinned to another.
    pub(super) fn note_arrival(&self, server: &ServerId) -> Result<(), Error> {
        let former = lock(&self.latest_arrival).replace((server.clone(), Instant::now()));
        if let Some((former, _)) = former.filter(|(former, _)| former != server) {
            tracing::warn!(from = %former, to = %server, "the database's address leads to another server now");
        }
        match &self.pinned_to {
            Some(wanted) if wanted != server => Err(Error::Moved { from: wanted.clone(), to: server.clone() }),
            _ => Ok(()),
        }
    }
}
