//! The client's statements that begin, end or partly roll back a local transaction.

use super::client::Client;
use super::commit::{self, Begun};
use super::error::Result;
use super::request::Request;
use super::transaction::Transaction;
use crate::executor::BranchChanges;
use crate::plan::Refused;
use crate::proxy::connection::Outcome;
use crate::sql::Control;
use crate::types::Xid;

/// Does what the statement means for the branch, and relays it. `xid` is the one that it runs under.
pub async fn run(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    request: Request<'_>,
    control: &Control,
    xid: Option<&Xid>,
) -> Result<Outcome> {
    match control {
        Control::Commit if transaction.xa().is_none() => return commit_as_written(client, transaction, request).await,
        // The client's own statement then finds nothing to end, and does the rest: chain, release or begin.
        Control::Commit => {
            commit::commit(client, transaction, Begun::ByClient).await?;
            client.server.opening.restate(client.connection).await?;
        }
        Control::Rollback if transaction.xa().is_some() => {
            commit::roll_back(client, transaction).await?;
            client.server.opening.restate(client.connection).await?;
        }
        Control::Begin | Control::Autocommit(_) => {
            if transaction.needs_proxy_to_end() && commits_implicitly(client, control).await? {
                commit::commit(client, transaction, Begun::ByClient).await?;
            }
        }
        Control::Savepoint(name) | Control::RollbackTo(name) | Control::Release(name) => {
            if !BranchChanges::can_name_savepoint(name) {
                return Err(Refused::new("its savepoint's name is not plain ASCII", "rename it").into());
            }
        }
        Control::Rollback => {}
    }
    let outcome = request.relay(client.connection, None).await?;
    if !outcome.failed {
        follow(transaction, control, xid);
    }
    Ok(outcome)
}

/// Registers the branch, and lets the client's own `COMMIT` commit it, with whatever `CHAIN` or `RELEASE` that has.
async fn commit_as_written(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    request: Request<'_>,
) -> Result<Outcome> {
    let is_branch = transaction.needs_proxy_to_end();
    let committable = commit::register(client, transaction, Begun::ByClient).await?;
    let outcome = request.relay(client.connection, None).await?;
    if !outcome.failed {
        committable.report_committed(client.context);
    } else if is_branch {
        // A registered record must not stay in a transaction that goes on.
        commit::roll_back(client, transaction).await?;
    }
    Ok(outcome)
}

/// Whether `BEGIN` or `SET autocommit` commits the open transaction.
async fn commits_implicitly(client: &mut Client<'_>, control: &Control) -> Result<bool> {
    let Control::Autocommit(value) = control else { return Ok(true) };
    client.variables().await?;
    let unclear = || Refused::new("rowback cannot tell whether it commits", "set autocommit to 0 or 1");
    Ok(value.ok_or_else(unclear)? && !client.connection.autocommit())
}

/// Does to the branch's row changes what a statement that succeeded has done to the rows.
fn follow(transaction: &mut Transaction, control: &Control, xid: Option<&Xid>) {
    if let (Control::Savepoint(_), Some(xid)) = (control, xid) {
        transaction.join(xid);
    }
    match (control, transaction.changes_mut()) {
        (Control::Begin | Control::Commit | Control::Rollback, _) => _ = transaction.reset(),
        (Control::Savepoint(name), Some(changes)) => changes.savepoint(name.clone()),
        (Control::RollbackTo(name), Some(changes)) => changes.rollback_to(name),
        (Control::Release(name), Some(changes)) => changes.release(name),
        _ => {}
    }
}
