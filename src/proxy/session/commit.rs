//! The end of a local transaction, and how it becomes a branch of its global one.
//!
//! An AT branch commits in three steps, each of which takes the value that the one before it returned:
//!
//! 1. [`store_undo_record`] inserts its undo record, uncommitted.
//! 2. [`StoredRecord::register`] has the coordinator store the branch and its global locks.
//! 3. [`Committable::commit`] sends the local `COMMIT`.
//!
//! Because the record comes first, phase two's locking read of it waits for this transaction, and a branch that the
//! coordinator turns away leaves nothing behind. No fence row is needed.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::client::Client;
use super::error::{Error, Result, packet};
use super::transaction::Transaction;
use super::{Context, Mode, batch, undo_record, xa};
use crate::types::{BranchId, Lock, RecordRef, Refusal, Register, Why, Xid};
use crate::undo::Encoder;
use crate::wire::{OkPacket, code, error_code};

/// How long a write with optimistic locks keeps its row from plain writers while the coordinator is silent.
const OPTIMISTIC_REGISTRATION: Duration = Duration::from_secs(1);

/// Whose transaction is being committed.
pub enum Begun {
    /// The client's, with `BEGIN` or with autocommit off.
    ByClient,
    /// The proxy's own, around one statement under autocommit.
    ByProxy {
        /// The table whose global locks the statement has not asked for, and left to the registration.
        optimistic: Option<Arc<str>>,
    },
}

/// Commits the local transaction, as a branch if it has changed rows under an xid. If that fails it is rolled back.
pub async fn commit(client: &mut Client<'_>, transaction: &mut Transaction, begun: Begun) -> Result<OkPacket> {
    register(client, transaction, begun).await?.commit(client, transaction).await
}

/// Does all that must come before the local `COMMIT`. If that fails, the transaction is rolled back.
pub async fn register(client: &mut Client<'_>, transaction: &mut Transaction, begun: Begun) -> Result<Committable> {
    match register_branch(client, transaction, begun).await {
        Err(error) if !error.is_fatal() => {
            roll_back(client, transaction).await?;
            Err(Error::NotCommitted(Box::new(error)))
        }
        outcome => outcome,
    }
}

async fn register_branch(client: &mut Client<'_>, transaction: &mut Transaction, begun: Begun) -> Result<Committable> {
    if transaction.will_prepare(client.mode()) {
        Box::pin(xa::register(client, transaction)).await?;
        return Ok(Committable(Ending::XaPrepare));
    }
    let Some(branch) = transaction.take_branch() else { return Ok(Committable(Ending::Plain)) };
    let why = match (client.mode(), &begun) {
        (Mode::Auto, Begun::ByClient) if !transaction.is_xa_of(branch.xid()) => Why::AlreadyRead,
        (Mode::Auto, _) => Why::Captured,
        (Mode::At | Mode::Xa, _) => Why::Mode,
    };
    let (xid, changes, locks) = branch.into_parts();
    let image_bytes = changes.bytes();
    let encode = move || changes.encode();
    let encoder = if image_bytes > undo_record::LARGE_RECORD_BYTES {
        spawn_blocking(encode).await.map_err(|_| Error::out_of_step("a record was not encoded"))?
    } else {
        encode()
    };
    if encoder.tables().next().is_none() {
        store_locks(client.context, xid, locks).await?;
        return Ok(Committable(Ending::Plain));
    }
    let stored = store_undo_record(client, xid, encoder).await?;
    stored.register(client.context, locks, why, begun).await
}

/// Step 1: inserts the undo record in the client's own transaction.
async fn store_undo_record(client: &mut Client<'_>, xid: Xid, encoder: Encoder) -> Result<StoredRecord> {
    let tables = encoder.tables().map(|name| name.to_string().into()).collect();
    let record = undo_record::store(client, &xid, encoder).await?;
    Ok(StoredRecord { xid, record, tables, server: client.variables().await?.server.to_string() })
}

/// An undo record that is inserted and not yet committed.
struct StoredRecord {
    xid: Xid,
    record: RecordRef,
    tables: Vec<Arc<str>>,
    /// The server that it is on.
    server: String,
}

