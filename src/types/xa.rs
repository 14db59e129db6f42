//! What a coordinator and a proxy say about branches that the database holds as prepared XA transactions.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BranchId, Holding, RecordRef, Xid};

impl RecordRef {
    /// Returns the reference of an XA branch, which has no rows in `undo_log`.
    pub fn xa(branch: BranchId) -> Self {
        Self { branch, parts: 0, digest: [0; 16] }
    }

    /// Returns whether the branch is an XA transaction, and so has no undo record.
    pub fn is_xa(&self) -> bool {
        self.parts == 0
    }

    /// Returns the branch's mode, `at` or `xa`.
    pub fn mode(&self) -> &'static str {
        if self.is_xa() { "xa" } else { "at" }
    }
}

/// Why a branch has an undo record, or is prepared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Why {
    #[default]
    Mode,
    Captured,
    AlreadyRead,
    Trigger,
    Program,
    Table,
    Statement,
    Limit,
    Setup,
    NonTransactional,
    Found,
}

impl Why {
    /// Returns the reason's name, as in JSON, and a phrase for people.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Mode => ("mode", "the proxy's --mode"),
            Self::Captured => ("captured", "every write was captured"),
            Self::AlreadyRead => ("already_read", "it had read before it knew its xid"),
            Self::Trigger => ("trigger", "a table has a trigger"),
            Self::Program => ("program", "it ran a procedure, a function or dynamic SQL"),
            Self::Table => ("table", "images cannot cover a table or view"),
            Self::Statement => ("statement", "images cannot cover a statement"),
            Self::Limit => ("limit", "its images would be too large"),
            Self::Setup => ("setup", "images need a privilege, or rowback init"),
            Self::NonTransactional => {
                ("non_transactional", "it wrote a non-transactional table, which no rollback restores")
            }
            Self::Found => ("found", "it was found in its database"),
        }
    }
}

/// A request to wait until every other transaction that now has an undo record of these tables is decided, and restored
/// if need be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outwait {
    pub xid: Xid,
    /// `schema.table` names on the proxy's server, or `None` for all of them.
    pub tables: Option<Vec<Arc<str>>>,
    pub holding: Holding,
    pub wait_ms: u64,
}
