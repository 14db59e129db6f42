//! What a proxy and a coordinator say to each other.

mod repair;
mod tables;
mod xa;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::repair::*;
pub use self::tables::*;
pub use self::xa::*;
use super::Revision;
use crate::catalog::same_name;
use crate::ids::{BranchId, CoordinatorId, DatabaseId, Gid, LockKey, Xid};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Active,
    Committed,
    RollingBack,
    RolledBack,
    Blocked,
    Unknown,
}

impl Status {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Committed => "committed",
            Self::RollingBack => "rolling_back",
            Self::RolledBack => "rolled_back",
            Self::Blocked => "blocked",
            Self::Unknown => "unknown",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LockMode {
    Off,
    #[default]
    On,
    Strict,
}

impl fmt::Display for LockMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Off => "off",
            Self::On => "on",
            Self::Strict => "strict",
        })
    }
}

/// The operator's toggle.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockModes {
    pub default: LockMode,
    /// Exceptions, by `schema.table`.
    pub tables: BTreeMap<String, LockMode>,
}

impl LockModes {
    /// Returns the mode of `schema.table`. A guard must not fail open, so `strict` holds in any letter case.
    pub fn of(&self, table: &str) -> LockMode {
        let respelled = || {
            let mut strict = self.tables.iter().filter(|(_, mode)| **mode == LockMode::Strict);
            strict.any(|(name, _)| same_name(name, table)).then_some(LockMode::Strict)
        };
        self.tables.get(table).copied().or_else(respelled).unwrap_or(self.default)
    }

    /// Whether a plain write to some table may have to wait.
    pub fn any_strict(&self) -> bool {
        self.default == LockMode::Strict || self.tables.values().any(|&mode| mode == LockMode::Strict)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub key: LockKey,
    pub shared: bool,
    /// `schema.table`, for people.
    pub table: Arc<str>,
    /// The key as people would write it, such as `id=7`; at most `Lock::MAX_LABEL_BYTES`.
    pub label: Box<str>,
}

impl Lock {
    pub const MAX_LABEL_BYTES: usize = 80;
}

/// Who takes global locks.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Owner {
    /// Keeps them until it is committed or fully rolled back.
    Transaction(Xid),
    /// One plain write in `strict` mode, by a random number. Keeps them until it releases them or its link ends.
    Guard(u64),
}

/// What a waiter holds in the database, which decides when it must give way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holding {
    /// No row lock. It never gives way.
    Nothing,
    /// Row locks, but not on the rows that it asks for. It gives way to a holder that is stuck in the database.
    OtherRows,
    /// The very rows that it asks for. It queues first, and also gives way at once when a holder starts to roll back
    /// or asks again for the lock.
    TheseRows,
}

/// A request for global locks. They are granted one by one, and those granted stay granted if a later one fails.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acquire {
    pub owner: Owner,
    /// May be empty, which only checks that the transaction is active.
    pub locks: Vec<Lock>,
    pub holding: Holding,
    /// Zero fails at once with `Refusal::LockTimeout`, and never counts as a deadlock.
    pub wait_ms: u64,
}

/// Where a branch's undo record is in `undo_log`, and how to know it from a damaged or forged one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordRef {
    pub branch: BranchId,
    pub parts: u32,
    pub digest: [u8; 16],
}

/// A branch whose local `COMMIT` or `XA PREPARE` is sent once this is durable. Its undo record is inserted already.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Register {
    pub xid: Xid,
    pub record: RecordRef,
    /// The `schema.table` names that it wrote.
    pub tables: Vec<Arc<str>>,
    /// Every lock of the branch. Those that the transaction lacks are taken without waiting, or it must give way.
    pub locks: Vec<Lock>,
    pub why: Why,
}

/// Why a coordinator said no, or could not be asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the xid is unknown: it was not begun at this coordinator, or ended too long ago; begin a new one")]
    Unknown,
    #[error("the global transaction is already committed; begin a new one")]
    Committed,
    #[error("the global transaction is rolled back ({reason}); begin a new one")]
    RolledBack { reason: String },
    #[error("the rollback is blocked: {reason}")]
    Blocked { reason: String },
    /// `holder` names the transaction without giving away its whole xid.
    #[error("waited too long for a global lock on {table}, held by {holder}; try again")]
    LockTimeout { table: Arc<str>, holder: String },
    #[error("gave way to {holder}, which needs rows of {table} that this local transaction had locked; try again")]
    GaveWay { table: Arc<str>, holder: String },
    #[error("deadlock among global locks on {table}; this global transaction is rolled back, so start it again")]
    Deadlock { table: Arc<str> },
    /// A value out of range.
    #[error("{reason}")]
    Invalid { reason: String },
    /// The request was not sent, or met a full queue. The same request may succeed later.
    #[error("the coordinator is unreachable or busy ({reason}); nothing was done")]
    Unreachable { reason: String },
    /// The request was sent and no answer came.
    #[error("the outcome could not be learned ({reason}); ask again")]
    NoAnswer { reason: String },
    #[error(
        "it would wait for a row of {table} that a prepared XA branch of this same global transaction holds until the \
         decision; write the row in one local transaction"
    )]
    OwnBranch { table: Arc<str> },
}

/// A point in the history of a coordinator's store. Proxies and databases keep the latest that they have seen, so a
/// store that does not know one has gone back in time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark {
    /// Grows each time that the store is opened.
    pub run: u64,
    /// Counts the writes of the run.
    pub job: u64,
}

