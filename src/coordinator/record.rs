//! What the coordinator stores, and under which keys.
//!
//! | Key | Value |
//! |---|---|
//! | `identity`, `modes`, `tables`, `periods`, `horizon`, `mark`, `history` | One each |
//! | `open/XID/` | `Head` of an unfinished transaction |
//! | `open/XID/branch/N` | Its Nth `Branch` |
//! | `open/XID/committed/ID` | The `LocalCommit` of a branch |
//! | `open/XID/locks/N` | Some of its locks |
//! | `ended/XID` | `Summary` of a finished one |
//! | `audit/ID`, `audit-rows/ID/N` | An `audit` entry, and its rows if they are many |
//! | `flow…` | See `flows::keys` |
//!
//! A value is a format version, postcard, and a checksum that also covers the key.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::audit::Filed;
use super::store::{Op, StoreError};
use crate::types::{
    BranchId, CoordinatorId, DatabaseId, KeptRows, Receipt, RecordRef, Refusal, Resolution, RowId, Status, Why, Xid,
};

const FORMAT: u8 = 1;
const CHECKSUM_BYTES: usize = 8;

/// The key of the coordinator's [`Identity`].
pub const IDENTITY: &str = "identity";
/// The key of the lock modes.
pub const MODES: &str = "modes";
/// The key of the table settings.
pub const TABLES: &str = "tables";
/// The key of the periods in which xids were issued.
pub const PERIODS: &str = "periods";
/// The key of the time before which the outcomes of transactions may have been deleted.
pub const HORIZON: &str = "horizon";
/// The key of the latest log position.
pub const LOG_POSITION: &str = "mark";
/// The key of the last log positions of earlier runs.
pub const HISTORY: &str = "history";
/// The prefix of unfinished transactions.
pub const OPEN: &str = "open/";
/// The prefix of finished transactions.
pub const ENDED: &str = "ended/";
/// Comes after a head's key in the keys of its branches.
pub const BRANCH: &str = "branch/";
/// Comes after a head's key in the keys of its local commits.
pub const COMMITTED: &str = "committed/";
/// Comes after a head's key in the keys of its locks.
pub const LOCKS: &str = "locks/";

/// How many locks go into one value, which then stays well under the size of one etcd request.
pub const LOCKS_PER_VALUE: usize = 1000;

/// Returns the key of a transaction's head, which is also the prefix of its other keys.
pub fn head_key(xid: &Xid) -> String {
    format!("{OPEN}{xid}/")
}

/// Returns the key of a transaction's numbered record of a `kind`, `BRANCH` or `LOCKS`.
pub fn part_key(xid: &Xid, kind: &str, number: usize) -> String {
    format!("{OPEN}{xid}/{kind}{number:08x}")
}

/// Returns the key of a branch's local commit.
pub fn local_commit_key(xid: &Xid, branch: BranchId) -> String {
    format!("{OPEN}{xid}/{COMMITTED}{branch}")
}

/// Returns the key of a finished transaction's summary.
pub fn ended_key(xid: &Xid) -> String {
    format!("{ENDED}{xid}")
}

/// Who a coordinator, or a cluster of them, is.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub id: CoordinatorId,
    /// Signs xids.
    pub secret: [u8; 32],
}

/// The main record of an unfinished transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub name: Option<String>,
    pub state: State,
    /// How many branches, from the newest, are known to be undone. It may lag: undoing one again does nothing.
    pub undone: usize,
    pub repair: Option<Box<Repair>>,
}

impl Head {
    /// Makes the head of a transaction with no branch undone and no repair.
    pub fn new(name: Option<String>, state: State) -> Self {
        Self { name, state, undone: 0, repair: None }
    }
}

/// What operators have done about a transaction.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repair {
    pub resolving: Option<Resolving>,
    /// Those that the branch being undone may have in its database.
    pub receipts: Vec<Receipt>,
    pub kept: KeptRows,
    /// A database's branches are given up below this index.
    pub abandoned: BTreeMap<DatabaseId, usize>,
    /// Audit entries that may not be under their own keys yet.
    pub unfiled: Vec<Filed>,
}

