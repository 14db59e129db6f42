//! Local transactions as XA transactions, for `--mode xa` and `auto`.
//!
//! Statements are captured as in mode `at`, which names their rows for the global locks. One that capture refuses runs
//! as it is ([`run_uncaptured`]). At its commit the branch is either prepared, or stores its undo record and commits in
//! one phase. It has its XA name before it registers, and registers before it is prepared, so phase two can always tell
//! one that is still on its way from one that is gone.

mod dynamic;
mod footprint;
mod opening;
mod transaction;
mod uncaptured;

use std::collections::BTreeSet;

pub use self::dynamic::DynamicSql;
pub use self::opening::Opening;
use self::transaction::MAX_TABLES;
pub use self::transaction::XaTransaction;
pub use self::uncaptured::run_uncaptured;
use super::client::Client;
use super::error::{Error, Result, cannot_join_packet};
use super::transaction::Transaction;
use super::{Mode, batch};
use crate::plan::{Cause, Refused};
use crate::proxy::connection::Reply;
use crate::sql::{Control, Parsed, Statement, Unsupported};
use crate::types::{RecordRef, Register, Why, Xid};

/// Starts an XA transaction if the statement uses data. Returns whether its local transaction can be prepared.
pub async fn before_statement(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    statement: &Statement<'_>,
    parsed: &std::result::Result<Parsed, Unsupported>,
    xid: &Xid,
) -> Result<bool> {
    let writes = match parsed {
        Ok(Parsed::Insert(_) | Parsed::Change(_)) => true,
        Ok(Parsed::Control(Control::Savepoint(_))) => false,
        Ok(Parsed::Read { .. }) if statement.may_reach_programs() => false,
        Err(_) if statement.suits_xa() => true,
        _ => return Ok(client.autocommits() || transaction.is_xa_of(xid)),
    };
    before_data(client, transaction, xid, writes).await
}

/// Replaces a local transaction that has done nothing yet by an XA transaction. Returns whether it can be prepared.
pub async fn before_data(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    xid: &Xid,
    writes: bool,
) -> Result<bool> {
    client.variables().await?;
    if client.autocommits() {
        return Ok(true);
    }
    if transaction.xa().is_none() && !client.tables_locked() && client.server.opening.is_untouched(client.connection) {
        start(client, transaction, xid).await?;
    }
    let may_prepare = transaction.is_xa_of(xid);
    if !may_prepare && writes && client.mode() == Mode::Xa {
        client.check_may_begin()?;
        return Err(too_late());
    }
    Ok(may_prepare)
}

/// Checks that a statement which capture has refused can run inside XA instead, and hands the refusal back if so.
pub fn check_fallback(mode: Mode, statement: &Statement, may_prepare: bool, refused: Refused) -> Result<Refused> {
    if refused.kind == Cause::UndoOff || !statement.suits_xa() {
        Err(refused.into())
    } else if may_prepare {
        Ok(refused)
    } else if mode == Mode::Xa {
        Err(too_late())
    } else {
        let remedy = "XA could undo it, but needs the xid by the local transaction's first statement";
        Err(Refused { remedy, ..refused }.into())
    }
}

fn too_late() -> Error {
    Error::cannot_join(
        "XA cannot start in a local transaction that has already read; give the xid by its first statement",
    )
}

/// Starts an XA transaction, in place of the empty local transaction if there is one.
pub async fn start(client: &mut Client<'_>, transaction: &mut Transaction, xid: &Xid) -> Result<()> {
    let xa = XaTransaction::new(client.context, xid.clone());
    let mut statements = client.server.opening.leave(client.connection);
    statements.push(xa.start().into());
    let replies = batch::each(client.connection, &statements).await?;
    if let Some(Reply::Ok(_)) = replies.last() {
        transaction.enter_xa(xa);
    }
    let Some(failed) = replies.into_iter().find(|reply| !matches!(reply, Reply::Ok(_))) else { return Ok(()) };
    // The client must not go on in the belief that its transaction is open.
    let cause = if let Reply::Err(cause) = failed { cause.code } else { 0 };
    Err(Error::fatal(cannot_join_packet(format_args!(
        "the database would not start an XA transaction (error {cause})"
    ))))
}

/// Registers an XA branch at the coordinator, after which it must be prepared or rolled back.
pub async fn register(client: &mut Client<'_>, transaction: &mut Transaction) -> Result<()> {
    // Phase two follows the database's address, and would not find a branch on a server which that has left.
    client.instance().await?;
    let (Some(branch), Some(xa)) = (transaction.take_branch(), transaction.xa()) else {
        return Err(Error::out_of_step("no XA transaction is open"));
    };
    let (_, changes, locks) = branch.into_parts();
    let mut why = if client.mode() == Mode::Xa { Why::Mode } else { xa.why_uncaptured().unwrap_or_default() };
    if xa.has_uncaptured_writes() {
        // Rolling back to a savepoint warns if the transaction has written what cannot be rolled back.
        let probe =
            batch::each(client.connection, &["SAVEPOINT `rowback probe`", "ROLLBACK TO `rowback probe`"]).await?;
        if matches!(probe.last(), Some(Reply::Ok(ok)) if ok.warnings > 0) {
            tracing::warn!(xid = %xa.xid(), "the database warns that a branch wrote a non-transactional table");
            why = Why::NonTransactional;
        }
    }
    let tables: BTreeSet<_> = changes.labels().chain(xa.uncaptured_tables()).collect();
    let register = Register {
        xid: xa.xid().clone(),
        record: RecordRef::xa(xa.branch()),
        tables: tables.into_iter().take(MAX_TABLES).collect(),
        locks,
        why,
    };
    client.context.link.register(register).await.map_err(Error::nothing_done)?;
    client.context.metrics.count_branch("xa", why);
    Ok(())
}
