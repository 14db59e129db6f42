//! Whether an XA transaction can still take the place of the local one, and how to make it the same kind.
//!
//! `BEGIN` often comes before the xid is known, so it is relayed like any other statement.

use crate::proxy::connection::{Connection, Outcome};
use crate::proxy::session::batch;
use crate::proxy::session::error::Result;
use crate::proxy::session::verb::{Verb, has_word};
use crate::sql::{Dialect, Statement};
use crate::wire::Status;

/// A client sets an isolation level and an access mode at most.
const MAX_SETTINGS: usize = 8;
const MAX_SETTING_BYTES: usize = 4096;

/// How the open or the next local transaction began.
#[derive(Default)]
pub struct Opening {
    /// The open transaction may have a snapshot or locks.
    touched: bool,
    /// Without autocommit, one can be set before the server says that a transaction is open.
    has_savepoint: bool,
    /// The `SET TRANSACTION` statements that wait for the next transaction.
    pending: Vec<Vec<u8>>,
    /// Those that the open one has used up.
    used: Vec<Vec<u8>>,
}

impl Opening {
    /// Follows a statement that the database saw as the client wrote it. `sql` may go on with others.
    pub fn note(&mut self, sql: &[u8], verb: Verb, outcome: Outcome, dialect: Dialect, may_commit_by_hand: bool) {
        let open = outcome.status.has(Status::IN_TRANSACTION);
        match verb {
            Verb::Boundary if !outcome.failed => {
                let (statement, _) = Statement::first(sql, dialect);
                let says = |word| statement.span().any(|at| statement.is(at, word));
                self.touched = says("SNAPSHOT");
                self.has_savepoint = false;
                let pending = std::mem::take(&mut self.pending);
                if !open || statement.is_any(0, &["BEGIN", "START"]) {
                    self.used = if open { pending } else { Vec::new() };
                    let mode = ["ONLY", "WRITE"].into_iter().find(|word| says(word));
                    self.used.extend(mode.map(|mode| format!("SET TRANSACTION READ {mode}").into()));
                }
            }
            Verb::Setting | Verb::Quiet => {
                let (statement, _) = Statement::first(sql, dialect);
                // Servers take `@@transaction_isolation` without a scope for the next transaction too.
                let names = [
                    "TRANSACTION",
                    "@@tx_isolation",
                    "@@transaction_isolation",
                    "@@tx_read_only",
                    "@@transaction_read_only",
                ];
                let one_shot = statement.is(0, "SET")
                    && names.iter().any(|name| statement.token(1).eq_ignore_ascii_case(name.as_bytes()));
                if one_shot
                    && !outcome.failed
                    && statement.text.len() <= MAX_SETTING_BYTES
                    && statement.parameter_count() == 0
                {
                    self.pending.drain(..self.pending.len().saturating_sub(MAX_SETTINGS - 1));
                    self.pending.push(statement.text.into());
                }
                self.has_savepoint |= statement.is(0, "SAVEPOINT") && (open || may_commit_by_hand);
                self.touched |= statement.span().any(|at| statement.is(at, "("));
            }
            _ if self.pending.is_empty() && (self.touched || !open) => {}
            Verb::Select if !sql.contains(&b'(') && !has_word(sql, "FROM") && !has_word(sql, "TABLE") => {}
            _ => {
                self.touched = true;
                self.pending.clear();
            }
        }
    }

    /// Whether the local transaction has no snapshot, lock or savepoint that replacing it would lose.
    pub fn is_untouched(&self, connection: &Connection) -> bool {
        !(self.has_savepoint || (self.touched && connection.status().has(Status::IN_TRANSACTION)))
    }

    /// Returns the statements that end the untouched transaction, and have the next one start as that did.
    pub fn leave(&mut self, connection: &Connection) -> Vec<Vec<u8>> {
        self.touched = true;
        let pending = std::mem::take(&mut self.pending);
        if connection.status().has(Status::IN_TRANSACTION) {
            return [b"COMMIT AND NO CHAIN NO RELEASE".into()].into_iter().chain(self.used.clone()).collect();
        }
        self.used = pending;
        Vec::new()
    }

    /// Follows a captured write that was a transaction of its own.
    pub fn note_own_transaction(&mut self) {
        self.pending.clear();
    }

    /// Sets the characteristics of an XA transaction again after its end, since a chained one must inherit them.
    pub async fn restate(&self, connection: &mut Connection) -> Result<()> {
        batch::each(connection, &self.used).await.map(drop)
    }
}
