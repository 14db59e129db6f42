//! The coordinator as a state machine: inputs and the time go in, effects and jobs for the store come out.
//!
//! A change is made in memory at once, so that the next input sees it, and is queued for the store. Whatever would let
//! the outside see it (an answer, a freed lock, phase-two work) waits in the `Journal` until the store has synced it.
//! If the store fails, the machine is thrown away with all that waited, and a new one is recovered from the store.

mod doubt;
mod journal;
mod local_commits;
mod phase_two;
mod repair;
mod requests;
mod servers;
mod settings;
mod stats;
#[cfg(test)]
mod tests;
mod transaction;
mod watchers;
mod xa;

use std::collections::{BTreeMap, BTreeSet};

pub(super) use self::doubt::GRACE_PERIOD_MS;
use self::doubt::GracePeriod;
use self::journal::{Journal, Then};
use self::local_commits::LocalCommits;
use self::phase_two::Dispatcher;
use self::servers::Servers;
pub use self::settings::TableChange;
use self::transaction::Transaction;
use self::watchers::Watcher;
use super::audit::Filed;
use super::history::History;
use super::ledger::{Job, JobDone, Recovered, Unfinished};
use super::locks::{LockCursor, LockTable, LockView, WaitView};
use super::record::{self, Filter, Resolving, State, Summary};
use super::stats::Counts;
use super::store::{Op, StoreError};
use super::xids::Issuer;
use super::{Call, LinkId};
use crate::rpc::{Answer, Reply, Request};
use crate::types::{
    BranchId, BranchRef, DatabaseId, LockMode, LockModes, LogPosition, Owner, RepairRequest, RollbackOutcome, Status,
    TablePattern, TableSettings, Xid,
};

/// How often `Input::Tick` should come. It bounds the lateness of timeouts, and paces clean-up.
pub const TICK_MS: u64 = 50;

/// Something that happens to the machine.
#[derive(Debug)]
pub(super) enum Input {
    Request(Call, Request),
    /// The caller no longer waits. It may still get an answer.
    Cancel(Call),
    /// Sets a lock mode, or with no mode drops a table's exception.
    SetMode {
        call: Call,
        table: Option<String>,
        mode: Option<LockMode>,
        filed: Box<Filed>,
    },
    /// Changes the settings of a table.
    SetTable {
        call: Call,
        table: TablePattern,
        change: TableChange,
        filed: Box<Filed>,
    },
    /// Is answered once everything so far is durable.
    Sync(Call),
    /// Records that are not the machine's. Is answered once they are durable.
    Write(Call, Vec<Op>),
    /// Is answered once the transaction is not active.
    Follow(Call, Xid),
    /// Decides a transaction that is in doubt. `against_outcome` allows the opposite of a known outcome.
    Settle {
        call: Call,
        xid: Xid,
        commit: bool,
        against_outcome: bool,
        filed: Box<Filed>,
    },
    /// `parts` store the rows of its audit entry.
    Resolve {
        call: Call,
        xid: Xid,
        branch: BranchId,
        resolving: Box<Resolving>,
        parts: Vec<Op>,
    },
    /// Keeps the writes of a branch whose undo record is missing.
    KeepWithoutRecord {
        call: Call,
        xid: Xid,
        branch: BranchId,
        filed: Box<Filed>,
    },
    Abandon {
        call: Call,
        xid: Xid,
        filed: Box<Filed>,
    },
    /// An operator says that the store comes from a backup.
    Restored,
    /// A proxy or its database has seen this log position. Comes before the `LinkUp`.
    PositionSeen(LogPosition),
    /// The writable server that a link leads to. Comes before the `LinkUp`, and at each change.
    Server(LinkId, DatabaseId, Option<String>),
    /// The link's proxy reports a missing undo record as `Done`. Comes before the `LinkUp`.
    Outdated(LinkId),
    LinkUp(LinkId, DatabaseId),
    LinkDown(LinkId),
    Release {
        link: LinkId,
        guard: u64,
    },
    Stalled(Owner),
    /// A branch's local `COMMIT` has succeeded on this server.
    CommittedLocally {
        xid: Xid,
        branch: BranchId,
        server: String,
    },
    BranchRolledBack {
        link: LinkId,
        work: u64,
        undone: RollbackOutcome,
    },
    BranchesCommitted {
        link: LinkId,
        work: u64,
        done: Vec<bool>,
    },
    JobDone(JobDone),
    Tick,
}

