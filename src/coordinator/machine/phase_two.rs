//! Phase two: handing branches to the proxies of their databases, until each is undone or its record is deleted.
//!
//! A rollback has one branch at a time queued, at a proxy or backing off. Commits are cleaned up in batches per
//! database. Any attempt may be repeated, even while it still runs, so one that is lost or slow is simply given up.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::journal::Then;
use super::transaction::{Setback, Transaction};
use super::{Effect, Machine, doubt};
use crate::coordinator::LinkId;
use crate::coordinator::record::State;
use crate::rpc::Reply;
use crate::types::{DatabaseId, Owner, RollbackOutcome, Status, Xid};

const MAX_UNDOS_PER_LINK: usize = 64;
const MAX_BATCHES_PER_LINK: usize = 4;
const BATCH: usize = 500;
/// Each batch costs the database two commits, so under steady load a smaller one waits this long after the last.
const BATCH_EVERY_MS: u64 = 250;
const FIRST_BACK_OFF_MS: u64 = 50;
const MAX_BACK_OFF_MS: u64 = 5_000;
/// How long a proxy has for an attempt. For an undo it doubles with each failure, so that a huge one gets its time.
const ATTEMPT_MS: u64 = 60_000;
const MAX_DOUBLINGS: u32 = 7;
/// An undo that takes longer counts as stuck in the database.
const STALL_MS: u64 = 1_000;
const MAX_REASON_BYTES: usize = 2_000;

/// The phase-two work of every database: what is queued, and what is at which proxy.
#[derive(Default)]
pub(super) struct Dispatcher {
    links: BTreeMap<LinkId, DatabaseId>,
    /// Links whose proxies cannot tell an undone branch from one whose record is missing. They are the last choice.
    outdated: BTreeSet<LinkId>,
    databases: BTreeMap<DatabaseId, Database>,
    attempts: BTreeMap<u64, Attempt>,
    last_work: u64,
}

#[derive(Default)]
struct Database {
    links: BTreeMap<LinkId, Load>,
    to_roll_back: VecDeque<Xid>,
    to_commit: VecDeque<(Xid, usize)>,
    next_batch_ms: u64,
}

#[derive(Default)]
struct Load {
    undos: usize,
    batches: usize,
    last_work: u64,
}

struct Attempt {
    link: LinkId,
    database: DatabaseId,
    expires_ms: u64,
    task: Task,
}

enum Task {
    RollBackBranch { xid: Xid, stalls_ms: u64 },
    CommitBranches(Vec<(Xid, usize)>),
}

impl Dispatcher {
    /// Returns the database of a link's proxy.
    pub fn database_of(&self, link: LinkId) -> Option<DatabaseId> {
        self.links.get(&link).copied()
    }

    pub fn note_outdated(&mut self, link: LinkId) {
        self.outdated.insert(link);
    }

    fn take_attempt(&mut self, link: LinkId, work: u64, undo: bool) -> Option<Attempt> {
        self.attempts
            .get(&work)
            .filter(|found| found.link == link && matches!(found.task, Task::RollBackBranch { .. }) == undo)?;
        let attempt = self.attempts.remove(&work)?;
        if let Some(load) = self.databases.get_mut(&attempt.database).and_then(|found| found.links.get_mut(&link)) {
            *(if undo { &mut load.undos } else { &mut load.batches }) -= 1;
        }
        Some(attempt)
    }
}

impl Machine {
    /// Starts to give a new link the work of its database.
    pub(super) fn link_up(&mut self, link: LinkId, database: DatabaseId) {
        self.dispatcher.links.insert(link, database);
        self.dispatcher.databases.entry(database).or_default().links.insert(link, Load::default());
        self.dispatch_undos(database);
    }

    /// Takes back the work of a link that has ended.
    pub(super) fn link_down(&mut self, link: LinkId) {
        let database = self.dispatcher.links.remove(&link);
        if let Some(database) = database.and_then(|database| self.dispatcher.databases.get_mut(&database)) {
            database.links.remove(&link);
        }
        self.dispatcher.outdated.remove(&link);
        self.give_up(|attempt| attempt.link == link, "the link to the proxy broke");
    }

