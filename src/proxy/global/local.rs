//! The connection's local transaction, and its end as a branch.
//!
//! A branch lands in three steps: its undo record is inserted, the coordinator registers it, and it commits. Because
//! the uncommitted record comes first, phase two's locking read of it waits for this transaction, and a branch that
//! the coordinator turns away has nothing to leave behind. No fence row is needed.

use std::collections::HashMap;

use tokio::task::spawn_blocking;

use super::Global;
use super::failure::{Failure, Fallible, error};
use super::flight::{self, PACKET_SLACK_BYTES};
use super::request::Request;
use super::state::State;
use super::xa::Mode;
use crate::executor::BranchChanges;
use crate::plan::{Cause, Refused, Sql, TablePolicy};
use crate::proxy::Error;
use crate::proxy::connection::{Connection, Outcome};
use crate::sql::Control;
use crate::types::{BranchId, Lock, LockKey, Refusal, Register, Why, Xid};
use crate::undo;
use crate::wire::{OkPacket, Status, code};

/// A longer record is split, so that no packet nears a limit of the server's or of its replicas'.
const RECORD_STATEMENT_BYTES: usize = 2 << 20;

const LARGE_RECORD_BYTES: usize = 256 * 1024;

/// How long a statement that did not ask first keeps its row from plain writers while the coordinator is silent.
const HOPED_REGISTRATION: std::time::Duration = std::time::Duration::from_secs(1);

#[derive(Default)]
pub struct Local {
    /// The xid that this transaction belongs to until it ends.
    pub xid: Option<Xid>,
    pub branch: BranchChanges,
    /// The global locks that its statements took.
    pub locks: HashMap<LockKey, Lock>,
    /// It has written outside any xid, so it can join none.
    pub wrote_plainly: bool,
    /// It may hold row locks, which a failed statement leaves too.
    pub locked_rows: bool,
    /// It had read before it knew its xid, so it is no XA transaction.
    pub began_late: bool,
    /// The table whose `locks` the coordinator has not been asked for yet.
    pub hoped: Option<std::sync::Arc<str>>,
    /// The table settings as of its first write or locking read.
    pub policy: Option<TablePolicy>,
}

/// A branch whose undo record the coordinator has registered, and which is about to commit.
struct Registered {
    xid: Xid,
    branch: BranchId,
    server: String,
}

impl Local {
    pub fn keep_locks(&mut self, locks: Vec<Lock>) {
        for lock in locks {
            let shared = lock.shared;
            self.locks.entry(lock.key).or_insert(lock).shared &= shared;
        }
    }
}

/// Whether the next statement is a transaction of its own. The session's state must be loaded.
pub fn autocommits(connection: &Connection) -> bool {
    connection.autocommit() && !connection.status().has(Status::IN_TRANSACTION)
}

impl Global {
    pub(super) fn may_hold_rows(&self, connection: &Connection, state: &State) -> bool {
        self.local.locked_rows
            || (state.isolation.may_lock_every_read() && connection.status().has(Status::IN_TRANSACTION))
    }

    /// Has the coordinator store global locks that no branch will register, so that they outlive its restart.
    pub(super) async fn store_locks(&self, xid: Xid, locks: Vec<Lock>) -> Fallible<()> {
        if locks.is_empty() {
            return Ok(());
        }
        match self.shared.link.keep(xid, locks).await {
            // They have done their work.
            Ok(()) | Err(Refusal::Committed | Refusal::RolledBack { .. }) => Ok(()),
            Err(refusal) => Err(Failure::nothing_done(refusal)),
        }
    }

    /// An error carries no status flags, and may have rolled the transaction back.
    pub(super) async fn catch_up(&mut self, connection: &mut Connection) -> Fallible<()> {
        if connection.failed() {
            self.shadow.save_counts(Some(-1), None);
            connection.send_command(&[code::PING])?;
            connection.read_result(0).await?;
        }
        if !connection.status().has(Status::IN_TRANSACTION) {
            self.local = Local::default();
            // After a deadlock, the session takes no statement until its XA transaction is rolled back too.
            if self.xa.is_some() {
                Box::pin(self.roll_back(connection)).await?;
            }
        }
        Ok(())
    }

