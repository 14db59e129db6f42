//! A running coordinator: the machine behind a mutex, a clock, and a thread that serves the store.
//!
//! Callers step the machine on their own task and hand out its effects there, so a request that needs no write wakes
//! no other thread.

mod flows;
mod operations;
mod repair;
mod settings;
#[cfg(test)]
mod tests;
mod writer;

use std::cell::Cell;
use std::collections::{HashMap, VecDeque};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, LockResult, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};
use url::Url;

pub use self::operations::ProxyView;
pub use self::repair::RepairError;
pub use self::settings::TablesView;
use super::flows::Flows;
use super::ledger::Ledger;
use super::machine::{Effect, Input, Machine, TICK_MS};
use super::stats::{Stats, Times};
use super::store::{Embedded, LeaderLease, Store, StoreError, etcd};
use super::{Call, LinkId};
use crate::coordinator::calls::Caller;
use crate::rpc::frame::Outbox;
use crate::rpc::{Answer, Revision, ToProxy};
use crate::types::{
    CoordinatorId, DatabaseId, Inspected, LockModes, LogPosition, Refusal, TableMatches, TableSettings,
};

/// Where the store is.
pub enum Place {
    Directory(PathBuf),
    /// `url` is where the other coordinators and the proxies reach this one.
    Etcd {
        settings: Box<etcd::Settings>,
        url: Url,
    },
}

/// Whether a coordinator serves requests, and if not, why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    Serving,
    Standby {
        leader: Url,
    },
    /// It knows of no leader, and one may appear at any moment.
    Electing,
    /// Its store has failed, or it is stopping.
    Down,
}

/// What a coordinator is started with.
pub struct Options {
    pub place: Place,
    /// How long the outcome of a finished transaction can be asked for.
    pub keep_outcomes: Duration,
    /// The store comes from a backup.
    pub restored: bool,
    pub caller: Caller,
}

impl Options {
    /// The default of `keep_outcomes`.
    pub const DEFAULT_KEEP_OUTCOMES_SECS: u64 = 3600;
}

/// A handle on a running coordinator.
#[derive(Clone)]
pub struct Server(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    /// Wakes the writer.
    work: Condvar,
    /// A proxy has applied lock modes or table settings, or has gone.
    settings_applied: Notify,
    /// The writer has closed the store for good.
    stopped: CancellationToken,
    /// Numbers links and local calls, from 1.
    counter: AtomicU64,
    started: Instant,
    started_ms: u64,
    /// What this coordinator is called in etcd.
    url: Option<Url>,
    caller: Arc<Caller>,
    runtime: tokio::runtime::Handle,
}

struct State {
    term: Result<Term, Vacancy>,
    stopping: bool,
    /// The next term is the first on a store that comes from a backup.
    restored: bool,
}

#[derive(PartialEq)]
struct Vacancy {
    role: Role,
    reason: String,
}

impl Vacancy {
    fn down(reason: impl Into<String>) -> Self {
        Self { role: Role::Down, reason: reason.into() }
    }
}

/// The life of one machine, from opening the store until that fails. Dropping it fails its calls and ends its links.
pub(super) struct Term {
    pub id: CoordinatorId,
    machine: Machine,
    flows: Arc<Flows>,
    _flows_end: DropGuard,
    leader_lease: Option<Arc<LeaderLease>>,
    pub peers: HashMap<LinkId, Peer>,
    callers: HashMap<u64, oneshot::Sender<Answer>>,
    errands: VecDeque<Errand>,
    /// How long the store took for each job.
    syncs: Times,
    /// The durable modes, and how often they have changed in this term.
    pub modes: LockModes,
    pub modes_version: u64,
    /// The same for table settings.
    pub tables: TableSettings,
    pub tables_version: u64,
}

