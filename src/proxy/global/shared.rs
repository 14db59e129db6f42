//! What all of a proxy's connections share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use super::Mode;
use super::contention::Contention;
use super::state::State;
use crate::backend::catalog::Catalog;
use crate::backend::{self, Database, Instance};
use crate::plan::{Limits, TableRules, WritingPrograms};
use crate::proxy::metrics::Metrics;
use crate::proxy::tables::LiveRules;
use crate::rpc::Client;
use crate::schema::{Programs, Table};
use crate::sql::Server;
use crate::types::{TableName, TablePatterns, lock};

/// A table's definition prints differently under some settings, but not under many.
const MAX_PRINTS_PER_TABLE: usize = 16;
const MAX_PRINTED_TABLES: usize = 10_000;

#[derive(clap::Args)]
#[group(id = "global")]
pub struct Settings {
    /// How local transactions under an xid become branches
    #[arg(long, value_name = "MODE", default_value = "at", ignore_case = true)]
    pub mode: Mode,
    /// How long a statement waits for global locks before it fails with error 1205
    #[arg(long, value_name = "MS", default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(..=3_600_000))]
    pub(super) lock_wait_ms: u64,
    /// How many rows one local transaction may change under an xid
    #[arg(long, value_name = "N", default_value_t = 250_000, value_parser = clap::value_parser!(u32).range(1..))]
    max_branch_rows: u32,
    /// How many bytes of images one local transaction may hold
    #[arg(long, value_name = "N", default_value_t = 256 << 20, value_parser = clap::value_parser!(u32).range(1..))]
    max_branch_bytes: u32,
    /// How deep parentheses and foreign-key cascades may go under an xid
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u8).range(1..=128))]
    max_nesting: u8,
    /// Capture writes to these tables although they have triggers, whose own writes are then not undone
    #[arg(long, value_name = "SCHEMA.TABLE")]
    pub allow_triggers: Vec<TablePatterns>,
    /// Refuse writes without an xid to these tables; SCHEMA.* names all of a schema's
    #[arg(long, value_name = "SCHEMA.TABLE")]
    require_xid: Vec<TablePatterns>,
}

impl Settings {
    /// Returns what the flags say of tables.
    pub fn table_rules(&self) -> TableRules {
        TableRules::from_flags(&self.allow_triggers, &self.require_xid)
    }
}

pub struct Shared {
    pub(in crate::proxy) database: Arc<Database>,
    pub(in crate::proxy) link: Client,
    pub(in crate::proxy) tables: LiveRules,
    pub(in crate::proxy) metrics: Metrics,
    /// A client has written a message, and may be about to commit it.
    pub(in crate::proxy) outbox_written: Notify,
    pub(super) settings: Settings,
    pub(super) contention: Contention,
    reach: Mutex<Option<(Arc<Programs>, Arc<WritingPrograms>)>>,
    /// The hashes of `SHOW CREATE TABLE` results that are known to mean a shape.
    prints: Mutex<HashMap<TableName, Prints>>,
    /// The connections that are waiting for a global lock, by id.
    waiting: Arc<Waiting>,
}

type Prints = (Arc<Table>, Vec<blake3::Hash>);
type Waiting = Mutex<HashMap<u32, Arc<Notify>>>;

impl Shared {
    pub fn new(database: Arc<Database>, link: Client, settings: Settings, tables: LiveRules) -> Self {
        let (contention, reach, prints, waiting) = Default::default();
        let listed = Arc::<Waiting>::clone(&waiting);
        link.on_interrupt(move |connection_id| wake(&listed, connection_id));
        Self {
            database,
            link,
            tables,
            metrics: Metrics::new(),
            outbox_written: Notify::new(),
            settings,
            contention,
            reach,
            prints,
            waiting,
        }
    }

    /// Whether a write without an xid needs more than a glance.
    pub(super) fn watches_plain_writes(&self) -> bool {
        self.tables.require_any_xid() || self.link.lock_modes().any_strict()
    }

    pub(super) fn limits(&self) -> Limits {
        let Settings { max_branch_rows, max_branch_bytes, max_nesting, .. } = self.settings;
        Limits { rows: max_branch_rows as usize, bytes: max_branch_bytes as usize, nesting: max_nesting.into() }
    }

    /// The server that a session is on. Fails if the database's address has left that server.
    pub(super) async fn instance(&self, state: &State) -> Result<Arc<Instance>, backend::Error> {
        self.database.instance_of(&state.server).await
    }

    pub(super) async fn reach(
        &self,
        catalog: &Catalog,
        server: Server,
    ) -> Result<Arc<WritingPrograms>, backend::Error> {
        let programs = catalog.programs().await?;
        let mut known = lock(&self.reach);
        known.take_if(|(from, _)| !Arc::ptr_eq(from, &programs));
        Ok(known.get_or_insert_with(|| (programs.clone(), Arc::new(WritingPrograms::new(&programs, server)))).1.clone())
    }

    pub(super) fn is_print_of(&self, table: &Arc<Table>, print: blake3::Hash) -> bool {
        lock(&self.prints).get_mut(&table.name).is_some_and(|(known, prints)| {
            let same = Arc::ptr_eq(known, table) || known == table;
            if same {
                known.clone_from(table);
            }
            same && prints.contains(&print)
        })
    }

    pub(super) fn add_print(&self, table: &Arc<Table>, print: blake3::Hash) {
        let mut tables = lock(&self.prints);
        if tables.len() >= MAX_PRINTED_TABLES {
            tables.clear();
        }
        let (known, prints) = tables.entry(table.name.clone()).or_insert_with(|| (table.clone(), Vec::new()));
        if known != table || prints.len() >= MAX_PRINTS_PER_TABLE {
            (*known, *prints) = (table.clone(), Vec::new());
        }
        prints.push(print);
    }

    /// Resolves when someone interrupts this connection through any proxy of this database.
    pub(super) async fn interrupted(&self, connection_id: u32) {
        struct Listed<'a>(&'a Shared, u32);
        impl Drop for Listed<'_> {
            fn drop(&mut self) {
                lock(&self.0.waiting).remove(&self.1);
            }
        }
        let signal = lock(&self.waiting).entry(connection_id).or_default().clone();
        let _listed = Listed(self, connection_id);
        signal.notified().await;
    }

    /// Follows a `KILL` that the database has accepted, and so has checked the right to.
    pub(super) fn interrupt(&self, connection_id: u32) {
        wake(&self.waiting, connection_id);
        self.link.interrupt(connection_id);
    }
}

fn wake(waiting: &Waiting, connection_id: u32) {
    if let Some(signal) = lock(waiting).get(&connection_id) {
        signal.notify_one();
    }
}