/// Something that the machine wants sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Answer(Call, Answer),
    RollBackBranch {
        link: LinkId,
        work: u64,
        branch: BranchRef,
    },
    Repair {
        link: LinkId,
        work: u64,
        request: RepairRequest,
    },
    CommitBranches {
        link: LinkId,
        work: u64,
        branches: Vec<BranchRef>,
    },
    /// These modes are durable, and are for every proxy.
    Modes(LockModes),
    /// These table settings are durable, and are for every proxy that can read them.
    Tables(TableSettings),
}

/// All the state of a coordinator's global transactions and locks.
pub(super) struct Machine {
    now_ms: u64,
    /// Added to the caller's clock, so that the machine's never runs backwards.
    skew_ms: u64,
    issuer: Issuer,
    /// Xids begun up to this time are vouched for by the store.
    vouched_until_ms: Option<u64>,
    transactions: BTreeMap<Xid, Transaction>,
    /// Each transaction's next deadline or retry.
    alarms: BTreeSet<(u64, Xid)>,
    /// Requests about xids that the store is being asked for.
    lookups: BTreeMap<Xid, Vec<(Call, Request)>>,
    /// How many requests are in `lookups`.
    looking_up: usize,
    locks: LockTable,
    guards: BTreeMap<u64, LinkId>,
    modes: LockModes,
    tables: TableSettings,
    dispatcher: Dispatcher,
    /// The local commits that have been heard of since the last tick.
    unstored_commits: Vec<(Xid, BranchId)>,
    watchers: BTreeMap<Xid, Vec<Watcher>>,
    servers: Servers,
    grace_period: GracePeriod,
    history: History,
    counts: Counts,
    journal: Journal,
    effects: Vec<Effect>,
}

impl Machine {
    /// Builds a machine from what the store holds. Every stored lock is held again before this returns. `serial` should
    /// be random.
    pub fn recover(recovered: Recovered, now_ms: u64, serial: u32) -> Result<Self, StoreError> {
        let issuer = Issuer::new(recovered.identity.secret, serial, recovered.periods);
        let mut machine = Self {
            now_ms: issuer.last_seen_ms().max(recovered.horizon_ms),
            skew_ms: 0,
            issuer,
            vouched_until_ms: None,
            transactions: BTreeMap::new(),
            alarms: BTreeSet::new(),
            lookups: BTreeMap::new(),
            looking_up: 0,
            locks: LockTable::default(),
            guards: BTreeMap::new(),
            modes: recovered.modes,
            tables: recovered.tables,
            dispatcher: Dispatcher::default(),
            unstored_commits: Vec::new(),
            watchers: BTreeMap::new(),
            servers: Servers::default(),
            grace_period: GracePeriod::default(),
            counts: Counts::default(),
            history: History::new(recovered.history, recovered.position, now_ms),
            journal: Journal::default(),
            effects: Vec::new(),
        };
        machine.set_clock(now_ms);
        machine.grace_period.until_ms = machine.now_ms + GRACE_PERIOD_MS;
        recovered.open.into_iter().try_for_each(|unfinished| machine.restore(unfinished))?;
        Ok(machine)
    }

    fn restore(&mut self, unfinished: Unfinished) -> Result<(), StoreError> {
        let Unfinished { xid, birth, head, branches, local_commits, locks } = unfinished;
        let damaged = |what: &str| StoreError::Damaged(format!("the transaction {xid} {what}"));
        let decided = head.state != State::Active && !head.state.in_doubt();
        // Only an operator's decision is stored without branches, for the sake of its audit entry.
        let branchless = decided && branches.is_empty();
        if head.undone > branches.len() || (branchless && head.repair.is_none()) {
            return Err(damaged("lacks branches"));
        }
        let owner = Owner::Transaction(xid.clone());
        let status = head.state.status();
        let local_commits = LocalCommits::recover(local_commits, &head.state);
        let mut transaction = Transaction { local_commits, ..Transaction::new(birth, head) };
        transaction.stored = true;
        transaction.inherited = true;
        transaction.lock_values = locks.len();
        branches.into_iter().for_each(|branch| transaction.add(branch));
        if decided && status != Status::Committed {
            transaction.order_for_rollback();
        }
        self.transactions.insert(xid.clone(), transaction);
        if status != Status::Committed {
            self.locks.seize(&owner, locks.into_iter().flatten()).map_err(|_| damaged("holds another's lock"))?;
        }
        self.recover_repair(&xid);
        if status == Status::Active {
            self.set_alarm(&xid, Some(birth.deadline_ms()));
        } else if branchless {
            self.finish(&xid);
        } else if decided {
            self.locks.rolling_back(&owner);
            self.start_phase_two(&xid);
        }
        Ok(())
    }

