//! Why a statement is refused.

use crate::types::TableName;

/// Why a statement has no plan.
#[derive(Debug, PartialEq, Eq)]
pub enum Error {
    /// Its writes could not be undone.
    Refused(Refused),
    /// It does not fit the table metadata, which may be stale. The refusal applies if it still does not after a reload.
    Retry(Refused),
}

impl From<Refused> for Error {
    fn from(refused: Refused) -> Self {
        Self::Refused(refused)
    }
}

/// A refusal, as the client is told it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct Refused {
    /// A phrase that follows "because".
    pub cause: String,
    /// The way out.
    pub remedy: &'static str,
    pub kind: Cause,
}

/// The kind of a refusal, for metrics and for the choice of XA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The statement is of a kind that cannot be undone, or is not understood.
    Statement,
    /// Images cannot undo the writes to one of its tables.
    Table,
    /// The statement or its undo would fire a trigger.
    Trigger,
    /// It may write through a stored function.
    Program,
    /// It is too large.
    Limit,
    /// A privilege or `rowback init` is missing.
    Setup,
    /// The same statement may work the next time.
    Transient,
    /// It involves a table whose undo is off, in a way that XA would not mend.
    UndoOff,
}

impl Refused {
    /// The remedy where there is no better one.
    pub const RUN_OUTSIDE: &str = "run it outside the global transaction";

    /// Makes a refusal of the kind `Cause::Statement`.
    pub fn new(cause: impl ToString, remedy: &'static str) -> Self {
        Self { cause: cause.to_string(), remedy, kind: Cause::Statement }
    }

    /// Gives the refusal another kind.
    pub fn of(self, kind: Cause) -> Self {
        Self { kind, ..self }
    }

    /// Refuses a statement that would put rows of a table with undo off into a prepared XA branch.
    pub fn undo_off_in_xa(table: &TableName) -> Self {
        let cause =
            format!("undo is off for {table}, and a prepared XA branch would hold its rows and may roll them back");
        Self::new(cause, "use that table in a local transaction of its own, or set its undo on").of(Cause::UndoOff)
    }

    /// Refuses a statement that may write both this table, whose undo is off, and one that is undone.
    pub fn mixed_undo(table: &TableName) -> Self {
        let cause = format!(
            "undo is off for {table}, and one statement or its cascade may write both that and a table that is undone"
        );
        Self::new(cause, "write them in separate statements, or give both the same undo setting").of(Cause::UndoOff)
    }

    /// Refuses a write to a table that has no metadata.
    pub(super) fn missing_table(table: &str) -> Self {
        let cause = format!("the proxy's account cannot find the table {table}, which may be a temporary one");
        Self::new(cause, "use a permanent table, and grant that account access to it").of(Cause::Table)
    }

    /// Refuses a write to a table that may have triggers which the proxy cannot see.
    pub(super) fn hidden_triggers(table: &TableName) -> Self {
        let cause = format!("the proxy's account cannot see whether {table} has triggers");
        Self::new(cause, "grant it the TRIGGER privilege").of(Cause::Setup)
    }
}