/// A resolution that its database has not answered yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resolving {
    pub resolution: Resolution,
    pub filed: Filed,
    pub row_ids: Vec<RowId>,
}

/// Where a global transaction stands. `reason` is why the transaction is rolled back, and `conflict` why that cannot go
/// on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Active,
    Committed,
    RollingBack {
        reason: String,
    },
    Blocked {
        reason: String,
        conflict: String,
    },
    RolledBack {
        reason: String,
    },
    /// Only an operator can decide it. `outcome` is how it had finished, if the store knows.
    InDoubt {
        outcome: Option<Box<State>>,
    },
}

const LOST: &str = "it is in doubt, as the coordinator's store was lost or restored; find out how it ended, and run \
                    `rowback tx settle`";
const LEFT_OVER: &str = "it had finished, yet a database holds undo records of it, as after a restore or a clone; \
                         run `rowback tx settle`";

impl State {
    /// Returns whether only an operator can decide the transaction.
    pub fn in_doubt(&self) -> bool {
        matches!(self, Self::InDoubt { .. })
    }

    /// Returns the status that clients see.
    pub fn status(&self) -> Status {
        match self {
            Self::Active => Status::Active,
            Self::Committed => Status::Committed,
            Self::RollingBack { .. } => Status::RollingBack,
            Self::Blocked { .. } => Status::Blocked,
            Self::RolledBack { .. } => Status::RolledBack,
            Self::InDoubt { outcome } => outcome.as_deref().map_or(Status::Unknown, Self::status),
        }
    }

    /// Returns why the transaction is rolled back, if it is.
    pub fn reason(&self) -> Option<&str> {
        match self {
            Self::Active | Self::Committed => None,
            Self::InDoubt { outcome } => outcome.as_deref()?.reason(),
            Self::RollingBack { reason } | Self::Blocked { reason, .. } | Self::RolledBack { reason } => Some(reason),
        }
    }

    /// Returns why no more work is accepted, once the transaction is decided.
    pub fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Committed => Some(Refusal::Committed),
            Self::InDoubt { outcome: Some(outcome) } => outcome.refusal(),
            Self::InDoubt { outcome: None } => Some(Refusal::NoAnswer { reason: LOST.into() }),
            _ => self.reason().map(|reason| Refusal::RolledBack { reason: reason.to_owned() }),
        }
    }
}

/// One branch, as the coordinator stores it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Branch {
    pub database: DatabaseId,
    pub record: RecordRef,
    pub tables: Vec<Arc<str>>,
    pub registered_ms: u64,
    /// It was found in its database, not registered, so its place among the other orphans means nothing.
    pub orphan: bool,
    pub why: Why,
}

/// The news that a branch has committed in its database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalCommit {
    pub branch: BranchId,
    /// The server that it committed on.
    pub server: String,
    /// Its rollback has found that its undo record was deleted.
    pub record_missing: bool,
}

/// A transaction as operators see it, and all that is kept of a finished one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub xid: Xid,
    pub name: Option<String>,
    pub state: State,
    pub begun_ms: u64,
    pub timeout_ms: u64,
    /// Until now, or until it finished.
    pub age_ms: u64,
    pub finished: bool,
    /// Why phase two is not getting on, while it keeps trying.
    pub trouble: Option<String>,
    pub branch_count: usize,
    /// Oldest first. Of a very long list, only the part where phase two is at work.
    pub branches: Vec<BranchSummary>,
}

/// A branch as operators see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BranchSummary {
    pub id: BranchId,
    pub is_xa: bool,
    pub why: Why,
    pub database: DatabaseId,
    pub tables: Vec<Arc<str>>,
    pub registered_ms: u64,
    /// Undone, or committed with its undo record deleted.
    pub finished: bool,
}

impl Summary {
    /// Returns the status that clients see.
    pub fn status(&self) -> Status {
        self.state.status()
    }