    /// Moves the clock and takes one input. `take_effects` and `take_job` then give what comes of it.
    pub fn step(&mut self, now_ms: u64, input: Input) {
        self.set_clock(now_ms);
        // So that a commit and its timeout have one order, however late the tick is.
        self.ring_alarms();
        match input {
            Input::Request(call, request) => self.request(call, request),
            Input::Cancel(call) => {
                self.drop_lookups(|waiting| waiting == call);
                self.locks.cancel(call);
            }
            Input::SetMode { call, table, mode, filed } => self.set_mode(call, table, mode, *filed),
            Input::SetTable { call, table, change, filed } => self.set_table(call, table, change, *filed),
            Input::Sync(call) => self.after(self.journal.latest(), Then::Answer(call, Ok(Reply::Done))),
            Input::Write(call, ops) => {
                ops.into_iter().for_each(|op| _ = self.journal.write(op));
                self.after(self.journal.latest(), Then::Answer(call, Ok(Reply::Done)));
            }
            Input::Follow(call, xid) => {
                match self.transactions.get_mut(&xid).filter(|found| found.head.state == State::Active) {
                    Some(transaction) => transaction.followers.push(call),
                    None => self.effects.push(Effect::Answer(call, Ok(Reply::Done))),
                }
            }
            Input::Settle { call, xid, commit, against_outcome, filed } => {
                self.settle(call, xid, commit, against_outcome, *filed)
            }
            Input::Resolve { call, xid, branch, resolving, parts } => {
                self.resolve(call, &xid, branch, *resolving, parts)
            }
            Input::KeepWithoutRecord { call, xid, branch, filed } => {
                self.keep_without_record(call, &xid, branch, *filed)
            }
            Input::Abandon { call, xid, filed } => self.abandon(call, xid, *filed),
            Input::Restored => self.went_back("the coordinator was started with --restored"),
            Input::PositionSeen(position) => self.position_seen(position),
            Input::Server(link, database, server) => self.servers.report(database, link, server),
            Input::Outdated(link) => self.dispatcher.note_outdated(link),
            Input::LinkUp(link, database) => {
                self.link_up(link, database);
                self.grace_period.heard.insert(database);
                self.resume_held();
            }
            Input::LinkDown(link) => {
                self.drop_lookups(|call| call.link == link);
                self.locks.cancel_where(|call| call.link == link);
                for guard in self.guards.keys().copied().collect::<Vec<_>>() {
                    self.release_guard(link, guard);
                }
                self.link_down(link);
                self.servers.leave(link);
            }
            Input::Release { link, guard } => self.release_guard(link, guard),
            Input::Stalled(owner) => self.locks.stalled(&owner),
            Input::CommittedLocally { xid, branch, server } => self.note_local_commit(&xid, branch, server),
            Input::BranchRolledBack { link, work, undone } => self.undone(link, work, undone),
            Input::BranchesCommitted { link, work, done } => self.branches_committed(link, work, &done),
            Input::JobDone(done) => {
                self.history.synced();
                self.journal.complete(done.number).into_iter().for_each(|then| self.run(then));
                done.found.into_iter().for_each(|(xid, found)| self.looked_up(xid, found));
            }
            Input::Tick => {
                self.resume_held();
                self.store_local_commits();
                self.journal.hurry();
                self.watch_phase_two();
            }
        }
        self.answer_lock_waits();
    }

    /// Takes the effects that have gathered.
    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Returns whether the store has work to do.
    pub fn has_job(&self) -> bool {
        self.journal.has_job()
    }

    /// Takes all that has gathered since the last job, which must be done by now.
    pub fn take_job(&mut self) -> Option<Job> {
        let mut job = self.journal.take_job()?;
        self.history.stamp(&mut job);
        Some(job)
    }

    /// Returns how far the store has durably come.
    pub fn log_position(&self) -> LogPosition {
        self.history.durable()
    }

    /// Returns whether this coordinator signed `xid`.
    pub fn issued(&self, xid: &Xid) -> bool {
        self.issuer.verify(xid).is_some()
    }

    /// Returns whether it has learned, since this was last asked, that its store has gone back in time.
    pub fn take_went_back(&mut self) -> bool {
        std::mem::take(&mut self.grace_period.went_back)
    }

    /// Returns the machine's time, which never runs backwards.
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    /// Describes an unfinished transaction. Like `list`, this may show what is not durable yet: pass it on only after
    /// an `Input::Sync`.
    pub fn summary(&self, xid: &Xid) -> Option<Summary> {
        const SHOWN_BRANCHES: usize = 1000;
        self.transactions.get(xid).map(|transaction| self.summarize(xid, transaction, SHOWN_BRANCHES))
    }

