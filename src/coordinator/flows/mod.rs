//! Flows: TCC, sagas and messages, on one durable scheduler of HTTP calls.
//!
//! `flow` says what a flow does next, `drive` does it in a task for each, `requests` are what applications ask, and
//! `repair` what operators do. A change is made on a copy, under the flow's mutex, and takes its place once it is
//! durable. So nothing that a crash could take back is ever seen or acted on. Writes share the machine's group commit,
//! and all of this lasts for one term.
//!
//! A flow under an xid is no branch of it: it waits for the transaction's decision, as any caller could.

mod drive;
mod flow;
mod keys;
mod repair;
mod requests;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Serialize;
use tokio::sync::{OwnedMutexGuard, watch};
use tokio_util::sync::CancellationToken;

pub use self::flow::{Flow, Kind, Progress, Rules, Stage, Step};
pub(super) use self::keys::load;
pub use self::requests::FlowError;
use super::Server;
use super::xids::Birth;
use crate::coordinator::calls::Caller;
use crate::types::{Gid, Refusal, lock};

const MAX_UNFINISHED: usize = 100_000;
const MAX_UNFINISHED_BYTES: usize = 512 << 20;
const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// The flows of one term, and the tasks that drive them.
pub struct Flows {
    server: Server,
    caller: Arc<Caller>,
    /// The unfinished flows, and the gids that a request is at work on.
    entries: Mutex<BTreeMap<Gid, Arc<Entry>>>,
    bytes: AtomicUsize,
    /// By kind, those that succeeded and those that failed.
    ended: [[AtomicU64; 2]; 3],
    /// Those that succeeded, and all others.
    calls: [AtomicU64; 2],
    /// Undecided flows of an earlier term rest until then, so that proxies can report that the store is an old backup.
    heard_ms: u64,
    started_ms: u64,
    /// Tells the term that these flows belong to from every other term of this process.
    pub(super) term_id: u64,
    term_ended: CancellationToken,
}

struct Entry {
    /// Held while the flow changes. False once the entry has left the map.
    turn: Arc<tokio::sync::Mutex<bool>>,
    flow: watch::Sender<Option<Arc<Flow>>>,
}

/// The right to change one gid's flow.
struct Turn {
    flows: Arc<Flows>,
    gid: Gid,
    entry: Arc<Entry>,
    listed: OwnedMutexGuard<bool>,
}

/// Figures about flows, since the term began.
#[derive(Clone, Debug, Default, Serialize)]
pub struct FlowStats {
    /// Each of these is by kind.
    pub unfinished: [u64; 3],
    pub stuck: [u64; 3],
    pub succeeded: [u64; 3],
    pub failed: [u64; 3],
    pub calls_succeeded: u64,
    pub calls_failed: u64,
}

impl Flows {
    /// Takes over the unfinished flows of the store. Nothing runs until `start`.
    pub(super) fn new(
        server: Server,
        caller: Arc<Caller>,
        unfinished: Vec<Flow>,
        term_ended: CancellationToken,
    ) -> Arc<Self> {
        let bytes = AtomicUsize::new(unfinished.iter().map(Flow::bytes).sum());
        let entry = |flow: Flow| (flow.gid.clone(), Entry::new(Some(Arc::new(flow))));
        let entries = Mutex::new(unfinished.into_iter().map(entry).collect());
        let started_ms = server.now_ms();
        let (ended, calls) = Default::default();
        let heard_ms = started_ms + super::machine::GRACE_PERIOD_MS;
        let term_id = server.next_number();
        Arc::new(Self { term_id, server, caller, entries, bytes, ended, calls, heard_ms, started_ms, term_ended })
    }

    /// Starts to drive the inherited flows and to delete old ones. It needs a runtime, and its term to be the server's.
    pub(super) fn start(self: &Arc<Self>, inherited: Vec<Gid>, retention: Duration, restored: bool) {
        let flows = self.clone();
        self.spawn(async move {
            if restored && flows.doubt_the_past().await.is_err() {
                return;
            }
            for gid in inherited {
                flows.spawn(flows.clone().drive(gid));
            }
            flows.sweep(retention).await;
        });
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        tokio::spawn(self.term_ended.clone().run_until_cancelled_owned(work))
    }

    fn check_room(&self) -> Result<(), Refusal> {
        if lock(&self.entries).len() > MAX_UNFINISHED || self.bytes.load(Ordering::Relaxed) > MAX_UNFINISHED_BYTES {
            let reason = "too many flows are unfinished; see `rowback flows list`, and try again later".into();
            return Err(Refusal::Unreachable { reason });
        }
        Ok(())
    }

    fn unfinished(&self) -> Vec<Arc<Flow>> {
        lock(&self.entries).values().filter_map(|entry| entry.current()).filter(|flow| !flow.stage.is_final()).collect()
    }

    /// Returns the begin time of the oldest transaction whose outcome a flow has yet to learn. Outcomes from then on
    /// must not be deleted.
    pub(super) fn needs_outcomes_from_ms(&self) -> Option<u64> {
        let waiting = self.unfinished().into_iter().filter(|flow| flow.stage == Stage::Prepared);
        waiting.filter_map(|flow| Some(Birth::of(flow.xid.as_ref()?)?.begun_ms)).min()
    }

