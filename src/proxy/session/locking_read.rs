//! A locking read under an xid: it takes its rows' global locks, and is then relayed.

use std::time::Duration;

use super::attempt::{Attempt, Fault, Progress, Scope};
use super::client::Client;
use super::commit;
use super::error::{Error, Result};
use super::locker::Locker;
use super::request::Request;
use super::transaction::Transaction;
use super::user_variables::SavedVariables;
use crate::executor;
use crate::plan::{Input, LockingReadPlan};
use crate::proxy::connection::Outcome;
use crate::sql::{LockingBlock, OnLocked, Parsed};
use crate::types::{Owner, Refusal, Xid};

/// A longer `WAIT n` is cut to this.
const MAX_WAIT_SECONDS: u64 = 3600;

/// Waits until the rows that the read locks are decided, and then streams them to the client.
pub async fn run(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    request: Request<'_>,
    xid: &Xid,
    parsed: &Parsed,
    blocks: &[LockingBlock],
) -> Result<Outcome> {
    let context = client.context.clone();
    let variables = client.variables_for(request.statement).await?;
    let arguments = request.arguments()?;
    let keeps_row_locks = !client.autocommits();
    let policy = context.table_policy(transaction).await?;
    let own_wait = own_wait(blocks);
    let mut locker = Locker::new(&context, client.instance().await?, Owner::Transaction(xid.clone()), own_wait);
    let mut progress =
        Progress { holds_row_locks: client.may_hold_row_locks(transaction, &variables), ..Progress::default() };
    let input = Input {
        statement: request.statement,
        parsed,
        variables: &variables.for_plan,
        limits: context.limits(),
        policy: Some(&policy),
        cautious: false,
        calls_stateful_function: false,
    };
    let io = &mut Attempt {
        connection: client.connection,
        diagnostics: &mut client.server.diagnostics,
        locker: &mut locker,
        progress: &mut progress,
        request,
        variables: &variables,
        saved: &SavedVariables::default(),
        scope: Scope::Read { keeps_row_locks },
        xa: None,
        may_be_optimistic: false,
    };
    let rewritten = async {
        let tables = executor::load_tables(io, &input).await?;
        let plan = LockingReadPlan::new(&input, &tables, keeps_row_locks);
        executor::run_locking_read(io, &input, &plan, &arguments).await
    };
    let rewritten = rewritten.await;

    if progress.holds_row_locks || (keeps_row_locks && rewritten.is_ok()) {
        transaction.note_row_locks();
    }
    // A transaction that has its xid goes by these table settings from now on, even if the read has failed.
    if transaction.xid().is_some() || (keeps_row_locks && rewritten.is_ok()) {
        transaction.join(xid).fix_policy(&policy);
    }
    let has_nowait_error = own_wait.is_some() && !variables.dialect.server.mariadb;
    let rewritten = rewritten.map_err(|stop| explain(stop, &locker, has_nowait_error))?;
    if keeps_row_locks {
        transaction.join(xid).add_locks(locker.take_locks());
    } else {
        commit::store_locks(&context, xid.clone(), locker.take_locks()).await?;
    }
    locker.reword_kill(client.connection);
    locker.watch(client.connection.id(), request.relay(client.connection, rewritten.as_ref())).await
}

/// Returns how long the statement itself says to wait, with `NOWAIT` or `WAIT n`.
fn own_wait(blocks: &[LockingBlock]) -> Option<Duration> {
    let seconds = blocks.iter().filter_map(|block| match block.on_locked {
        OnLocked::WaitSeconds(seconds) => Some(seconds),
        OnLocked::Wait | OnLocked::Skip => None,
    });
    seconds.min().map(|seconds| Duration::from_secs(seconds.min(MAX_WAIT_SECONDS)))
}

/// Returns the client's error for a read that could not take its global locks.
fn explain(stop: executor::Error<Fault>, locker: &Locker, has_nowait_error: bool) -> Error {
    match stop {
        executor::Error::Refused(refused) | executor::Error::Retry(refused) => refused.into(),
        executor::Error::Io(Fault::Other(error)) => match error {
            Error::Coordinator(refusal @ Refusal::LockTimeout { .. }) if has_nowait_error => {
                Error::LockedNowait(refusal)
            }
            Error::Server(cause) if locker.has_killed(&cause) => Locker::own_branch_error(),
            other => other,
        },
        executor::Error::Io(_) => Error::out_of_step("a locking read was treated as a write"),
    }
}