/// What a proxy sees of its database.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// Tells one server from another. `None` unless it takes writes.
    pub server: Option<String>,
    pub mark: Mark,
}

/// A committed undo record that belongs to no unfinished transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stray {
    pub branch: BranchRef,
    pub tables: Vec<Arc<str>>,
}

/// Phase two of one branch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BranchRef {
    pub xid: Xid,
    pub record: RecordRef,
}

/// How an attempt to undo a branch ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Undone {
    /// The rows are restored and the record is gone. In the first revision it also stands for `NoRecord`.
    Done,
    /// Nothing was changed, and trying again will not help until someone acts. `reason` holds no row values.
    Blocked { reason: String },
    /// It is not known whether the branch was undone; try again later.
    Failed { reason: String },
    /// This server has no record of the branch, and nothing was changed.
    NoRecord { server: String },
    /// The attempt failed before its `COMMIT`, so nothing was changed; try again later.
    Unchanged { reason: String },
}

impl Undone {
    /// Returns the outcome in the words that a coordinator of `revision` knows.
    pub fn for_revision(self, revision: Revision) -> Self {
        match self {
            Self::NoRecord { .. } if revision < Revision::SECOND => Self::Done,
            Self::Unchanged { reason } if revision < Revision::SECOND => Self::Failed { reason },
            other => other,
        }
    }
}

/// A message from a database's outbox, whose local and global transactions have committed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Post {
    pub gid: Gid,
    pub url: String,
    pub payload: String,
    pub retry_limit: Option<u32>,
}

/// A question to the coordinator. Each is safe to repeat; a repeated `Begin` leaves an empty transaction to time out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    Begin {
        timeout_ms: Option<u64>,
        name: Option<String>,
    },
    Commit(Xid),
    Rollback(Xid),
    /// Resumes a rollback that is blocked or backing off.
    Retry(Xid),
    Status(Xid),
    Acquire(Acquire),
    Register(Register),
    Busy {
        owner: Owner,
        locks: Vec<Lock>,
    },
    /// Which of these undo records belong to no unfinished transaction.
    Unclaimed(Vec<(Xid, BranchId)>),
    /// Reports a record that was still there after `Unclaimed` had named it, so was not merely being deleted.
    Adopt(Stray),
    /// Stores locks that came with no branch, as `Register` does a branch's.
    Keep(Xid, Vec<Lock>),
    Outwait(Outwait),
    /// Whether the transaction has an XA branch on the proxy's server.
    HasPrepared(Xid),
    /// Is answered once the message is durable at the coordinator.
    Post(Post),
}

impl Request {
    /// The longest that the answer to `Rollback` or `Retry` waits for the rows to be restored.
    pub const ROLLBACK_WAIT_MS: u64 = 30_000;
    /// A longer `Acquire::wait_ms` is cut to this.
    pub const MAX_LOCK_WAIT_MS: u64 = 24 * 3_600_000;
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Begun(Xid),
    Status(Status),
    Busy(Vec<LockKey>),
    Unclaimed(Vec<(Xid, BranchId)>),
    Yes(bool),
}

pub type Answer = Result<Reply, Refusal>;

/// A frame from a proxy. `Hello` comes first, once the proxy has accepted the coordinator's `Welcome`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToCoordinator {
    Hello { database: DatabaseId, name: String, standing: Standing, heard: Mark },
    Call { id: u64, request: Arc<Request> },
    Cancel { id: u64 },
    Release { guard: u64 },
    Stalled(Owner),
    ModesApplied { version: u64 },
    Undone { work: u64, undone: Undone },
    Forgot { work: u64, done: Vec<bool> },
    Interrupt { connection_id: u32 },
    Server(Option<String>),
    Inspected { id: u64, inspected: Inspected },
    TablesApplied { version: u64 },
    TablesMatched(TableMatches),
    CommittedLocally { xid: Xid, branch: BranchId, server: String },
}

impl ToCoordinator {
    /// Returns the first revision that has this message.
    pub fn since(&self) -> Revision {
        match self {
            Self::Hello { .. }
            | Self::Call { .. }
            | Self::Cancel { .. }
            | Self::Release { .. }
            | Self::Stalled(_)
            | Self::ModesApplied { .. }
            | Self::Undone { .. }
            | Self::Forgot { .. }
            | Self::Interrupt { .. }
            | Self::Server(_)
            | Self::Inspected { .. } => Revision::FIRST,
            Self::TablesApplied { .. } | Self::TablesMatched(_) | Self::CommittedLocally { .. } => Revision::SECOND,
        }
    }
}

/// A frame from a coordinator. `Welcome` comes first, and the proxy's `Hello` is answered by `Tables` and `Modes`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToProxy {
    Welcome { coordinator: CoordinatorId },
    Modes { version: u64, modes: LockModes },
    Answer { id: u64, answer: Answer },
    Undo { work: u64, branch: BranchRef },
    Forget { work: u64, branches: Vec<BranchRef> },
    Interrupt { connection_id: u32 },
    Mark(Mark),
    Repair { work: u64, case: Case },
    Inspect { id: u64, case: Case, audit: Option<Choice> },
    // Since `Revision::SECOND`.
    Tables { version: u64, tables: TableSettings },
}