impl StoredRecord {
    /// Step 2: has the coordinator store the branch and its global locks durably.
    async fn register(self, context: &Context, locks: Vec<Lock>, why: Why, begun: Begun) -> Result<Committable> {
        let Self { xid, record, tables, server } = self;
        let registering = context.link.register(Register { xid: xid.clone(), record, tables, locks, why });
        let answer = match begun {
            Begun::ByProxy { optimistic: Some(table) } => {
                let late = |_| Err(Refusal::GaveWay { table, holder: "a slow coordinator".into() });
                timeout(OPTIMISTIC_REGISTRATION, registering).await.unwrap_or_else(late)
            }
            _ => registering.await,
        };
        answer.map_err(Error::nothing_done)?;
        context.metrics.count_branch("at", why);
        Ok(Committable(Ending::AtBranch { xid, branch: record.branch, server }))
    }
}

/// Leave to commit a local transaction. Only [`register`] gives it, and the transaction must then commit or roll back.
#[must_use]
pub struct Committable(Ending);

enum Ending {
    /// The coordinator has no branch of it.
    Plain,
    AtBranch {
        xid: Xid,
        branch: BranchId,
        server: String,
    },
    XaPrepare,
}

impl Committable {
    /// Step 3: sends the local `COMMIT`, or ends the XA transaction.
    async fn commit(self, client: &mut Client<'_>, transaction: &mut Transaction) -> Result<OkPacket> {
        let committed = match transaction.xa() {
            Some(xa) => xa.end(client.connection, matches!(self.0, Ending::XaPrepare)).await,
            None => batch::ok(client.connection, b"COMMIT AND NO CHAIN NO RELEASE").await,
        };
        match committed {
            Ok(ok) => {
                self.report_committed(client.context);
                // After XA, the client's own statement may yet chain a transaction with the same characteristics.
                if transaction.reset().is_none() {
                    client.server.variables.note_transaction_end();
                }
                Ok(ok)
            }
            Err(Error::Connection(_)) => {
                let message = "lost the database during the local COMMIT, which may have landed; \
                               roll the global transaction back to be sure";
                Err(Error::fatal(packet(error_code::ERROR_DURING_COMMIT, b"HY000", message)))
            }
            Err(error) => roll_back(client, transaction).await.and(Err(error)),
        }
    }

    /// Tells the coordinator that the branch has committed, so that it will miss the undo record if that is deleted.
    pub fn report_committed(self, context: &Context) {
        if let Ending::AtBranch { xid, branch, server } = self.0 {
            context.link.committed_locally(xid, branch, server);
        }
    }
}

/// Has the coordinator store global locks that no branch will register, so that they outlive its restart.
pub async fn store_locks(context: &Context, xid: Xid, locks: Vec<Lock>) -> Result<()> {
    if locks.is_empty() {
        return Ok(());
    }
    match context.link.keep(xid, locks).await {
        // The locks of a decided transaction have done their work.
        Ok(()) | Err(Refusal::Committed | Refusal::RolledBack { .. }) => Ok(()),
        Err(refusal) => Err(Error::nothing_done(refusal)),
    }
}

/// Rolls the local transaction back. If even that fails the connection ends, which is sure to end the transaction.
pub async fn roll_back(client: &mut Client<'_>, transaction: &mut Transaction) -> Result<()> {
    if let Some(xa) = transaction.reset() {
        xa.roll_back(client.connection).await?;
    }
    match batch::ok(client.connection, b"ROLLBACK AND NO CHAIN NO RELEASE").await {
        Err(Error::Server(error)) => Err(Error::fatal(error)),
        other => other.map(drop),
    }
}

/// Pings the server after an error to refresh the status flags, and drops the branch if its transaction has ended.
pub async fn notice_end(client: &mut Client<'_>, transaction: &mut Transaction) -> Result<()> {
    if client.connection.failed() {
        client.server.diagnostics.save_counts(Some(-1), None);
        client.connection.send_command(&[code::PING])?;
        client.connection.read_result(0).await?;
    }
    if client.in_transaction() {
        return Ok(());
    }
    // After a deadlock, the session takes no statement until its XA transaction is rolled back too.
    if transaction.xa().is_some() {
        return Box::pin(roll_back(client, transaction)).await;
    }
    transaction.reset();
    Ok(())
}

/// Ties the local transaction to `xid` if a statement has left one open, and otherwise lets go of it.
/// After an error that is not known; [`notice_end`] then finds out before the next statement.
pub fn join_if_open(client: &Client<'_>, transaction: &mut Transaction, xid: &Xid) {
    if client.in_transaction() || client.connection.failed() {
        transaction.join(xid);
    } else {
        transaction.take_branch();
    }
}
