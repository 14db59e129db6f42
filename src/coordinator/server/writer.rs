//! The thread that owns the store. While it syncs one job the next one gathers, which is all there is to group commit.

use std::mem::discriminant;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{Opener, Role, Server, Term, Vacancy};
use crate::coordinator::flows::{self, Flows};
use crate::coordinator::ledger::Ledger;
use crate::coordinator::machine::{Input, Machine};
use crate::coordinator::record::Identity;
use crate::coordinator::store::StoreError;
use crate::types::CoordinatorId;

const SWEEP_EVERY: Duration = Duration::from_secs(1);
/// Each new flow reads once, so many reads may be waiting; but so may the next write.
const READS_BETWEEN_JOBS: Duration = Duration::from_millis(2);
const REOPEN_EVERY: Duration = Duration::from_secs(1);
/// How often a standby looks whether the lead is free.
const CAMPAIGN_EVERY: Duration = Duration::from_millis(100);

/// redb panics on some kinds of damage.
fn catching<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(StoreError::Damaged("reading it failed".into())))
}

impl Server {
    /// Opens the store and serves it, term after term, until the server stops. A write that failed may or may not be on
    /// disk. So no answer that depends on it is given, the term ends, and the next one believes only what it reads
    /// back.
    pub(super) fn write(&self, opener: &Opener, retention: Duration, opened: oneshot::Sender<Result<(), StoreError>>) {
        let _stopped = self.0.stopped.clone().drop_guard();
        let mut opened = Some(opened);
        let mut logged = None;
        loop {
            let served = catching(|| {
                let mut ledger = self.begin_term(opener, retention)?;
                opened.take().map(|opened| opened.send(Ok(())));
                logged = None;
                self.serve(&mut ledger, retention)
            });
            let mut pause = CAMPAIGN_EVERY;
            if let Err(error) = served {
                let vacancy = self.vacancy(&error);
                let down = vacancy.role == Role::Down;
                if let Some(opened) = opened.take_if(|_| down) {
                    return drop(opened.send(Err(error)));
                }
                let news = Some((discriminant(&error), vacancy.role.clone()));
                if std::mem::replace(&mut logged, news.clone()) != news {
                    match error {
                        StoreError::Standby { .. } | StoreError::Deposed => tracing::info!("{}", vacancy.reason),
                        _ => tracing::error!(%error, "the store has failed; nothing is answered until it works again"),
                    }
                }
                self.state().term = Err(vacancy);
                opened.take().map(|opened| opened.send(Ok(())));
                pause = if down { REOPEN_EVERY } else { pause };
            }
            let mut state = self.state();
            if state.stopping {
                state.term = Err(Vacancy::down("the coordinator is stopping"));
                return;
            }
            drop(self.0.work.wait_timeout(state, pause));
        }
    }

    /// Returns the role and the reason that follow from a store that cannot be used.
    pub(super) fn vacancy(&self, error: &StoreError) -> Vacancy {
        let (role, reason) = match error {
            StoreError::Standby { leader } => {
                match leader.parse().ok().filter(|url| Some(url) != self.0.url.as_ref()) {
                    Some(url) => (Role::Standby { leader: url }, format!("this coordinator stands by, as {error}")),
                    None => {
                        let hint = "if this lasts, give each coordinator an --advertise of its own";
                        (Role::Electing, format!("waiting for the lease of an earlier {leader} to end; {hint}"))
                    }
                }
            }
            StoreError::Deposed | StoreError::Unreachable(_) => (Role::Electing, error.to_string()),
            _ => (Role::Down, format!("the coordinator's store has failed: {error}")),
        };
        Vacancy { role, reason }
    }

    fn begin_term(&self, opener: &Opener, retention: Duration) -> Result<Ledger, StoreError> {
        let fresh = Identity { id: CoordinatorId::random(), secret: rand::random() };
        let store = opener()?;
        let leader_lease = store.leader_lease();
        if leader_lease.is_some() {
            self.state().term = Err(Vacancy { role: Role::Electing, reason: "it is taking the lead".into() });
        }
        let (mut ledger, recovered) = Ledger::open(store, fresh)?;
        let id = recovered.identity.id;
        let modes = recovered.modes.clone();
        let unfinished = recovered.open.len();
        let tables = recovered.tables.clone();
        let mut machine = Machine::recover(recovered, self.now_ms(), rand::random())?;
        let inherited = flows::load(&mut ledger)?;
        let restored = self.state().restored;
        if restored {
            machine.step(self.now_ms(), Input::Restored);
            machine.take_went_back();
            if let Some(job) = machine.take_job() {
                machine.step(self.now_ms(), Input::JobDone(ledger.run(job)?));
            }
            self.state().restored = false;
        }
        tracing::info!(coordinator = %id, unfinished, "opened the coordinator's store; this coordinator leads");
        let (peers, callers, errands, syncs) = Default::default();
        let gids = inherited.iter().map(|flow| flow.gid.clone()).collect();
        let ended = CancellationToken::new();
        let flows = Flows::new(self.clone(), self.0.caller.clone(), inherited, ended.clone());
        self.state().term = Ok(Term {
            id,
            machine,
            flows: flows.clone(),
            _flows_end: ended.drop_guard(),
            leader_lease,
            peers,
            callers,
            errands,
            syncs,
            modes,
            modes_version: 0,
            tables,
            tables_version: 0,
        });
        let _runtime = self.0.runtime.enter();
        flows.start(gids, retention, restored);
        Ok(ledger)
    }

    /// Returns when the term has ended or the server stops.
    fn serve(&self, ledger: &mut Ledger, retention: Duration) -> Result<(), StoreError> {
        let mut next_sweep = Instant::now();
        loop {
            let mut state = self.state();
            let stopping = state.stopping;
            let Ok(term) = &mut state.term else { return Ok(()) };
            if stopping {
                self.step(term, Input::Tick);
            }
            let job = term.machine.take_job();
            let mut errand = term.errands.pop_front();
            let now_ms = term.machine.now_ms();
            let until_sweep = next_sweep.saturating_duration_since(Instant::now());
            if job.is_none() && errand.is_none() && !stopping && !until_sweep.is_zero() {
                // Poison is left for `state` to find.
                drop(self.0.work.wait_timeout(state, until_sweep));
                continue;
            }
            drop(state);
            if let Some(job) = job {
                let started = Instant::now();
                let syncs = !job.ops.is_empty();
                let done = ledger.run(job)?;
                let took_ms = started.elapsed().as_secs_f64() * 1e3;
                let finish = |term: &mut Term| {
                    if syncs {
                        term.syncs.add(took_ms);
                    }
                    self.step(term, Input::JobDone(done));
                };
                self.with_term(finish).ok();
            }
            if stopping {
                return Ok(());
            }
            let reading = Instant::now();
            while let Some(read) = errand.take() {
                read(ledger);
                if reading.elapsed() < READS_BETWEEN_JOBS {
                    errand = self.with_term(|term| term.errands.pop_front()).ok().flatten();
                }
            }
            if until_sweep.is_zero() {
                let Ok(flows) = self.flows() else { return Ok(()) };
                let before_ms = now_ms.saturating_sub(retention.as_millis() as u64);
                if !ledger
                    .sweep(flows.needs_outcomes_from_ms().map_or(before_ms, |needed_ms| needed_ms.min(before_ms)))?
                {
                    next_sweep = Instant::now() + SWEEP_EVERY;
                }
            }
        }
    }
}
