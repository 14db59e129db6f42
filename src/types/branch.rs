//! Branches, their undo records, and the outcomes of phase two.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BranchId, Lock, Why, Xid};

/// Where a branch's undo record is in `undo_log`, and how to know it from a damaged or forged one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordRef {
    pub branch: BranchId,
    pub parts: u32,
    pub digest: [u8; 16],
}

/// A request to register a branch. Its undo record is inserted already, and its local `COMMIT` or `XA PREPARE` is sent
/// once the registration is durable.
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

/// A point in the history of a coordinator's store. Proxies and databases remember the latest that they have seen, so a
/// store that does not know one has gone back in time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogPosition {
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
    pub position: LogPosition,
}

/// A committed undo record that belongs to no unfinished transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Orphan {
    pub branch: BranchRef,
    pub tables: Vec<Arc<str>>,
}

/// Names one branch and its undo record, for phase two.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BranchRef {
    pub xid: Xid,
    pub record: RecordRef,
}

/// How an attempt to undo a branch ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RollbackOutcome {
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
