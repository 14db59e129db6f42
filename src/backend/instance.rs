//! One database server, and all that the proxy reads from it on a client's behalf.
//!
//! Metadata and side reads are true only of the server that gave them. An instance's connections reach no other, so
//! whoever holds the instance of the server that takes a write cannot be misled by a switchover.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::{Database, Error, Pool, READ_COMMITTED, Route, Rows, ServerId};
use crate::backend::catalog::Catalog;
use crate::types::{Visibility, lock};

const READERS_PER_POOL: usize = 4;
const READ_UNCOMMITTED: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED, READ ONLY";
/// How long a caller waits to learn where the address leads, behind all others who ask.
const PROBE_WAIT: Duration = Duration::from_secs(10);
/// How long a new connection counts as proof of where the address leads.
const ROUTE_FRESH_FOR: Duration = Duration::from_millis(100);
/// How long work that could go on without a new connection waits for one.
const CONFIRM_WAIT: Duration = Duration::from_secs(1);

/// The metadata cache and the read-only connections of one server.
pub struct Instance {
    server: ServerId,
    catalog: Arc<Catalog>,
    pub(super) committed: Pool,
    uncommitted: Pool,
}

impl Instance {
    /// Makes an instance whose connections reach `server` or fail.
    pub(super) fn new(route: &Route, server: ServerId, lower_case_table_names: u8) -> Arc<Self> {
        let route = route.pinned_to(server.clone());
        Arc::new(Self {
            server,
            catalog: Catalog::new(&route, lower_case_table_names),
            committed: Pool::new(&route, READERS_PER_POOL, READ_COMMITTED),
            uncommitted: Pool::new(&route, READERS_PER_POOL, READ_UNCOMMITTED),
        })
    }

    /// Returns the server's metadata cache.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Runs one `SELECT` outside any transaction: read-only, in UTF-8 and UTC, with a permissive `sql_mode`.
    /// It runs with the proxy's privileges, so `sql` must hold no text that a client chose.
    pub async fn side_read(&self, visibility: Visibility, sql: &str) -> Result<Rows, Error> {
        self.side_read_within(visibility, sql, usize::MAX).await
    }

    /// Runs a side read whose values may take up to `max_bytes`.
    pub async fn side_read_within(&self, visibility: Visibility, sql: &str, max_bytes: usize) -> Result<Rows, Error> {
        let pool = match visibility {
            Visibility::Committed => &self.committed,
            Visibility::Uncommitted => &self.uncommitted,
        };
        let mut lease = pool.get().await?;
        lease.max_answer_bytes = max_bytes;
        lease.rows(sql).await
    }
}

impl Database {
    /// Returns the instance of the server that some connection is on. Fails with [`Error::Moved`] if the address has
    /// left it.
    pub async fn instance_of(&self, server: &ServerId) -> Result<Arc<Instance>, Error> {
        let mut latest = self.latest_instance();
        if latest.server != *server {
            let late = |_| Error::Timeout { seconds: PROBE_WAIT.as_secs() };
            timeout(PROBE_WAIT, Box::pin(self.probe_for(server))).await.map_err(late)??;
            latest = self.latest_instance();
        }
        if latest.server != *server {
            return Err(Error::Moved { from: server.clone(), to: latest.server.clone() });
        }
        Ok(latest)
    }

    /// Returns the instance of the server that the address was last seen to lead to.
    pub fn latest_instance(&self) -> Arc<Instance> {
        let mut instance = lock(&self.instance);
        if let Some(server) = self.route.leads_to().filter(|server| *server != instance.server) {
            *instance = Instance::new(&self.route, server, self.lower_case_table_names);
        }
        instance.clone()
    }

    /// Runs a side read as [`Instance::side_read`] does, on whichever server the address leads to.
    pub async fn side_read(&self, visibility: Visibility, sql: &str) -> Result<Rows, Error> {
        match self.latest_instance().side_read(visibility, sql).await {
            Err(Error::Moved { .. }) => self.latest_instance().side_read(visibility, sql).await,
            outcome => outcome,
        }
    }

    /// Opens a connection to see where the address leads, unless one has just shown it.
    ///
    /// Pooled connections cannot show a switchover that leaves the old primary writable. If the server takes no new
    /// connection, as at `max_connections`, the pooled ones stay in use.
    pub async fn confirm_route(&self) {
        if self.route.was_dialled_within(ROUTE_FRESH_FOR) {
            return;
        }
        let (route, probing) = (self.route.clone(), self.probing.clone());
        // A task of its own, because a server counts logins that are broken off against the host.
        let probe = tokio::spawn(async move {
            let Ok(_turn) = timeout(CONFIRM_WAIT, probing.lock()).await else { return };
            if !route.was_dialled_within(ROUTE_FRESH_FOR) {
                let _ = Pool::new(&route, 1, READ_COMMITTED).get().await;
            }
        });
        let _ = timeout(CONFIRM_WAIT, probe).await;
    }

    /// Opens a connection to see where the address leads, unless another caller has found `server` there meanwhile.
    async fn probe_for(&self, server: &ServerId) -> Result<(), Error> {
        let _turn = self.probing.lock().await;
        if self.route.leads_to().as_ref() != Some(server) {
            Pool::new(&self.route, 1, READ_COMMITTED).get().await?;
        }
        Ok(())
    }
}
