//! What the executor needs of the world, and how it fails.

use std::sync::Arc;

use crate::plan::affected_rows::Reported;
use crate::plan::{self, Layout, Packed, Refused, Rewritten, Row, Sql};
use crate::schema::Table;
use crate::types::{Holding, Lock, LockKey, TableName, Visibility};

/// The client's connection, the proxy's own, the table metadata and the coordinator, for one attempt at one statement.
pub trait Io {
    /// Why one of these calls failed, where that is no refusal.
    type Error;

    /// Returns the metadata of a table that the statement writes or locks, or `None` if the proxy cannot see it.
    async fn table(&mut self, name: &TableName) -> Result<Option<Arc<Table>>, Error<Self::Error>>;

    /// Returns the metadata of a table that the statement does not write, as far as is known.
    async fn other_table(&mut self, name: &TableName) -> Result<Option<Arc<Table>>, Error<Self::Error>>;

    /// Whether a query failed because of the values that it met, and left the local transaction as it was.
    fn is_about_values(error: &Self::Error) -> bool;

    /// Runs queries that lock nothing on the client's connection, in one statement batch.
    async fn evaluate(&mut self, queries: Vec<Sql>) -> Result<Vec<Packed>, Error<Self::Error>>;

    /// Runs locking reads on the client's connection, in one statement batch.
    async fn locking_read(&mut self, queries: Vec<Sql>) -> Result<Vec<Packed>, Error<Self::Error>>;

    /// Runs the client's statement, or `rewritten` in its place, between locking reads. Nothing runs after a failure.
    async fn write(
        &mut self,
        before: Vec<Sql>,
        rewritten: Option<Rewritten>,
        after: Vec<Sql>,
    ) -> Result<WriteOutcome, Error<Self::Error>>;

    /// Puts back the user variables that `evaluate` may have assigned.
    async fn restore_variables(&mut self) -> Result<(), Error<Self::Error>>;

    /// Has `NOW()` give one time from here to the end of the statement, if the server allows that.
    async fn stop_clock(&mut self) -> Result<(), Error<Self::Error>>;

    /// Reads on the proxy's own connection, which takes no lock and leaves the client's snapshot alone.
    async fn side_read(&mut self, visibility: Visibility, query: Sql) -> Result<Vec<Row>, Error<Self::Error>>;

    /// Takes global locks. `Holding::Nothing` means that this statement has locked no row yet.
    async fn lock(&mut self, locks: Vec<Lock>, holding: Holding) -> Result<(), Error<Self::Error>>;

    /// Takes global locks without waiting, and returns whether it got them all.
    async fn try_lock(&mut self, locks: Vec<Lock>) -> Result<bool, Error<Self::Error>>;

    /// Returns those of these global locks that other transactions hold.
    async fn held_by_others(&mut self, locks: Vec<Lock>) -> Result<Vec<LockKey>, Error<Self::Error>>;

    /// Whether rows that an upsert meets and leaves as they are count as affected.
    fn counts_found_rows(&self) -> bool;

    /// Whether the statement can let go of its rows to wait for their global locks, as it can under autocommit.
    fn can_release_rows(&self) -> bool;

    /// Asks to leave the global locks of a write to this table to the registration of its branch, and returns whether
    /// that is granted. If anything then goes wrong, the caller runs the statement again and locks first.
    fn lock_optimistically(&mut self, table: &Arc<str>) -> bool;
}

/// What the database said of the client's statement, and the rows of the queries around it.
pub struct WriteOutcome {
    pub reported: Reported,
    /// The results of the queries before the statement.
    pub before: Vec<Vec<Packed>>,
    /// The results of the queries after the statement.
    pub after: Vec<Vec<Packed>>,
}

/// Why an attempt goes no further. The caller rolls back whatever it changed.
#[derive(Debug)]
pub enum Error<E> {
    /// The statement cannot be undone.
    Refused(Refused),
    /// Rows or tables were not as the images say, so the statement should run again. If they never are, it is refused.
    Retry(Refused),
    /// A call of `Io` failed.
    Io(E),
}

/// The result of a step that uses the `Io` of type `I`.
pub(super) type Fallible<T, I> = Result<T, Error<<I as Io>::Error>>;

/// Returns the result of a read that only says where to look, or `None` if it could not be made. The write then runs
/// all the same, and gives its own error if it is to blame.
pub(super) fn hint<T, I: Io>(result: Fallible<T, I>) -> Fallible<Option<T>, I> {
    match result {
        Err(Error::Retry(_)) => Ok(None),
        Err(Error::Io(error)) if I::is_about_values(&error) => Ok(None),
        other => other.map(Some),
    }
}

impl<E> Error<E> {
    /// Makes the error for images of this table that could not be proved complete.
    pub(super) fn unproved(layout: &Layout) -> Self {
        let cause = format!("rowback could not tell which rows of {} it writes", layout.label);
        Self::Retry(Refused::new(cause, "give key columns constants of their own type, or try again"))
    }
}

impl<E> From<Refused> for Error<E> {
    fn from(refused: Refused) -> Self {
        Self::Refused(refused)
    }
}

impl<E> From<plan::Error> for Error<E> {
    fn from(error: plan::Error) -> Self {
        match error {
            plan::Error::Refused(refused) => Self::Refused(refused),
            plan::Error::Retry(refused) => Self::Retry(refused),
        }
    }
}