/// A proxy that is linked.
pub(super) struct Peer {
    pub name: String,
    pub database: DatabaseId,
    /// The newest that both ends know. A message of a later one would end the link.
    pub revision: Revision,
    pub linked_at_ms: u64,
    pub outbox: Arc<Outbox<ToProxy>>,
    /// The last `modes_version` and `tables_version` that it has applied.
    pub applied_version: Option<u64>,
    pub applied_tables: Option<u64>,
    /// What it has found on its server since the table settings last changed.
    pub table_matches: TableMatches,
    pub inspections: HashMap<u64, oneshot::Sender<Inspected>>,
    /// The last that it was sent.
    pub position: Cell<LogPosition>,
    pub _hang_up: DropGuard,
}

impl Peer {
    fn tell(&self, position: LogPosition) {
        if self.position.replace(position) != position {
            self.outbox.send(&ToProxy::LogPosition(position));
        }
    }
}

/// A read for an operator, done by the writer between jobs.
type Errand = Box<dyn FnOnce(&mut Ledger) + Send>;
type Opener = Box<dyn Fn() -> Result<Box<dyn Store>, StoreError> + Send>;

impl Server {
    /// Starts a coordinator. Returns once the store is open and its locks are restored, or it is clear that this must
    /// wait for etcd.
    pub async fn start(options: Options) -> anyhow::Result<Self> {
        let (place, url, opener): (_, _, Opener) = match options.place {
            Place::Directory(path) => {
                (path.display().to_string(), None, Box::new(move || Ok(Box::new(Embedded::open(&path)?))))
            }
            Place::Etcd { settings, url } => {
                let cluster = etcd::Cluster::new(&settings, url.to_string())?;
                (format!("etcd, under {}", settings.prefix), Some(url), Box::new(move || Ok(Box::new(cluster.lead()?))))
            }
        };
        let started = Self::start_on(opener, url, options.keep_outcomes, options.restored, options.caller).await;
        started.with_context(|| format!("cannot open the coordinator's store in {place}"))
    }

    async fn start_on(
        opener: Opener,
        url: Option<Url>,
        keep_outcomes: Duration,
        restored: bool,
        caller: Caller,
    ) -> anyhow::Result<Self> {
        let server = Self(Arc::new(Shared {
            state: Mutex::new(State {
                term: Err(Vacancy::down("the coordinator is starting")),
                stopping: false,
                restored,
            }),
            work: Condvar::new(),
            settings_applied: Notify::new(),
            stopped: CancellationToken::new(),
            counter: AtomicU64::new(1),
            started: Instant::now(),
            started_ms: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
            url,
            caller: Arc::new(caller),
            runtime: tokio::runtime::Handle::current(),
        }));
        let (opened, first_open) = oneshot::channel();
        let writer = server.clone();
        std::thread::Builder::new().name("store".into()).spawn(move || writer.write(&opener, keep_outcomes, opened))?;
        first_open.await??;
        tokio::spawn(server.0.stopped.clone().run_until_cancelled_owned(server.clone().tick()));
        Ok(server)
    }

    /// Writes what has gathered, ends every link and closes the store.
    pub async fn stop(&self) {
        self.state().stopping = true;
        self.0.work.notify_one();
        self.0.stopped.cancelled().await;
    }

    /// Checks that requests can be served.
    pub fn ready(&self) -> Result<(), Refusal> {
        self.with_term(|_| ())
    }

    /// Returns whether this coordinator serves, stands by or is down.
    pub fn role(&self) -> Role {
        self.state().term.as_ref().map_or_else(|vacancy| vacancy.role.clone(), |_| Role::Serving)
    }

    /// Returns the figures of the present term.
    pub fn stats(&self) -> Result<Stats, Refusal> {
        self.with_term(|term| Stats {
            proxies: term.peers.len() as u64,
            syncs: term.syncs.clone(),
            ..term.machine.stats()
        })
    }