    /// Returns the unfinished transactions, oldest first.
    pub fn list(&self, filter: &Filter, after: Option<&Xid>) -> impl Iterator<Item = Summary> {
        use std::ops::Bound::{Excluded, Unbounded};
        let rest = self.transactions.range::<Xid, _>((after.map_or(Unbounded, Excluded), Unbounded));
        rest.filter(|(xid, Transaction { head, .. })| filter.admits(xid, head.name.as_deref(), &head.state))
            .map(|(xid, transaction)| self.summarize(xid, transaction, transaction::SUMMARY_BRANCHES))
    }

    /// Lists the longest waits for global locks, longest first.
    pub fn waits(&self) -> Vec<WaitView> {
        self.locks.waits()
    }

    /// Lists the held locks that follow `after`.
    pub fn locks(&self, after: Option<LockCursor>) -> impl Iterator<Item = (LockCursor, LockView)> {
        self.locks.list(after)
    }

    fn summarize(&self, xid: &Xid, transaction: &Transaction, branches: usize) -> Summary {
        Summary { trouble: self.trouble(transaction), ..transaction.summary(xid, self.now_ms, branches) }
    }

    fn set_clock(&mut self, now_ms: u64) {
        self.skew_ms += self.now_ms.saturating_sub(now_ms + self.skew_ms);
        self.now_ms = now_ms + self.skew_ms;
        self.counts.lock_timeouts += self.locks.advance_to(self.now_ms);
        self.answer_lock_waits();
    }

    fn set_alarm(&mut self, xid: &Xid, at_ms: Option<u64>) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        if let Some(old_ms) = std::mem::replace(&mut transaction.alarm_ms, at_ms) {
            self.alarms.remove(&(old_ms, xid.clone()));
        }
        self.alarms.extend(at_ms.map(|at_ms| (at_ms, xid.clone())));
    }

    fn ring_alarms(&mut self) {
        while self.alarms.first().is_some_and(|(at_ms, _)| *at_ms <= self.now_ms) {
            let Some((_, xid)) = self.alarms.pop_first() else { break };
            let Some(transaction) = self.transactions.get_mut(&xid) else { continue };
            transaction.alarm_ms = None;
            let birth = transaction.birth;
            if transaction.head.state != State::Active {
                self.resume_phase_two(&xid);
            } else if birth.deadline_ms() <= self.now_ms {
                match self.grace_period.reprieve(transaction, self.now_ms) {
                    None => self.time_out(&xid),
                    later_ms => self.set_alarm(&xid, later_ms),
                }
            } else {
                // It is lasting, so it is worth a record that keeps its name and lists it after a restart.
                if !std::mem::replace(&mut transaction.stored, true) {
                    self.journal.write(record::put(record::head_key(&xid), &transaction.head));
                }
                self.set_alarm(&xid, Some(birth.deadline_ms()));
            }
        }
        self.answer_lock_waits();
    }

    fn time_out(&mut self, xid: &Xid) {
        let timeout_ms = self.transactions[xid].birth.timeout_ms;
        self.counts.timed_out += 1;
        tracing::info!(%xid, timeout_ms, "timed out; rolling back");
        self.decide(xid, State::RollingBack { reason: format!("timed out after {timeout_ms} ms") });
    }

    fn release_guard(&mut self, link: LinkId, guard: u64) {
        if self.guards.get(&guard) == Some(&link) {
            self.guards.remove(&guard);
            self.locks.release(&Owner::Guard(guard));
        }
    }

    /// Does `then` once the job numbered `job` is durable.
    fn after(&mut self, job: u64, then: Then) {
        if let Some(then) = self.journal.defer(job, then) {
            self.run(then);
        }
    }

    fn run(&mut self, then: Then) {
        match then {
            Then::Answer(call, answer) => self.effects.push(Effect::Answer(call, answer)),
            Then::Vouch { until_ms } => self.vouched_until_ms = Some(until_ms),
            Then::StartPhaseTwo(xid) => self.start_phase_two(&xid),
            Then::Evict(xid) => {
                self.set_alarm(&xid, None);
                self.transactions.remove(&xid);
                self.locks.release(&Owner::Transaction(xid));
            }
            Then::PublishModes { modes, table, mode, by } => {
                let mode = mode.map_or_else(|| "the default".to_owned(), |mode| mode.to_string());
                tracing::info!(table = table.as_deref().unwrap_or("*"), mode, by, "lock mode changed");
                self.effects.push(Effect::Modes(modes));
            }
            Then::PublishTables { tables, detail, by } => {
                if let Some(change) = detail {
                    tracing::info!(change, by, "table settings changed");
                }
                self.effects.push(Effect::Tables(tables));
            }
        }
    }
}
