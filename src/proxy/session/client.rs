//! A client's connection, together with what the proxy knows of its session on the server.

use std::sync::Arc;

use super::diagnostics::DiagnosticsArea;
use super::error::Result;
use super::temporary::TemporaryTables;
use super::transaction::Transaction;
use super::variables::{Variables, VariablesCache, reads_alike_everywhere};
use super::verb::{Verb, may_lock_rows, mentions};
use super::xa::{DynamicSql, Opening};
use super::{Context, Mode};
use crate::backend::Instance;
use crate::plan::Refused;
use crate::proxy::connection::{Connection, Outcome};
use crate::sql::{Dialect, Statement};
use crate::wire::Status;

/// What the proxy knows of a session on the server, apart from its local transaction.
#[derive(Default)]
pub struct ServerSession {
    pub variables: VariablesCache,
    pub diagnostics: DiagnosticsArea,
    /// Followed only in the modes `xa` and `auto`, as `dynamic_sql` is.
    pub opening: Opening,
    pub dynamic_sql: DynamicSql,
    pub temporary: TemporaryTables,
    /// `LOCK TABLES` is in force, and starting a transaction would end it.
    tables_locked: bool,
}

/// Everything that running one command of a client takes, apart from its local transaction.
pub struct Client<'a> {
    pub connection: &'a mut Connection,
    pub server: &'a mut ServerSession,
    pub context: &'a Arc<Context>,
}

impl Client<'_> {
    pub fn mode(&self) -> Mode {
        self.context.settings.mode
    }

    /// Whether the server's last status flags say that a local transaction is open.
    pub fn in_transaction(&self) -> bool {
        self.connection.status().has(Status::IN_TRANSACTION)
    }

    /// Whether the next statement is a transaction of its own. The session's variables must be loaded.
    pub fn autocommits(&self) -> bool {
        self.connection.autocommit() && !self.in_transaction()
    }

    pub fn tables_locked(&self) -> bool {
        self.server.tables_locked
    }

    /// Checks that the proxy may start a transaction, which would end `LOCK TABLES`.
    pub fn check_may_begin(&self) -> Result<()> {
        if self.tables_locked() {
            return Err(Refused::new("LOCK TABLES is in force", "send UNLOCK TABLES first").into());
        }
        Ok(())
    }

    /// Returns the variables that the next statement runs with. Once this has run, the status flags are true too.
    pub async fn variables(&mut self) -> Result<Arc<Variables>> {
        if self.server.variables.known().is_none() {
            self.query_variables().await?;
        }
        self.server.variables.for_next_statement()
    }

    /// Returns [`Self::variables`] with the statement's own timeouts, which bind the proxy's reads for it too.
    pub async fn variables_for(&mut self, statement: &Statement<'_>) -> Result<Arc<Variables>> {
        let mut variables = self.variables().await?;
        if variables.read_limits.timeouts != statement.timeouts() {
            Arc::make_mut(&mut variables).read_limits.timeouts = statement.timeouts();
        }
        Ok(variables)
    }

    /// Asks the server for the session's variables, and saves `ROW_COUNT()` and `FOUND_ROWS()` from that query.
    pub async fn query_variables(&mut self) -> Result<()> {
        let folds_table_names = self.context.database.lower_case_table_names() != 0;
        self.server.variables.query(self.connection, &mut self.server.diagnostics, folds_table_names).await
    }

    /// Returns the server that the session is on. Fails if the database's address has left that server.
    pub async fn instance(&mut self) -> Result<Arc<Instance>> {
        let variables = self.variables().await?;
        Ok(self.context.database.instance_of(&variables.server).await?)
    }

    /// Returns the session's dialect if it is known, or else a guess that is right for ASCII without backslashes or `"`.
    pub fn dialect(&self) -> Dialect {
        self.server.variables.dialect(self.connection)
    }

    /// Returns a dialect that cuts this text into the tokens that the server would.
    pub async fn dialect_for(&mut self, text: &[u8]) -> Result<Dialect> {
        if reads_alike_everywhere(text) { Ok(self.dialect()) } else { Ok(self.variables().await?.dialect) }
    }

    /// Whether the local transaction may hold row locks, which under `SERIALIZABLE` any read takes.
    pub fn may_hold_row_locks(&self, transaction: &Transaction, variables: &Variables) -> bool {
        transaction.may_hold_row_locks() || (variables.isolation.may_lock_every_read() && self.in_transaction())
    }

    /// Follows a statement that the database saw as the client wrote it.
    pub fn note_relayed(&mut self, sql: &[u8], verb: Verb, outcome: Outcome) {
        if self.mode() != Mode::At {
            let dialect = self.dialect();
            let may_commit_by_hand = self.server.variables.known().is_none() || !self.connection.autocommit();
            self.server.opening.note(sql, verb, outcome, dialect, may_commit_by_hand);
            if verb == Verb::Quiet {
                self.server.dynamic_sql.note(sql, dialect);
            }
        }
        self.server.diagnostics.note_relayed(sql, verb, outcome);
        self.server.temporary.note(sql, verb);
        let in_transaction = self.in_transaction();
        let variables = &mut self.server.variables;
        match verb {
            Verb::Setting | Verb::Other => variables.note_setting(sql, in_transaction),
            Verb::Quiet if self.connection.misreports_autocommit() && mentions(sql, b"autocommit") => {
                variables.forget()
            }
            Verb::LockTables => self.server.tables_locked = true,
            Verb::UnlockTables => self.server.tables_locked = false,
            Verb::Boundary if outcome.status.has(Status::IN_TRANSACTION) => self.server.tables_locked = false,
            Verb::Boundary if outcome.results == 1 && !outcome.failed => variables.note_transaction_end(),
            Verb::Kill(id) if outcome.results > 0 => self.context.interrupt(id),
            _ => {}
        }
    }

    /// Follows a query or an execution, of one statement or several, that was relayed outside any xid.
    pub fn note_plain(&mut self, transaction: &mut Transaction, sql: &[u8], verb: Verb, outcome: Outcome) {
        self.note_relayed(sql, verb, outcome);
        let ended = verb == Verb::Boundary;
        let mut has_written = (transaction.has_plain_writes() && (!ended || outcome.results == 0))
            || (outcome.results > 0 && self.is_write(sql, verb));
        if outcome.results + u32::from(outcome.failed) > 1 {
            let dialect = self.dialect();
            for statement in Statement::all_heads(sql, dialect).skip(1) {
                let verb = Verb::of(statement.text, dialect);
                has_written = (has_written && (verb != Verb::Boundary || outcome.failed)) || verb.may_write();
                self.note_relayed(statement.text, verb, outcome);
            }
        }
        // An error hides whether a transaction is open.
        let is_open = outcome.failed || outcome.status.has(Status::IN_TRANSACTION);
        let holds_row_locks = is_open && ((transaction.may_hold_row_locks() && !ended) || may_lock_rows(sql));
        transaction.note_plain(is_open && has_written, holds_row_locks);
    }

    /// Whether a relayed statement may have written. `WITH` is read further only where the answer matters.
    fn is_write(&self, sql: &[u8], verb: Verb) -> bool {
        match verb {
            Verb::With => self.in_transaction() && Statement::first(sql, self.dialect()).0.may_write(),
            other => other.may_write(),
        }
    }
}