    async fn tick(self) {
        loop {
            tokio::time::sleep(Duration::from_millis(TICK_MS)).await;
            let tick = |term: &mut Term| {
                self.step(term, Input::Tick);
                term.peers.values().for_each(|peer| peer.tell(term.machine.log_position()));
            };
            self.with_term(tick).ok();
        }
    }

    /// Returns the wall clock at the start, moved on by the monotonic one: setting the system's time expires nothing.
    pub(super) fn now_ms(&self) -> u64 {
        self.0.started_ms + self.0.started.elapsed().as_millis() as u64
    }

    /// Returns a new number for a link or a local call.
    pub(super) fn next_number(&self) -> u64 {
        self.0.counter.fetch_add(1, Ordering::Relaxed)
    }

    /// Wakes those who wait for proxies to apply a change of settings.
    pub(super) fn note_settings_applied(&self) {
        self.0.settings_applied.notify_waiters();
    }

    /// Every answer comes through here, so none is given from a term in which another coordinator may lead.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.unpoison(self.0.state.lock());
        if state
            .term
            .as_ref()
            .is_ok_and(|term| term.leader_lease.as_ref().is_some_and(|leader_lease| !leader_lease.holds()))
        {
            tracing::info!("this coordinator no longer leads");
            state.term = Err(self.vacancy(&StoreError::Deposed));
            self.0.work.notify_one();
        }
        state
    }

    /// A machine that panicked half-way through a step is not trusted; the writer recovers another from the store.
    fn unpoison<'a>(&self, locked: LockResult<MutexGuard<'a, State>>) -> MutexGuard<'a, State> {
        locked.unwrap_or_else(|poisoned| {
            let mut state = poisoned.into_inner();
            state.term = Err(Vacancy::down("the coordinator is recovering from an internal error"));
            self.0.state.clear_poison();
            self.0.work.notify_one();
            state
        })
    }

    /// Runs `work` under the mutex, or refuses if this coordinator does not serve.
    pub(super) fn with_term<T>(&self, work: impl FnOnce(&mut Term) -> T) -> Result<T, Refusal> {
        self.state().term.as_mut().map(work).map_err(|vacancy| Refusal::Unreachable { reason: vacancy.reason.clone() })
    }

    /// Gives the machine one input, sends its effects, and wakes the writer if there is a job.
    pub(super) fn step(&self, term: &mut Term, input: Input) {
        let had_job = term.machine.has_job();
        term.machine.step(self.now_ms(), input);
        for effect in term.machine.take_effects() {
            let (link, message) = match effect {
                Effect::Answer(Call { link: LinkId::LOCAL, id }, answer) => {
                    term.callers.remove(&id).map(|caller| caller.send(answer));
                    continue;
                }
                Effect::Answer(Call { link, id }, answer) => (link, ToProxy::Answer { id, answer }),
                Effect::RollBackBranch { link, work, branch } => (link, ToProxy::RollBackBranch { work, branch }),
                Effect::Repair { link, work, request } => (link, ToProxy::Repair { work, request }),
                Effect::CommitBranches { link, work, branches } => (link, ToProxy::CommitBranches { work, branches }),
                Effect::Tables(tables) => {
                    term.tables = tables;
                    term.tables_version += 1;
                    term.peers.values_mut().for_each(|peer| peer.send_tables(term.tables_version, &term.tables));
                    continue;
                }
                Effect::Modes(modes) => {
                    term.modes = modes.clone();
                    term.modes_version += 1;
                    let message = ToProxy::Modes { version: term.modes_version, modes };
                    term.peers.values().for_each(|peer| peer.outbox.send(&message));
                    continue;
                }
            };
            if let Some(peer) = term.peers.get(&link) {
                peer.tell(term.machine.log_position());
                peer.outbox.send(&message);
            }
        }
        if term.machine.take_went_back() {
            let _runtime = self.0.runtime.enter();
            term.flows.went_back();
        }
        if !had_job && term.machine.has_job() {
            self.0.work.notify_one();
        }
    }
}
