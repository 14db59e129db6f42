//! Runs one statement so that every row that it changes is known, before and after.
//!
//! The client's statement runs as it was written wherever possible, so its reply is the database's own. Around it go
//! reads of the rows that it may touch. Those images are then either *proved* complete against the counts in the
//! reply, or the statement is *pinned* to the imaged rows so that no other can change. A failed proof ends in
//! `Stop::Retry`, and the caller rewinds the statement and tries again pinned.
//!
//! Nothing here does I/O: the database and the coordinator stand behind `Io`.

mod account;
mod branch;
mod candidates;
mod cascade;
mod certain;
mod change;
mod collide;
mod context;
mod derived;
mod images;
mod insert;
mod layout;
mod locks;
mod look;
mod moves;
mod named;
mod programs;
mod read;
mod rules;
mod source;
mod store;
mod text;
mod undo_off;

use std::sync::Arc;

pub use branch::Branch;
pub use context::{Capture, Limits, Purpose, Settings};
pub use images::Images;
pub use layout::Layout;
pub use programs::Reach;
pub use rules::TableRules;
pub use text::{Argument, Sql};
pub use undo_off::Policy;

use crate::schema::{Cell, Table};
use crate::types::View;
use crate::types::{Holding, Lock, LockKey, TableName};

/// One row of a result, as cells.
pub type Row = Vec<Cell>;

/// Why a statement goes no further. Whatever it changed is rewound.
#[derive(Debug)]
pub enum Stop<E> {
    /// It cannot be undone.
    Refused(Refused),
    /// Rows or tables were not as the images say, so the statement should run again.
    Retry(Refused),
    Io(E),
}

/// The cause of a refusal, as a phrase that follows "because", and the way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct Refused {
    pub cause: String,
    pub remedy: &'static str,
    pub kind: Cause,
}

/// The kind of a refusal, for metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It is of a kind that cannot be undone, or is not understood.
    Statement,
    Table,
    Trigger,
    Program,
    Limit,
    /// A privilege or `rowback init` is missing.
    Setup,
    /// The same statement may work the next time.
    Transient,
    /// It involves a table whose undo is off, in a way that XA would not mend.
    UndoOff,
}

impl Refused {
    pub const RUN_OUTSIDE: &str = "run it outside the global transaction";

    pub fn new(cause: impl ToString, remedy: &'static str) -> Self {
        Self { cause: cause.to_string(), remedy, kind: Cause::Statement }
    }

    pub fn of(self, kind: Cause) -> Self {
        Self { kind, ..self }
    }
}

impl<E> From<Refused> for Stop<E> {
    fn from(refused: Refused) -> Self {
        Self::Refused(refused)
    }
}

/// What the database said of the client's statement, and the rows of the queries that flew with it.
pub struct Written {
    /// Affected rows, or the number of rows that `RETURNING` gave.
    pub affected: u64,
    /// How many rows an `UPDATE` changed, which `affected` is not for a client that asks for found rows.
    pub changed: u64,
    /// Rows that an upsert meets and leaves as they are count as affected.
    pub counts_found_rows: bool,
    /// The first generated id, or the last given one.
    pub insert_id: u64,
    /// For each warning that a value may have been stored other than it was given: its text, if that is known to name
    /// the column in quotes and to hold no value.
    pub adjustments: Vec<Option<String>>,
    pub before: Vec<Vec<Row>>,
    pub after: Vec<Vec<Row>>,
}

/// The client's connection, the proxy's own, and the coordinator.
pub trait Io {
    type Error;

    async fn table(&mut self, name: &TableName) -> Result<Option<Arc<Table>>, Stop<Self::Error>>;

    /// For a table that is only read.
    async fn is_view(&mut self, name: &TableName) -> Result<bool, Stop<Self::Error>>;

    /// Runs queries that lock nothing on the client's connection, in one flight.
    async fn evaluate(&mut self, queries: Vec<Sql>) -> Result<Vec<Vec<Row>>, Stop<Self::Error>>;

    /// Runs locking reads on the client's connection, in one flight.
    async fn read(&mut self, queries: Vec<Sql>) -> Result<Vec<Vec<Row>>, Stop<Self::Error>>;

    /// Runs the client's statement, or `rewritten` in its place, between locking reads. Nothing runs after a failure.
    async fn write(
        &mut self,
        before: Vec<Sql>,
        rewritten: Option<Sql>,
        after: Vec<Sql>,
    ) -> Result<Written, Stop<Self::Error>>;

    /// Puts back the variables that `evaluate` may have assigned.
    async fn restore_variables(&mut self) -> Result<(), Stop<Self::Error>>;

    /// Reads on the proxy's own connection, which takes no lock and leaves the client's snapshot alone.
    async fn peek(&mut self, view: View, query: Sql) -> Result<Vec<Row>, Stop<Self::Error>>;

    /// Takes global locks. `Holding::Nothing` means that this statement has locked no row yet.
    async fn lock(&mut self, locks: Vec<Lock>, holding: Holding) -> Result<(), Stop<Self::Error>>;

    /// Takes global locks without waiting, and says whether it got them all.
    async fn try_lock(&mut self, locks: Vec<Lock>) -> Result<bool, Stop<Self::Error>>;

    /// Whether the statement can let go of its rows to wait for their global locks.
    fn can_step_back(&self) -> bool;

    /// Whether a write to this table may leave its global locks to the registration of its branch, in the hope that
    /// they are free. If anything then goes wrong, the statement is run again without that hope.
    fn hope(&mut self, table: &Arc<str>) -> bool;

    /// Which of these locks others hold.
    async fn busy(&mut self, locks: Vec<Lock>) -> Result<Vec<LockKey>, Stop<Self::Error>>;
}
