//! What all of a proxy's sessions share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;

use super::contention::Contention;
use super::error::{Error, Result};
use super::metadata_check::Fingerprints;
use super::transaction::Transaction;
use crate::backend::Database;
use crate::backend::catalog::Catalog;
use crate::plan::{Limits, TablePolicy, TableRules, WritingPrograms};
use crate::proxy::budget::Budget;
use crate::proxy::metrics::Metrics;
use crate::proxy::tables::LiveRules;
use crate::rpc::Client;
use crate::sql::Server;
use crate::types::{TablePatterns, lock};

/// How long a statement waits for a proxy's first link, before which the table settings are unknown.
const FIRST_LINK_WAIT: Duration = Duration::from_secs(2);

/// How local transactions under an xid become branches.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// Commit each local transaction at once, with an undo record; refuse what images cannot undo
    At,
    /// Prepare each local transaction as an XA branch, which keeps its row locks until the decision
    Xa,
    /// As at where every write is captured, and as xa where one is not
    Auto,
}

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
    /// How much memory large writes and open branches share; one at a time may go beyond it
    #[arg(long, value_name = "N", default_value_t = 128 << 20)]
    write_budget_bytes: u64,
    /// How long a statement waits for that memory before it fails with error 1205
    #[arg(long, value_name = "MS", default_value_t = 30_000, value_parser = clap::value_parser!(u64).range(..=3_600_000))]
    write_budget_wait_ms: u64,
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

/// A proxy's database, its link to the coordinator, its settings and its caches.
pub struct Context {
    pub(in crate::proxy) database: Arc<Database>,
    pub(in crate::proxy) link: Client,
    pub(in crate::proxy) tables: LiveRules,
    pub(in crate::proxy) metrics: Metrics,
    pub(in crate::proxy) budget: Arc<Budget>,
    /// A client has written a message, and may be about to commit it.
    pub(in crate::proxy) outbox_written: Notify,
    pub(super) settings: Settings,
    pub(super) contention: Contention,
    pub(super) fingerprints: Fingerprints,
    /// The verdict on the stored programs, and the catalog's epoch that it is for.
    programs: Mutex<Option<(u64, Arc<WritingPrograms>)>>,
    /// The connections that are waiting for a global lock, by id.
    waiting: Arc<Waiting>,
}

type Waiting = Mutex<HashMap<u32, Arc<Notify>>>;

impl Context {
    pub fn new(database: Arc<Database>, link: Client, settings: Settings, tables: LiveRules) -> Self {
        let waiting = Arc::<Waiting>::default();
        let listed = waiting.clone();
        link.on_interrupt(move |connection_id| wake(&listed, connection_id));
        Self {
            database,
            link,
            tables,
            metrics: Metrics::new(),
            budget: Budget::new(settings.write_budget_bytes, Duration::from_millis(settings.write_budget_wait_ms)),
            outbox_written: Notify::new(),
            settings,
            contention: Contention::default(),
            fingerprints: Fingerprints::default(),
            programs: Mutex::default(),
            waiting,
        }
    }

    /// Whether a write without an xid needs more than a glance.
    pub(super) fn watches_plain_writes(&self) -> bool {
        self.tables.require_any_xid() || self.link.lock_modes().any_strict()
    }

    /// Returns what one branch may hold.
    pub(super) fn limits(&self) -> Limits {
        let Settings { max_branch_rows, max_branch_bytes, max_nesting, .. } = self.settings;
        Limits { rows: max_branch_rows as usize, bytes: max_branch_bytes as usize, nesting: max_nesting.into() }
    }

    /// Looks for DDL, and returns which of the server's stored functions and views may write.
    pub(super) async fn stored_programs(&self, catalog: &Arc<Catalog>, server: Server) -> Result<Arc<WritingPrograms>> {
        let epoch = catalog.refresh().await?;
        let programs = catalog.programs().await?;
        let mut known = lock(&self.programs);
        known.take_if(|(known_epoch, _)| *known_epoch != epoch);
        Ok(known.get_or_insert_with(|| (epoch, Arc::new(WritingPrograms::new(&programs, server)))).1.clone())
    }

    /// Returns the table settings for a write or locking read: those that its transaction has fixed, or else today's.
    pub(super) async fn table_policy(&self, transaction: &Transaction) -> Result<TablePolicy> {
        let mode = self.settings.mode;
        let will_prepare = transaction.will_prepare(mode);
        if let Some(fixed) = transaction.branch().and_then(|branch| branch.policy()) {
            return Ok(TablePolicy { will_prepare, ..fixed.clone() });
        }
        if !self.tables.are_known() {
            self.link.connected(FIRST_LINK_WAIT).await.map_err(Error::Coordinator)?;
        }
        Ok(TablePolicy {
            rules: self.tables.current(),
            captures_with_triggers: mode == Mode::At,
            prepares_captured_writes: mode == Mode::Xa,
            will_prepare,
            undo_off: Default::default(),
        })
    }

    /// Resolves when someone interrupts this connection through any proxy of this database.
    pub(super) async fn interrupted(&self, connection_id: u32) {
        struct Listed<'a>(&'a Context, u32);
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