    /// Returns why the transaction is rolled back, if it is.
    pub fn reason(&self) -> Option<&str> {
        self.state.reason()
    }

    /// Returns what stops the transaction from finishing.
    pub fn problem(&self) -> Option<&str> {
        match &self.state {
            State::Blocked { conflict, .. } => Some(conflict),
            State::InDoubt { outcome } => Some(if outcome.is_some() { LEFT_OVER } else { LOST }),
            _ => self.trouble.as_deref(),
        }
    }
}

/// Which transactions a list shows.
#[derive(Clone, Default)]
pub struct Filter {
    /// `Unknown` picks all that are in doubt.
    pub status: Option<Status>,
    /// Part of the xid or of the name, in lower case.
    pub text: String,
}

impl Filter {
    /// Returns whether a transaction belongs in the list.
    pub fn admits(&self, xid: &Xid, name: Option<&str>, state: &State) -> bool {
        let fits = |status| status == state.status() || (status == Status::Unknown && state.in_doubt());
        let holds = |text: &str| text.to_lowercase().contains(&self.text);
        self.status.is_none_or(fits) && (self.text.is_empty() || holds(xid.as_str()) || name.is_some_and(holds))
    }
}

fn checksum(key: &str, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut sum = [0; CHECKSUM_BYTES];
    blake3::Hasher::new().update(key.as_bytes()).update(body).finalize_xof().fill(&mut sum);
    sum
}

/// Encodes the value of `key`, with its format version and checksum.
pub fn encode<T: Serialize + ?Sized>(key: &str, value: &T) -> Vec<u8> {
    let mut bytes = postcard::to_extend(value, vec![FORMAT]).expect("records hold only what postcard can encode");
    bytes.extend(checksum(key, &bytes));
    bytes
}

/// Returns the write that stores `value` under `key`.
pub fn put<T: Serialize + ?Sized>(key: impl Into<String>, value: &T) -> Op {
    let key = key.into();
    Op::Put { value: encode(&key, value), key }
}

/// Checks and decodes the value of `key`.
pub fn decode<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T, StoreError> {
    let damaged = |what: &str| StoreError::Damaged(format!("the record {key:?} {what}"));
    match bytes.split_last_chunk() {
        Some((body, sum)) if *sum == checksum(key, body) => match body {
            [FORMAT, payload @ ..] => postcard::from_bytes(payload).map_err(|_| damaged("is malformed")),
            [found, ..] if *found > FORMAT => Err(StoreError::Newer { found: *found, known: FORMAT }),
            _ => Err(damaged("has no format")),
        },
        _ => Err(damaged("fails its checksum")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_of_a_head_stays_as_it_is() {
        let head = Head { undone: 3, ..Head::new(Some("a".into()), State::RollingBack { reason: "b".into() }) };
        let bytes = encode("k", &head);
        assert_eq!(bytes[..bytes.len() - CHECKSUM_BYTES], [1, 1, 1, b'a', 2, 1, b'b', 3, 0]);
        assert_eq!(decode::<Head>("k", &bytes).unwrap(), head);
    }

    #[test]
    fn a_changed_cut_or_moved_value_is_damaged() {
        let bytes = encode("k", &7u64);
        assert!(matches!(decode::<u64>("other", &bytes), Err(StoreError::Damaged(_))));
        for at in 0..bytes.len() {
            let mut bent = bytes.clone();
            bent[at] ^= 2;
            assert!(matches!(decode::<u64>("k", &bent), Err(StoreError::Damaged(_))));
            assert!(matches!(decode::<u64>("k", &bytes[..at]), Err(StoreError::Damaged(_))));
        }
    }

    #[test]
    fn a_later_format_is_named_as_such() {
        let bytes = [&[2, 7][..], &checksum("k", &[2, 7])].concat();
        assert!(matches!(decode::<u64>("k", &bytes), Err(StoreError::Newer { found: 2, known: 1 })));
    }
}
