//! What a proxy tells its coordinator unasked, so that neither a lost store nor a cloned database goes unnoticed.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use tokio::time::{sleep, timeout};

use super::Agent;
use super::message::*;
use super::session::Session;
use crate::types::*;

const LOOK_EVERY: Duration = Duration::from_secs(2);
const LOOK_WITHIN: Duration = Duration::from_secs(10);
const SEARCH_EVERY: Duration = Duration::from_secs(60);
/// A prepared branch holds row locks, so it is looked for more often.
const RECONCILE_EVERY: Duration = Duration::from_secs(5);

/// Reads and stores the facts in a proxy's database that the coordinator checks its store against. An error is a reason
/// that holds no row values.
pub trait RecoveryProbe: Send + Sync {
    /// Reads which server the proxy reaches, and the log position stored there.
    fn standing(&self) -> BoxFuture<'_, Result<Standing, String>>;

    /// Stores `position` in the database. It comes before phase two, which deletes the other traces of a decision.
    fn store_position(&self, position: LogPosition) -> BoxFuture<'_, Result<(), String>>;

    /// Lists the next committed undo records, or none at the end.
    fn records(&self, after: Option<(Xid, BranchId)>) -> BoxFuture<'_, Result<Vec<(Xid, BranchId)>, String>>;

    /// Reads what the coordinator needs to adopt a record. Returns `None` if the record has gone.
    fn describe(&self, xid: Xid, branch: BranchId) -> BoxFuture<'_, Result<Option<Orphan>, String>>;

    /// Lists this database's prepared XA branches.
    fn prepared(&self) -> BoxFuture<'_, Result<Vec<(Xid, BranchId)>, String>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

/// Reports each change of the server that the proxy's connections lead to.
pub async fn follow_server(probe: &dyn RecoveryProbe, session: &Session, mut reported: Option<String>) -> Infallible {
    loop {
        sleep(LOOK_EVERY).await;
        let standing = timeout(LOOK_WITHIN, probe.standing()).await;
        let server = standing.ok().and_then(Result::ok).and_then(|standing| standing.server);
        if server != reported {
            reported.clone_from(&server);
            session.outbox.send(&ToCoordinator::Server(server));
        }
    }
}

/// Searches `undo_log` at intervals for records that no unfinished transaction claims, and reports them.
pub async fn report_orphans(probe: &dyn RecoveryProbe, session: &Session) -> Infallible {
    loop {
        if let Err(reason) = search(probe, session).await {
            tracing::warn!(reason, "could not check undo_log for records that the coordinator does not know");
        }
        sleep(SEARCH_EVERY).await;
    }
}

async fn ask(session: &Session, request: Request) -> Result<Reply, String> {
    match session.call(Arc::new(request)).await {
        Some(answer) => answer.map_err(|refusal| refusal.to_string()),
        None => Err("the link broke".to_owned()),
    }
}

/// Compares `XA RECOVER` with what the coordinator knows, for as long as the link lasts.
pub async fn reconcile_prepared(agent: &dyn Agent, session: &Session) -> Infallible {
    let mut logged = None;
    loop {
        let failure = reconcile(agent, session).await.err();
        if let Some(reason) = failure.as_ref().filter(|_| failure != logged) {
            tracing::warn!(reason, "could not check for prepared XA branches that the coordinator does not know");
        }
        logged = failure;
        sleep(RECONCILE_EVERY).await;
    }
}

/// A branch registers before it is prepared. So one that no unfinished transaction claims has come back in a crash of
/// its database, and gets the outcome of its transaction; or the store has lost it, and an operator must decide.
async fn reconcile(agent: &dyn Agent, session: &Session) -> Result<(), String> {
    let prepared = agent.recovery_probe().prepared().await?;
    if prepared.is_empty() {
        return Ok(());
    }
    let Reply::Unclaimed(mut unclaimed) = ask(session, Request::Unclaimed(prepared)).await? else { return Ok(()) };
    if !unclaimed.is_empty() {
        let still_prepared = agent.recovery_probe().prepared().await?;
        unclaimed.retain(|branch| still_prepared.contains(branch));
    }
    let mut outcome = Ok(());
    for (xid, branch) in unclaimed {
        let status = ask(session, Request::Status(xid.clone())).await?;
        let branch = BranchRef { xid: xid.clone(), record: RecordRef::xa(branch) };
        let finished = match status {
            Reply::Status(Status::Committed) => agent.commit_branches(vec![branch]).await == [true],
            Reply::Status(Status::RolledBack | Status::RollingBack | Status::Blocked) => {
                agent.roll_back_branch(branch, LogPosition::default()).await == RollbackOutcome::Done
            }
            _ => {
                let adopted = ask(session, Request::Adopt(Orphan { branch, tables: Vec::new() })).await;
                outcome = outcome.and(adopted.map(drop));
                continue;
            }
        };
        tracing::warn!(%xid, ?status, finished, "found a prepared XA branch of a decided global transaction");
    }
    outcome
}

async fn search(probe: &dyn RecoveryProbe, session: &Session) -> Result<(), String> {
    let ask = |request| ask(session, request);
    let mut after = None;
    let mut outcome = Ok(());
    loop {
        let page = probe.records(after).await?;
        after = page.last().cloned();
        if after.is_none() {
            return outcome;
        }
        let Reply::Unclaimed(unclaimed) = ask(Request::Unclaimed(page)).await? else { continue };
        let mut orphans = Vec::new();
        for (xid, branch) in unclaimed {
            orphans.extend(probe.describe(xid, branch).await?);
        }
        // One that is refused must not hide the others.
        let answers = join_all(orphans.into_iter().map(|orphan| ask(Request::Adopt(orphan)))).await;
        outcome = answers.into_iter().find_map(Result::err).map_or(outcome, Err);
    }
}