    /// Inserts the undo record and registers the branch, after which the transaction must commit or roll back.
    async fn prepare_branch(&mut self, connection: &mut Connection) -> Fallible<Option<Registered>> {
        if self.must_prepare() {
            return Box::pin(self.register_xa(connection)).await.map(|()| None);
        }
        let why = match self.shared.settings.mode {
            Mode::Auto if self.local.began_late => Why::AlreadyRead,
            Mode::Auto => Why::Captured,
            Mode::At | Mode::Xa => Why::Mode,
        };
        let Local { xid: Some(xid), branch, locks, hoped, .. } = std::mem::take(&mut self.local) else {
            return Ok(None);
        };
        let (large, record) = (branch.bytes() > LARGE_RECORD_BYTES, branch.into_record());
        if record.tables.is_empty() {
            return self.store_locks(xid, locks.into_values().collect()).await.map(|()| None);
        }
        let (state, database) = (self.load_state(connection).await?, self.shared.database.clone());
        // Phase two follows the address, and would not find a record that commits on a server which that has left.
        self.shared.instance(&state).await?;
        let room = RECORD_STATEMENT_BYTES.min(state.max_packet_bytes.saturating_sub(PACKET_SLACK_BYTES));
        let tables = record.tables.iter().map(|table| table.name.to_string().into()).collect();
        let encode = {
            let (xid, database) = (xid.clone(), database.clone());
            move || undo::encode(&xid, BranchId::random(), &record, room, database.schema())
        };
        // A large record would hold up this thread's other connections.
        let encoded = if large {
            spawn_blocking(encode).await.map_err(|_| Error::OutOfStep("a record was not encoded"))?
        } else {
            encode()
        };
        let (place, inserts) =
            encoded.map_err(|cause| Refused::new(cause, "write in smaller local transactions").of(Cause::Limit))?;
        // Some of Seata's tables have an auto-increment column, which the client's LAST_INSERT_ID() must not show.
        let mut restore = None;
        if database.undo_log_has_auto_increment() {
            restore = Some(flight::last_insert_id(connection).await?);
        }
        for statement in inserts.into_iter().chain(restore.map(|id| format!("DO LAST_INSERT_ID({id})"))) {
            let mut sql = Sql::new(state.dialect.charset);
            flight::ok(connection, sql.push(&statement).finish()?).await.map_err(|failure| match failure {
                Failure::Error(cause) if matches!(cause.code, 1044 | 1054 | 1142 | 1143 | 1146) => {
                    let cause = format!("its undo record cannot be stored in {}.undo_log ({cause})", database.schema());
                    Refused::new(cause, "run rowback init, and grant this account INSERT on that table")
                        .of(Cause::Setup)
                        .into()
                }
                other => other,
            })?;
        }
        let registered = Registered { xid: xid.clone(), branch: place.branch, server: state.server.to_string() };
        let register = Register { xid, record: place, tables, locks: locks.into_values().collect(), why };
        let registering = self.shared.link.register(register);
        let answer = match hoped {
            None => registering.await,
            Some(table) => {
                let late = |_| Err(Refusal::GaveWay { table, holder: "a slow coordinator".into() });
                tokio::time::timeout(HOPED_REGISTRATION, registering).await.unwrap_or_else(late)
            }
        };
        answer.map_err(Failure::nothing_done)?;
        self.shared.metrics.count_branch("at", why);
        Ok(Some(registered))
    }

    /// Tells the coordinator that a branch has committed, so that it will miss the undo record if that is deleted.
    fn report_commit(&self, registered: Option<Registered>) {
        if let Some(Registered { xid, branch, server }) = registered {
            self.shared.link.committed_locally(xid, branch, server);
        }
    }

