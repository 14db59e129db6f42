//! Why an attempt to undo a branch stopped, and whether trying again can help.

use crate::backend::Error;
use crate::types::RollbackOutcome;
use crate::undo::{Record, UndoConflict, Unreadable};
use crate::wire::error_code;

/// Why an attempt to undo a branch stopped.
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
            error_code::DUP_ENTRY | error_code::DUP_ENTRY_WITH_KEY_NAME => {
                let key = message.rsplit_once(" for key ").map_or("", |(_, key)| key).into();
                return Self::Duplicate { tables, key };
            }
            error_code::NO_SUCH_TABLE | error_code::BAD_DB_ERROR => format!("{message}, so it was dropped or renamed"),
            error_code::BAD_FIELD_ERROR => "a table that refers to it has lost or renamed a column".into(),
            error_code::CHECK_CONSTRAINT_VIOLATED | error_code::CONSTRAINT_FAILED => {
                format!("an old row breaks a CHECK constraint (error {code})")
            }
            error_code::CANT_UPDATE_USED_TABLE_IN_SF_OR_TRG | error_code::SIGNAL_EXCEPTION => {
                format!("a trigger failed (error {code})")
            }
            error_code::INDEX_CORRUPT
            | error_code::TABLESPACE_MISSING
            | error_code::TABLESPACE_DISCARDED
            | error_code::TABLE_CORRUPT
            | error_code::NO_SUCH_TABLE_IN_ENGINE => format!("its tablespace is missing or corrupt (error {code})"),
            error_code::NO_PARTITION_FOR_GIVEN_VALUE => format!("no partition takes an old row (error {code})"),
            error_code::BAD_NULL_ERROR
            | error_code::TOO_BIG_ROWSIZE
            | error_code::WARN_NULL_TO_NOTNULL
            | error_code::WARN_DATA_OUT_OF_RANGE
            | error_code::WARN_DATA_TRUNCATED
            | error_code::TRUNCATED_WRONG_VALUE
            | error_code::NO_DEFAULT_FOR_FIELD
            | error_code::TRUNCATED_WRONG_VALUE_FOR_FIELD
            | error_code::DATA_TOO_LONG
            | error_code::CANT_CREATE_GEOMETRY_OBJECT
            | error_code::DATA_OUT_OF_RANGE
            | error_code::INVALID_JSON_TEXT
            | error_code::WRONG_SRID_FOR_COLUMN => {
                format!("an old value does not fit its column (error {code})")
            }
            _ => return error.into(),
        };
        Self::Refused { tables, why }
    }

    /// Returns whether another transaction got in the way, and has since been let go ahead.
    pub fn lost_a_race(&self) -> bool {
        match self {
            Self::Database(error) => error.code() == Some(error_code::LOCK_DEADLOCK),
            _ => matches!(self, Self::Conflict(UndoConflict::CopyAdded { .. })),
        }
    }

    /// Whether deleting the rows and inserting them again may succeed where updating them did not.
    pub fn may_yield_to_reinsertion(&self) -> bool {
        matches!(self, Self::Duplicate { .. } | Self::Conflict(UndoConflict::Inexact { .. }))
    }

    /// Returns the reason as text that quotes no row.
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
            Stop::Conflict(UndoConflict::CopyAdded { .. }) => Self::Unchanged { reason },
            _ => Self::Blocked { reason },
        }
    }
}

/// Returns an error's text, but of the server's messages only those that are known to quote no row.
pub fn without_values(error: &Error) -> String {
    const SHORTAGES: [u16; 4] = [
        error_code::DISK_FULL,
        error_code::RECORD_FILE_FULL,
        error_code::CON_COUNT_ERROR,
        error_code::TOO_MANY_USER_CONNECTIONS,
    ];
    match error.code() {
        None | Some(error_code::LOCK_WAIT_TIMEOUT | error_code::LOCK_DEADLOCK | error_code::NO_SUCH_TABLE) => {
            error.to_string()
        }
        Some(code) if error.is_denied() || error.is_read_only() || SHORTAGES.contains(&code) => error.to_string(),
        Some(code) => format!("the database answered error {code}"),
    }
}