    /// Counts the flows and their calls.
    pub fn stats(&self) -> FlowStats {
        let ended = |outcome: usize| self.ended.each_ref().map(|counts| counts[outcome].load(Ordering::Relaxed));
        let [calls_succeeded, calls_failed] = self.calls.each_ref().map(|count| count.load(Ordering::Relaxed));
        let mut stats =
            FlowStats { succeeded: ended(0), failed: ended(1), calls_succeeded, calls_failed, ..Default::default() };
        for flow in self.unfinished() {
            stats.unfinished[flow.kind as usize] += 1;
            stats.stuck[flow.kind as usize] += u64::from(
                flow.in_doubt
                    || flow.hold.is_some()
                    || flow.steps.iter().chain([&flow.check_back]).any(|step| step.setback.is_some()),
            );
        }
        stats
    }

    /// Puts the undecided flows of earlier terms in doubt. The store has gone back in time, so they may have been
    /// decided since.
    pub(super) fn went_back(self: &Arc<Self>) {
        let flows = self.clone();
        self.spawn(async move { flows.doubt_the_past().await });
    }

    /// Whether it could have gone either way since, should the store turn out to be a backup.
    fn may_be_stale(&self, flow: &Flow) -> bool {
        let undecided =
            matches!((flow.kind, flow.stage), (Kind::Tcc, Stage::Prepared) | (Kind::Saga, Stage::Submitted));
        undecided && flow.xid.is_none() && flow.begun_ms < self.started_ms
    }

    async fn doubt_the_past(self: &Arc<Self>) -> Result<(), Refusal> {
        let doubt = async |flow: Arc<Flow>| {
            let mut turn = self.turn(&flow.gid).await;
            let Some(flow) = turn.entry.current().filter(|flow| self.may_be_stale(flow)) else { return Ok(()) };
            turn.store(Flow { in_doubt: true, ..Flow::clone(&flow) }).await
        };
        let doubts: Vec<_> = self.unfinished().into_iter().filter(|flow| self.may_be_stale(flow)).map(doubt).collect();
        futures_util::future::try_join_all(doubts).await.map(drop)
    }

    async fn sweep(self: &Arc<Self>, retention: Duration) {
        loop {
            self.caller.tidy();
            let before_ms = self.server.now_ms().saturating_sub(retention.as_millis() as u64);
            let deletes = self.server.read(move |ledger| keys::sweep(ledger, before_ms)).await.unwrap_or_default();
            let more = deletes.len() >= keys::SWEEP_PAGE;
            if deletes.is_empty() || self.server.write_for(self, deletes).await.is_err() || !more {
                tokio::time::sleep(SWEEP_EVERY).await;
            }
        }
    }

    async fn turn(self: &Arc<Self>, gid: &Gid) -> Turn {
        loop {
            let entry = lock(&self.entries).entry(gid.clone()).or_insert_with(|| Entry::new(None)).clone();
            let listed = entry.turn.clone().lock_owned().await;
            if *listed {
                return Turn { flows: self.clone(), gid: gid.clone(), entry, listed };
            }
        }
    }
}

impl Entry {
    fn new(flow: Option<Arc<Flow>>) -> Arc<Self> {
        Arc::new(Self { turn: Arc::new(true.into()), flow: watch::Sender::new(flow) })
    }

    fn current(&self) -> Option<Arc<Flow>> {
        self.flow.borrow().clone()
    }
}

impl Turn {
    /// Unfinished or finished.
    async fn find(&self) -> Result<Option<Arc<Flow>>, Refusal> {
        match self.entry.current() {
            Some(flow) => Ok(Some(flow)),
            None => self.flows.read_ended(&self.gid).await,
        }
    }

    /// Stores a new flow, and starts it.
    async fn begin(&mut self, mut flow: Flow) -> Result<(), Refusal> {
        let flows = self.flows.clone();
        flows.check_room()?;
        flow.begun_ms = flows.server.now_ms();
        self.store(flow).await?;
        flows.spawn(flows.clone().drive(self.gid.clone()));
        Ok(())
    }

    /// It fails only with the term. It must not be cancelled before that, or the store and the memory would differ.
    async fn store(&mut self, flow: Flow) -> Result<(), Refusal> {
        self.flows.server.write_for(&self.flows, keys::store(&flow)).await?;
        if flow.stage.is_final() {
            self.flows.ended[flow.kind as usize][usize::from(flow.stage == Stage::Failed)]
                .fetch_add(1, Ordering::Relaxed);
        }
        self.show(flow);
        Ok(())
    }

    /// For a change that may be lost.
    fn show(&mut self, flow: Flow) {
        let bytes = |flow: &Flow| if flow.stage.is_final() { 0 } else { flow.bytes() };
        self.flows.bytes.fetch_add(bytes(&flow), Ordering::Relaxed);
        let former = self.entry.flow.send_replace(Some(Arc::new(flow)));
        self.flows.bytes.fetch_sub(former.as_deref().map_or(0, bytes), Ordering::Relaxed);
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.entry.current().is_none_or(|flow| flow.stage.is_final()) {
            *self.listed = false;
            lock(&self.flows.entries).remove(&self.gid);
        }
    }
}