    /// As `prepare_branch`, and rolls the transaction back if that fails.
    async fn prepare_or_roll_back(&mut self, connection: &mut Connection) -> Fallible<Option<Registered>> {
        let prepared = self.prepare_branch(connection).await;
        if prepared.as_ref().is_err_and(|failure| !matches!(failure, Failure::Fatal(_))) {
            self.roll_back(connection).await?;
        }
        if let Err(Failure::Refused(refused)) = &prepared {
            self.shared.metrics.count_refusal(refused.kind);
        }
        // The database would find nothing wrong with the statement that asked for the commit.
        prepared.map_err(|failure| failure.into_packet().map_or_else(Failure::Fatal, Failure::Error))
    }

    pub(super) async fn commit(&mut self, connection: &mut Connection) -> Fallible<OkPacket> {
        let prepare = self.must_prepare();
        let registered = self.prepare_or_roll_back(connection).await?;
        let committed = match &self.xa {
            Some(open) => open.end(connection, prepare).await,
            None => flight::ok(connection, b"COMMIT AND NO CHAIN NO RELEASE").await,
        };
        self.report_commit(registered.filter(|_| committed.is_ok()));
        if committed.is_ok() && self.xa.take().is_none() {
            self.other_levels = Default::default();
        }
        match committed {
            Err(Failure::Fatal(_)) => {
                let message = "lost the database during the local COMMIT, which may have landed; \
                               roll the global transaction back to be sure";
                Err(Error::Fatal(error(1180, b"HY000", message)).into())
            }
            Err(failure) => self.roll_back(connection).await.and(Err(failure)),
            committed => committed,
        }
    }

    /// If even this fails, only closing the connection is sure to end the transaction.
    pub(super) async fn roll_back(&mut self, connection: &mut Connection) -> Fallible<()> {
        self.local = Local::default();
        if let Some(open) = self.xa.take() {
            open.roll_back(connection).await?;
        }
        match flight::ok(connection, b"ROLLBACK AND NO CHAIN NO RELEASE").await {
            Err(Failure::Error(error)) => Err(Error::Fatal(error).into()),
            other => other.map(drop),
        }
    }

    pub(super) async fn control(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        control: &Control,
    ) -> Fallible<Outcome> {
        let open = !self.local.branch.is_empty() || !self.local.locks.is_empty() || self.xa.is_some();
        if open && matches!(control, Control::Autocommit(_)) {
            self.load_state(connection).await?;
        }
        let manual = !connection.autocommit();
        let mut registered = None;
        match control {
            // The client's own statement then finds nothing to end, and does the rest: chain, release or begin.
            Control::Commit | Control::Rollback if self.xa.is_some() => {
                match control {
                    Control::Commit => _ = self.commit(connection).await?,
                    _ => self.roll_back(connection).await?,
                }
                self.opening.restate(connection).await?;
            }
            Control::Commit => registered = self.prepare_or_roll_back(connection).await?,
            Control::Begin if open => _ = self.commit(connection).await?,
            Control::Autocommit(Some(true)) if open && manual => _ = self.commit(connection).await?,
            Control::Autocommit(None) if open => {
                return Err(Refused::new("rowback cannot tell whether it commits", "set autocommit to 0 or 1").into());
            }
            Control::Savepoint(name) | Control::RollbackTo(name) | Control::Release(name)
                if !BranchChanges::can_name_savepoint(name) =>
            {
                return Err(Refused::new("its savepoint's name is not plain ASCII", "rename it").into());
            }
            _ => {}
        }
        let outcome = request.relay(connection, None).await?;
        self.report_commit(registered.filter(|_| !outcome.failed));
        match control {
            // A registered record must not stay in a transaction that goes on.
            Control::Commit if outcome.failed && open => self.roll_back(connection).await?,
            _ if outcome.failed => {}
            Control::Begin | Control::Commit | Control::Rollback => self.local = Local::default(),
            Control::Savepoint(name) => self.local.branch.savepoint(name.clone()),
            Control::RollbackTo(name) => self.local.branch.rollback_to(name),
            Control::Release(name) => self.local.branch.release(name),
            Control::Autocommit(_) => {}
        }
        Ok(outcome)
    }
}
