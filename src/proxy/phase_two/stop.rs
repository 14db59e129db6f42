//! Why an attempt to undo a branch stopped, and whether trying again can help.

use crate::backend::{Error, code};
use crate::types::RollbackOutcome;
use crate::undo::{Record, UndoConflict, Unreadable};

#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error(transparent)]
    Conflict(#[from] UndoConflict),
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error("a value that the rollback must restore to {tables} is now another row's, in the unique key {key}")]
    Duplicate { tables: String, key: String },
    #[error("the database refuses to restore {tables}: {why}")]
    Refused { tables: String, why: String },
    #[error(transparent)]
    Database(#[from] Error),
}

impl Stop {
    /// Sorts an error from the statements on the record's own tables.
    pub fn refused(error: Error, record: &Record) -> Self {
        let Error::Server { code, message } = &error else { return error.into() };
        let tables = record.tables.iter().map(|table| table.name.to_string()).collect::<Vec<_>>().join(", ");
        let why = match *code {
            code::DUPLICATE | 1586 => {
                let key = message.rsplit_once(" for key ").map_or("", |(_, key)| key).into();
                return Self::Duplicate { tables, key };
            }
            code::UNKNOWN_TABLE | code::UNKNOWN_SCHEMA => format!("{message}, so it was dropped or renamed"),
            3819 | 4025 => format!("an old row breaks a CHECK constraint (error {code})"),
            1442 | 1644 => format!("a trigger failed (error {code})"),
            1712 | 1812 | 1814 | 1877 | 1932 => format!("its tablespace is missing or corrupt (error {code})"),
            1526 => format!("no partition takes an old row (error {code})"),
            1048 | 1118 | 1263 | 1264 | 1265 | 1292 | 1364 | 1366 | 1406 | 1416 | 1690 | 3140 | 3643 => {
                format!("an old value does not fit its column (error {code})")
            }
            _ => return error.into(),
        };
        Self::Refused { tables, why }
    }

    pub fn without_values(&self) -> String {
        match self {
            Self::Database(error) => without_values(error),
            other => other.to_string(),
        }
    }
}

/// For an attempt that stopped before its `COMMIT`.
impl From<Stop> for RollbackOutcome {
    fn from(stop: Stop) -> Self {
        let reason = stop.without_values();
        match stop {
            // During an upgrade, another proxy of this database can read a newer record.
            Stop::Database(_) | Stop::Unreadable(Unreadable::Newer(_)) => Self::Unchanged { reason },
            _ => Self::Blocked { reason },
        }
    }
}

/// Passes on only those of the server's messages that are known to quote no row.
pub fn without_values(error: &Error) -> String {
    /// A full disk, a full table, and too many connections.
    const SHORTAGES: [u16; 4] = [1021, 1114, 1040, 1203];
    match error.code() {
        None | Some(code::LOCK_TIMEOUT | code::DEADLOCK | code::UNKNOWN_TABLE) => error.to_string(),
        Some(code) if error.is_denied() || error.is_read_only() || SHORTAGES.contains(&code) => error.to_string(),
        Some(code) => format!("the database answered error {code}"),
    }
}