    /// Starts phase two, once the decision is durable. A commit frees its locks here.
    pub(super) fn start_phase_two(&mut self, xid: &Xid) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        if transaction.head.state == State::Committed {
            transaction.commit_again = (0..transaction.branches.len()).collect();
            self.locks.release(&Owner::Transaction(xid.clone()));
        }
        self.resume_phase_two(xid);
    }

    /// Queues the next work of a transaction.
    pub(super) fn resume_phase_two(&mut self, xid: &Xid) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        let databases = &mut self.dispatcher.databases;
        while transaction.head.state != State::Committed
            && transaction.next_to_undo().is_some_and(|index| transaction.is_abandoned(index))
        {
            transaction.head.undone += 1;
        }
        match (&transaction.head.state, transaction.next_to_undo()) {
            (State::Committed, _) => {
                let again = std::mem::take(&mut transaction.commit_again).into_iter();
                let (abandoned, again): (Vec<_>, Vec<_>) = again.partition(|&index| transaction.is_abandoned(index));
                let mut urgent = BTreeSet::new();
                for index in again {
                    let branch = &transaction.branches[index];
                    let queue = &mut databases.entry(branch.database).or_default().to_commit;
                    if branch.record.is_xa() {
                        queue.push_front((xid.clone(), index));
                        urgent.insert(branch.database);
                    } else {
                        queue.push_back((xid.clone(), index));
                    }
                }
                urgent.into_iter().for_each(|database| self.dispatch_commits(database, BATCH));
                abandoned.into_iter().for_each(|index| self.note_branch_committed(xid, index));
            }
            (State::RollingBack { .. }, Some(index)) => {
                let database = transaction.branches[index].database;
                databases.entry(database).or_default().to_roll_back.push_back(xid.clone());
                self.dispatch_undos(database);
            }
            (State::RollingBack { .. }, None) => self.finish(xid),
            (State::Active | State::Blocked { .. } | State::RolledBack { .. } | State::InDoubt { .. }, _) => {}
        }
    }

    /// Resumes a blocked rollback, or cuts a back-off short.
    pub(super) fn retry(&mut self, xid: &Xid) {
        let Some(transaction) = self.transactions.get(xid) else { return };
        if let State::Blocked { reason, .. } = &transaction.head.state {
            tracing::info!(%xid, "retrying the blocked rollback");
            let job = self.store_state(xid, State::RollingBack { reason: reason.clone() });
            self.after(job, Then::StartPhaseTwo(xid.clone()));
        } else if transaction.alarm_ms.is_some() {
            self.set_alarm(xid, None);
            self.resume_phase_two(xid);
        }
    }

    fn dispatch_undos(&mut self, id: DatabaseId) {
        let Dispatcher { databases, attempts, last_work, outdated, .. } = &mut self.dispatcher;
        let Some(database) = databases.get_mut(&id) else { return };
        let fit = self.servers.fit(id);
        while let Some(xid) = database.to_roll_back.pop_front() {
            let Some(transaction) = self.transactions.get(&xid) else { continue };
            let Some(index) = transaction.next_to_undo() else { continue };
            let setback = transaction.setback.as_ref();
            let failed = |link: LinkId| setback.is_some_and(|setback| setback.link == link);
            let free = database.links.iter_mut().filter(|(link, load)| fit(**link) && load.undos < MAX_UNDOS_PER_LINK);
            let best =
                free.min_by_key(|(link, load)| (failed(**link), outdated.contains(link), load.undos, load.last_work));
            let Some((&link, load)) = best else {
                return database.to_roll_back.push_front(xid);
            };
            *last_work += 1;
            load.undos += 1;
            load.last_work = *last_work;
            let doublings = setback.map_or(0, |setback| setback.attempts.min(MAX_DOUBLINGS));
            let work = *last_work;
            self.effects.push(match transaction.repair_request(&xid).filter(|request| !request.is_ordinary()) {
                Some(request) => Effect::Repair { link, work, request },
                None => Effect::RollBackBranch { link, work, branch: transaction.branch_ref(&xid, index) },
            });
            let task = Task::RollBackBranch { xid, stalls_ms: self.now_ms + STALL_MS };
            let expires_ms = self.now_ms + (ATTEMPT_MS << doublings);
            attempts.insert(*last_work, Attempt { link, database: id, expires_ms, task });
        }
    }

    /// Sends batches of at least `least` branches. XA branches stand first, and go at once in batches of their own.
    fn dispatch_commits(&mut self, id: DatabaseId, least: usize) {
        let Dispatcher { databases, attempts, last_work, .. } = &mut self.dispatcher;
        let Some(database) = databases.get_mut(&id) else { return };
        let fit = self.servers.fit(id);
        let least = if self.now_ms < database.next_batch_ms { BATCH } else { least };
        let is_xa = |(xid, index): &&(Xid, usize)| self.transactions[xid].branches[*index].record.is_xa();
        loop {
            let urgent = database.to_commit.iter().take(BATCH).take_while(is_xa).count();
            let size = if urgent > 0 { urgent } else { database.to_commit.len().min(BATCH) };
            if urgent == 0 && size < least {
                return;
            }
            let free =
                database.links.iter_mut().filter(|(link, load)| fit(**link) && load.batches < MAX_BATCHES_PER_LINK);
            let Some((&link, load)) = free.min_by_key(|(_, load)| (load.batches, load.last_work)) else { return };
            *last_work += 1;
            load.batches += 1;
            load.last_work = *last_work;
            if urgent == 0 {
                database.next_batch_ms = self.now_ms + BATCH_EVERY_MS;
            }
            let batch: Vec<_> = database.to_commit.drain(..size).collect();
            let branches = batch.iter().map(|(xid, index)| self.transactions[xid].branch_ref(xid, *index)).collect();
            self.effects.push(Effect::CommitBranches { link, work: *last_work, branches });
            let expires_ms = self.now_ms + ATTEMPT_MS;
            attempts.insert(*last_work, Attempt { link, database: id, expires_ms, task: Task::CommitBranches(batch) });
        }
    }

    /// Takes a proxy's outcome of a branch rollback, and goes on, blocks or backs off.
    pub(super) fn undone(&mut self, link: LinkId, work: u64, undone: RollbackOutcome) {
        let attempt = self.dispatcher.take_attempt(link, work, true);
        let Some(Attempt { database, task: Task::RollBackBranch { xid, stalls_ms }, .. }) = attempt else { return };
        let Some(transaction) = self.transactions.get_mut(&xid) else { return };
        if let (RollbackOutcome::Failed { .. }, Some(index)) = (&undone, transaction.next_to_undo()) {
            transaction.local_commits.doubt_from(index);
        }
        if !matches!(undone, RollbackOutcome::Failed { .. } | RollbackOutcome::Unchanged { .. }) {
            transaction.setback = None;
        }
        // An outdated proxy's `Done` is no proof that a record which was missing has come back.
        let still_missing = transaction.missing_record().filter(|_| self.dispatcher.outdated.contains(&link));
        match undone {
            RollbackOutcome::Done if still_missing.is_some() => {
                self.block(&xid, shorten(still_missing.unwrap_or_default()))
            }
            RollbackOutcome::Done if transaction.resolving().is_some() => self.resolved(&xid),
            RollbackOutcome::Done => self.go_to_older_branch(&xid),
            RollbackOutcome::NoRecord { server } => match self.judge_missing_record(&xid, &server) {
                Some(conflict) => self.block(&xid, shorten(conflict)),
                None => self.go_to_older_branch(&xid),
            },
            RollbackOutcome::Blocked { reason } => {
                self.note_record_found(&xid, link);
                self.block(&xid, shorten(reason));
            }
            RollbackOutcome::Failed { reason } | RollbackOutcome::Unchanged { reason } => {
                if stalls_ms <= self.now_ms {
                    self.locks.stalled(&Owner::Transaction(xid.clone()));
                }
                self.back_off(&xid, link, shorten(reason));
            }
        }
        self.dispatch_undos(database);
    }

    /// Counts the branch that was being undone as finished, and goes on with the rollback.
    fn go_to_older_branch(&mut self, xid: &Xid) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        transaction.head.repair.iter_mut().for_each(|repair| repair.receipts.clear());
        let index = transaction.next_to_undo().unwrap_or_default();
        let adjacent = transaction.orphans_up_to(index).zip((0..=index).rev()).take_while(|(a, b)| a == b);
        transaction.head.undone += adjacent.count().max(1);
        self.resume_phase_two(xid);
    }

    /// Takes a proxy's outcomes of a batch of branch commits, and backs off for those that failed.
    pub(super) fn branches_committed(&mut self, link: LinkId, work: u64, done: &[bool]) {
        let attempt = self.dispatcher.take_attempt(link, work, false);
        let Some(Attempt { database, task: Task::CommitBranches(batch), .. }) = attempt else { return };
        for (position, (xid, index)) in batch.into_iter().enumerate() {
            let Some(transaction) = self.transactions.get_mut(&xid) else { continue };
            if done.get(position) == Some(&true) {
                self.note_branch_committed(&xid, index);
            } else {
                transaction.commit_again.push(index);
                if transaction.alarm_ms.is_none() {
                    self.back_off(&xid, link, "a proxy could not delete an undo record, or commit an XA branch".into());
                }
            }
        }
        self.dispatch_commits(database, BATCH);
    }

    fn note_branch_committed(&mut self, xid: &Xid, index: usize) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        transaction.branch_committed[index] = true;
        transaction.committed_count += 1;
        let is_visible = transaction.branches[index].record.is_xa() && !transaction.awaits_xa_commits();
        if transaction.committed_count == transaction.branches.len() {
            transaction.setback = None;
            self.finish(xid);
        }
        if is_visible {
            self.answer_watchers(xid, Ok(Reply::Status(Status::Committed)));
        }
    }

    /// Takes back a transaction's work in one database, whether it is queued, at a proxy or backing off.
    pub(super) fn recall_work(&mut self, xid: &Xid, id: DatabaseId) {
        if let (Some(database), Some(transaction)) =
            (self.dispatcher.databases.get_mut(&id), self.transactions.get_mut(xid))
        {
            database.to_roll_back.retain(|queued| queued != xid);
            transaction
                .commit_again
                .extend(database.to_commit.iter().filter(|(queued, _)| queued == xid).map(|(_, index)| index));
            database.to_commit.retain(|(queued, _)| queued != xid);
        }
        let concerns = |attempt: &Attempt| match &attempt.task {
            Task::RollBackBranch { xid: other, .. } => other == xid,
            Task::CommitBranches(batch) => attempt.database == id && batch.iter().any(|(other, _)| other == xid),
        };
        self.give_up(concerns, "an operator abandoned a transaction in its database");
        self.set_alarm(xid, None);
        self.transactions.get_mut(xid).into_iter().for_each(|transaction| transaction.setback = None);
    }

    /// Returns a link that may be given phase two of `database`.
    pub(super) fn fit_link(&self, database: DatabaseId) -> Result<LinkId, String> {
        let fit = self.servers.fit(database);
        let found = self.dispatcher.databases.get(&database);
        let link = found.and_then(|found| found.links.keys().copied().find(|&link| fit(link)));
        link.ok_or_else(|| self.servers.trouble(database).unwrap_or_else(|| no_proxy(database)))
    }

    fn back_off(&mut self, xid: &Xid, link: LinkId, reason: String) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        let attempts = transaction.setback.as_ref().map_or(1, |setback| setback.attempts.saturating_add(1));
        // One failed batch of clean-up would otherwise log hundreds of lines.
        if attempts.is_power_of_two() && (transaction.head.state != State::Committed || attempts >= 8) {
            tracing::warn!(%xid, attempts, reason, "phase two failed; it is tried again until it succeeds");
        }
        transaction.setback = Some(Setback { attempts, link, reason });
        let pause_ms = MAX_BACK_OFF_MS.min(FIRST_BACK_OFF_MS << (attempts - 1).min(MAX_DOUBLINGS));
        self.set_alarm(xid, Some(self.now_ms + pause_ms));
    }

    fn give_up(&mut self, hopeless: impl Fn(&Attempt) -> bool, reason: &str) {
        let attempts = self.dispatcher.attempts.iter().filter(|(_, attempt)| hopeless(attempt));
        for (work, link) in attempts.map(|(&work, attempt)| (work, attempt.link)).collect::<Vec<_>>() {
            // Only the one that fits the attempt's task does anything.
            self.undone(link, work, RollbackOutcome::Failed { reason: reason.to_owned() });
            self.branches_committed(link, work, &[]);
        }
    }

    /// Does each tick's work: gives up late attempts, reports stalled ones, sends what is queued, and answers callers
    /// that have waited long enough.
    pub(super) fn watch_phase_two(&mut self) {
        let now_ms = self.now_ms;
        self.give_up(|attempt| attempt.expires_ms <= now_ms, "the proxy did not finish in time");
        for attempt in self.dispatcher.attempts.values_mut() {
            if let Task::RollBackBranch { xid, stalls_ms } = &mut attempt.task
                && *stalls_ms <= now_ms
            {
                *stalls_ms = now_ms + STALL_MS;
                self.locks.stalled(&Owner::Transaction(xid.clone()));
            }
        }
        let databases = &mut self.dispatcher.databases;
        databases.retain(|_, queues| {
            !(queues.links.is_empty() && queues.to_roll_back.is_empty() && queues.to_commit.is_empty())
        });
        for database in databases.keys().copied().collect::<Vec<_>>() {
            self.dispatch_undos(database);
            self.dispatch_commits(database, 1);
        }
        self.dismiss_watchers();
    }

    /// Returns why a transaction is not getting on.
    pub(super) fn trouble(&self, transaction: &Transaction) -> Option<String> {
        let pending = match transaction.head.state {
            State::RollingBack { .. } => transaction.next_to_undo(),
            State::Committed => transaction.branch_committed.iter().position(|committed| !committed),
            State::Active if transaction.birth.deadline_ms() <= self.now_ms => {
                return self.grace_period.unheard(transaction).map(doubt::awaiting);
            }
            _ => None,
        };
        let database = transaction.branches[pending?].database;
        if self.dispatcher.databases.get(&database).is_none_or(|found| found.links.is_empty()) {
            return Some(no_proxy(database));
        }
        let failed = |setback: &Setback| format!("attempt {} failed: {}", setback.attempts, setback.reason);
        self.servers.trouble(database).or_else(|| transaction.setback.as_ref().map(failed))
    }
}

fn no_proxy(database: DatabaseId) -> String {
    format!("no proxy of database {database} is connected; start one")
}

fn shorten(mut reason: String) -> String {
    let end = (0..=MAX_REASON_BYTES).rfind(|&end| reason.is_char_boundary(end)).unwrap_or(0);
    reason.truncate(end);
    reason
}
