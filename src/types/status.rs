//! What a coordinator says of a global transaction.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The status of a global transaction, as clients see it.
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
    /// Returns the status as SQL and JSON spell it.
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
