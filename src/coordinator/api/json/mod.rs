//! The JSON of the HTTP API, shared by the routes and the command line.

mod flows;
mod tables;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::flows::{Flow, Flows, SettleFlow};
pub use self::tables::Tables;
use crate::coordinator::{AuditEntry, LockView, ProxyView, Summary, WaitView};
pub use crate::rpc::api::*;
use crate::types::{BranchId, Choice, Conflict, LockMode, LockModes, Status, Why, Xid};

/// The length of a page, unless the request gives one.
pub const DEFAULT_LIMIT: usize = 100;
/// The longest page.
pub const MAX_LIMIT: usize = 1000;

/// The request that begins a global transaction.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Begin {
    pub timeout_ms: Option<u64>,
    pub name: Option<String>,
}

/// How an operator settles what is in doubt.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Decision {
    /// Keep its writes, and delete its undo records
    Commit,
    /// Undo its writes
    Rollback,
}

/// The request that settles a global transaction.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settle {
    pub action: Decision,
    #[serde(default)]
    pub against_outcome: bool,
    #[serde(default)]
    pub reason: String,
}

/// The request that resolves a conflict.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Resolve {
    pub action: Choice,
    /// The fingerprint of the conflict that was shown.
    pub conflict: String,
    pub reason: String,
}

/// The request that abandons a global transaction or a flow.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Abandon {
    pub reason: String,
}

/// A page of the audit.
#[derive(Serialize, Deserialize)]
pub struct Audit {
    pub entries: Vec<AuditEntry>,
    pub next: Option<String>,
}

/// A global transaction.
#[derive(Serialize, Deserialize)]
pub struct Transaction {
    pub xid: Xid,
    pub status: Status,
    pub name: Option<String>,
    pub begun_at_ms: u64,
    pub timeout_ms: u64,
    pub age_ms: u64,
    pub finished: bool,
    pub reason: Option<String>,
    pub problem: Option<String>,
    pub branch_count: usize,
    pub branches: Vec<Branch>,
    /// The conflict, for an operator who asks for one blocked transaction.
    #[serde(flatten)]
    pub inspection: Option<Inspection>,
}

/// The conflict of a blocked transaction, or why it could not be read. One of the two is null.
#[derive(Serialize, Deserialize)]
pub struct Inspection {
    /// Required, so that a transaction without the field reads back as having no inspection.
    #[serde(deserialize_with = "Option::deserialize")]
    pub conflict: Option<Conflict>,
    pub conflict_error: Option<String>,
}

/// A branch of a global transaction.
#[derive(Serialize, Deserialize)]
pub struct Branch {
    pub branch_id: BranchId,
    pub database: String,
    /// `at` or `xa`.
    pub mode: String,
    pub why: Why,
    pub tables: Vec<Arc<str>>,
    pub registered_at_ms: u64,
    pub finished: bool,
}

impl From<Summary> for Transaction {
    fn from(summary: Summary) -> Self {
        let status = summary.status();
        let reason = summary.reason().map(String::from);
        let problem = summary.problem().map(String::from);
        let branches = summary.branches.into_iter().map(|branch| Branch {
            branch_id: branch.id,
            database: branch.database.to_string(),
            mode: if branch.is_xa { "xa" } else { "at" }.into(),
            why: branch.why,
            tables: branch.tables,
            registered_at_ms: branch.registered_ms,
            finished: branch.finished,
        });
        Self {
            xid: summary.xid,
            status,
            name: summary.name,
            begun_at_ms: summary.begun_ms,
            timeout_ms: summary.timeout_ms,
            age_ms: summary.age_ms,
            finished: summary.finished,
            reason,
            problem,
            branch_count: summary.branch_count,
            branches: branches.collect(),
            inspection: None,
        }
    }
}

/// A page of global transactions.
#[derive(Serialize, Deserialize)]
pub struct Transactions {
    pub transactions: Vec<Transaction>,
    pub next: Option<String>,
}

/// A page of global locks.
#[derive(Serialize, Deserialize)]
pub struct Locks {
    pub locks: Vec<LockView>,
    pub next: Option<String>,
}

/// The waits for global locks.
#[derive(Serialize)]
pub struct Waits {
    pub waits: Vec<WaitView>,
}

/// The linked proxies.
#[derive(Serialize)]
pub struct Proxies {
    pub proxies: Vec<ProxyView>,
}

/// A lock mode to set, or the removal of a table's own.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum ModeChoice {
    /// Global transactions take no locks
    Off,
    /// Global transactions lock the rows that they write, and wait for each other
    On,
    /// Plain writes through a proxy wait for locked rows too
    Strict,
    /// The table has no mode of its own any more
    Default,
}

impl From<ModeChoice> for Option<LockMode> {
    fn from(choice: ModeChoice) -> Self {
        match choice {
            ModeChoice::Off => Some(LockMode::Off),
            ModeChoice::On => Some(LockMode::On),
            ModeChoice::Strict => Some(LockMode::Strict),
            ModeChoice::Default => None,
        }
    }
}

/// The request that sets the lock mode, of one table or as the default.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetMode {
    pub mode: ModeChoice,
    pub table: Option<String>,
}

/// The default lock mode, and the tables that have their own.
#[derive(Serialize, Deserialize)]
pub struct Modes {
    pub mode: LockMode,
    pub tables: BTreeMap<String, LockMode>,
    /// Connected proxies that have not applied these modes yet.
    pub lagging: Vec<String>,
}

impl From<(LockModes, Vec<String>)> for Modes {
    fn from((modes, lagging): (LockModes, Vec<String>)) -> Self {
        Self { mode: modes.default, tables: modes.tables, lagging }
    }
}
