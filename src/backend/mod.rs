//! The proxy's own connections to its database.
//!
//! Side reads, metadata and phase two each have their own pool, so none can starve another.

pub mod catalog;
mod dial;
mod error;
mod identity;
mod install;
mod instance;
mod pool;
mod route;
mod rows;
#[cfg(all(test, feature = "server-tests"))]
pub mod testing;
#[cfg(all(test, feature = "server-tests"))]
mod tests;
mod url;
mod xa;

use std::sync::{Arc, Mutex};

pub use self::url::{Backend, SslMode};
pub use error::Error;
pub use identity::Identity;
pub use install::{SCHEMA_SQL, check_binlog, inspect};
pub use instance::Instance;
pub use pool::{Lease, Pool};
pub use route::{Route, ServerId};
pub use rows::{Fields, Rows, string};

use crate::types::DatabaseId;

const WRITERS: usize = 16;

/// Sets a connection up to read committed data, and to write nothing.
pub const READ_COMMITTED: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY";
/// `READ COMMITTED` takes no gap locks, and without foreign key checks nothing cascades.
const WRITE: &str = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE; SET foreign_key_checks=0";

/// An initialised schema, and the server that it is on.
pub struct Database {
    id: DatabaseId,
    schema: String,
    route: Route,
    lower_case_table_names: u8,
    undo_log: install::UndoLog,
    instance: Mutex<Arc<Instance>>,
    /// Held by the one caller that is finding out where the address leads.
    probing: Arc<tokio::sync::Mutex<()>>,
    writers: Pool,
    /// Writers wait for a log position, so it cannot wait for one of them.
    position_writer: Pool,
}

impl Database {
    /// Connects, installs rowback's tables if they are missing, and checks them.
    pub async fn open(backend: Backend) -> Result<Arc<Self>, Error> {
        let route = Route::new(backend);
        let writers = Pool::new(&route, WRITERS, WRITE);
        let mut lease = writers.get().await?;
        let facts = "SELECT DATABASE(), @@lower_case_table_names";
        let facts = lease.rows(facts).await?.pop().ok_or(Error::Unexpected)?;
        let schema = facts.text(0);
        let lower_case_table_names = facts.parsed(1).ok_or(Error::Unexpected)?;
        check_binlog(&mut lease).await?;
        let identity = install::ensure(&mut lease, route.backend()).await?;
        identity.check_home(&schema, lower_case_table_names)?;
        let undo_log = inspect(&mut lease, route.backend()).await?;
        install::offer_flow_tables(&mut lease).await?;
        let instance = Instance::new(&route, lease.server().clone(), lower_case_table_names);
        drop(lease);
        instance.catalog().refresh().await?;
        Ok(Arc::new(Self {
            id: identity.database,
            instance: Mutex::new(instance),
            probing: Default::default(),
            schema,
            lower_case_table_names,
            undo_log,
            writers,
            position_writer: Pool::new(&route, 1, WRITE),
            route,
        }))
    }

    /// Gives a schema a new identity, which the next coordinator may claim. Undo records are never deleted.
    pub async fn release(backend: Backend, despite_records: bool) -> Result<(), Error> {
        let route = Route::new(backend);
        let pool = Pool::new(&route, 1, WRITE);
        let mut lease = pool.get().await?;
        install::ensure(&mut lease, route.backend()).await?;
        identity::release(&mut lease, despite_records).await
    }

    /// Returns a pool of one read-only connection, for a command that must not install anything.
    pub fn reader(backend: Backend) -> Pool {
        Pool::new(&Route::new(backend), 1, READ_COMMITTED)
    }

    /// Returns the schema's identity.
    pub fn id(&self) -> DatabaseId {
        self.id
    }

    /// Returns the schema's name, as the server spells it.
    pub fn schema(&self) -> &str {
        &self.schema
    }

    /// Returns the server's `lower_case_table_names`.
    pub fn lower_case_table_names(&self) -> u8 {
        self.lower_case_table_names
    }

    /// Returns whether `undo_log` has an auto-increment column. If so, inserting an undo record changes the session's
    /// `LAST_INSERT_ID()`.
    pub fn undo_log_has_auto_increment(&self) -> bool {
        self.undo_log.auto_increment
    }

    /// Returns the name of `undo_log`'s unique index on `(xid, branch_id)`.
    pub fn undo_log_index(&self) -> &str {
        &self.undo_log.index
    }

    /// Returns a connection for phase two, in the proxy's own schema, under `READ COMMITTED` and with no foreign key
    /// checks.
    pub async fn writer(&self) -> Result<Lease<'_>, Error> {
        self.writers.get().await
    }
}
