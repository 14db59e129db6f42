//! What a proxy and a coordinator say to each other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Revision;
use crate::types::{
    Acquire, BranchId, BranchRef, Choice, CoordinatorId, DatabaseId, Gid, Inspected, Lock, LockKey, LockModes,
    LogPosition, Orphan, Outwait, Owner, Refusal, Register, RepairRequest, RollbackOutcome, Standing, Status,
    TableMatches, TableSettings, Xid,
};

impl RollbackOutcome {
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
    Adopt(Orphan),
    /// Stores locks that came with no branch, as `Register` does a branch's.
    StoreLocks(Xid, Vec<Lock>),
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

/// What the coordinator says to a request that it grants.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Begun(Xid),
    Status(Status),
    Busy(Vec<LockKey>),
    Unclaimed(Vec<(Xid, BranchId)>),
    Yes(bool),
}

/// The coordinator's answer to a request.
pub type Answer = Result<Reply, Refusal>;

/// A frame from a proxy. `Hello` comes first, once the proxy has accepted the coordinator's `Welcome`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ToCoordinator {
    Hello { database: DatabaseId, name: String, standing: Standing, heard: LogPosition },
    Call { id: u64, request: Arc<Request> },
    Cancel { id: u64 },
    Release { guard: u64 },
    Stalled(Owner),
    ModesApplied { version: u64 },
    BranchRolledBack { work: u64, undone: RollbackOutcome },
    BranchesCommitted { work: u64, done: Vec<bool> },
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
            | Self::BranchRolledBack { .. }
            | Self::BranchesCommitted { .. }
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
    RollBackBranch { work: u64, branch: BranchRef },
    CommitBranches { work: u64, branches: Vec<BranchRef> },
    Interrupt { connection_id: u32 },
    LogPosition(LogPosition),
    Repair { work: u64, request: RepairRequest },
    Inspect { id: u64, request: RepairRequest, audit: Option<Choice> },
    // Since `Revision::SECOND`.
    Tables { version: u64, tables: TableSettings },
}
