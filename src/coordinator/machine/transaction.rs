//! One unfinished global transaction, and the changes of its state that must be stored.

use std::collections::BTreeMap;

use super::journal::Then;
use super::local_commits::LocalCommits;
use super::{Effect, Machine};
use crate::coordinator::record::{self, Branch, BranchSummary, Head, State, Summary};
use crate::coordinator::store::Op;
use crate::coordinator::xids::Birth;
use crate::coordinator::{Call, LinkId};
use crate::rpc::{Answer, Reply};
use crate::types::{BranchId, BranchRef, LockKey, Owner, Refusal, Status, Xid};

/// How many branches an outcome lists, and how many tables of each a summary does.
pub(super) const SUMMARY_BRANCHES: usize = 32;
const SUMMARY_TABLES: usize = 32;

/// One unfinished global transaction.
pub(super) struct Transaction {
    pub birth: Birth,
    pub head: Head,
    /// In the order of registering, which is the order in which they wrote any row that they share.
    pub branches: Vec<Branch>,
    pub by_id: BTreeMap<BranchId, usize>,
    pub local_commits: LocalCommits,
    /// Whether its head has been queued for the store.
    pub stored: bool,
    /// It was begun before this machine started.
    pub inherited: bool,
    pub lock_values: usize,
    /// The locks of the XA branches that this machine has registered, and whether each is shared.
    pub prepared_locks: BTreeMap<LockKey, bool>,
    /// The last job with a write that answers about it depend on.
    pub job: u64,
    pub alarm_ms: Option<u64>,
    /// Those that wait for its decision.
    pub followers: Vec<Call>,
    /// After a commit: which branches' undo records are gone, how many those are, and which wait to be tried again.
    pub branch_committed: Vec<bool>,
    pub committed_count: usize,
    pub commit_again: Vec<usize>,
    /// Set from a failed attempt at phase two until the next success.
    pub setback: Option<Setback>,
}

/// The attempts at phase two that have failed in a row, with the last one's link and reason.
pub(super) struct Setback {
    pub attempts: u32,
    pub link: LinkId,
    pub reason: String,
}

impl Transaction {
    /// Makes a transaction that has no branches and is not stored.
    pub fn new(birth: Birth, head: Head) -> Self {
        Self {
            birth,
            head,
            branches: Vec::new(),
            by_id: BTreeMap::new(),
            local_commits: LocalCommits::default(),
            stored: false,
            inherited: false,
            lock_values: 0,
            prepared_locks: BTreeMap::new(),
            job: 0,
            alarm_ms: None,
            followers: Vec::new(),
            branch_committed: Vec::new(),
            committed_count: 0,
            commit_again: Vec::new(),
            setback: None,
        }
    }

    /// Appends a branch, in memory only.
    pub fn add(&mut self, branch: Branch) {
        self.by_id.insert(branch.record.branch, self.branches.len());
        self.branches.push(branch);
        self.branch_committed.push(false);
    }

    /// Returns the index of the newest branch that is not undone.
    pub fn next_to_undo(&self) -> Option<usize> {
        self.branches.len().checked_sub(self.head.undone + 1)
    }

    /// Returns `index` and the earlier orphans of its database, which are undone as one. It is empty unless that branch
    /// is an orphan.
    pub fn orphans_up_to(&self, index: usize) -> impl Iterator<Item = usize> {
        let Branch { orphan, database, .. } = self.branches[index];
        let earlier = (0..if orphan { index + 1 } else { 0 }).rev();
        earlier.filter(move |&other| self.branches[other].orphan && self.branches[other].database == database)
    }

    /// Names the branch at `index` for a proxy.
    pub fn branch_ref(&self, xid: &Xid, index: usize) -> BranchRef {
        BranchRef { xid: xid.clone(), record: self.branches[index].record }
    }

    /// Describes the transaction, with at most `max_branches` of its branches.
    pub fn summary(&self, xid: &Xid, now_ms: u64, max_branches: usize) -> Summary {
        let not_undone = self.branches.len() - self.head.undone;
        let shown = self.branches.iter().enumerate().skip(not_undone.saturating_sub(max_branches)).take(max_branches);
        let branches = shown.map(|(index, branch)| BranchSummary {
            id: branch.record.branch,
            is_xa: branch.record.is_xa(),
            why: branch.why,
            database: branch.database,
            tables: branch.tables.iter().take(SUMMARY_TABLES).cloned().collect(),
            registered_ms: branch.registered_ms,
            finished: (index >= not_undone || self.branch_committed[index]) && !self.is_abandoned(index),
        });
        Summary {
            xid: xid.clone(),
            name: self.head.name.clone(),
            state: self.head.state.clone(),
            begun_ms: self.birth.begun_ms,
            timeout_ms: self.birth.timeout_ms,
            age_ms: now_ms.saturating_sub(self.birth.begun_ms),
            finished: false,
            trouble: None,
            branch_count: self.branches.len(),
            branches: branches.collect(),
        }
    }
}

impl Machine {
    /// Answers once what is in memory of `xid` is durable.
    pub(super) fn answer_about(&mut self, xid: &Xid, call: Call, answer: Answer) {
        let job = self.transactions.get(xid).map_or(0, |transaction| transaction.job);
        self.after(job, Then::Answer(call, answer));
    }

    /// Adds a branch to a transaction, and queues it for the store. Its head and its locks must be queued for the store
    /// already.
    pub(super) fn add_branch(&mut self, xid: &Xid, branch: Branch) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        let key = record::part_key(xid, record::BRANCH, transaction.branches.len());
        transaction.job = self.journal.write(record::put(key, &branch));
        transaction.add(branch);
    }

    /// Stops the timeout of a transaction that is no longer active, and wakes those that follow it.
    pub(super) fn end_activity(&mut self, xid: &Xid) {
        self.set_alarm(xid, None);
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        self.effects.extend(transaction.followers.drain(..).map(|call| Effect::Answer(call, Ok(Reply::Done))));
    }

    /// Commits an active transaction or starts its rollback.
    pub(super) fn decide(&mut self, xid: &Xid, decision: State) {
        let owner = Owner::Transaction(xid.clone());
        match decision {
            State::Committed => self.locks.withdraw(&owner),
            _ => self.locks.rolling_back(&owner),
        }
        self.end_activity(xid);
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        *(if decision == State::Committed { &mut self.counts.committed } else { &mut self.counts.rolled_back }) += 1;
        self.counts.duration.add(self.now_ms.saturating_sub(transaction.birth.begun_ms) as f64);
        if decision != State::Committed {
            transaction.order_for_rollback();
        }
        if transaction.branches.is_empty() {
            transaction.head.state = decision;
            self.finish(xid);
        } else {
            let job = self.store_state(xid, decision);
            self.after(job, Then::StartPhaseTwo(xid.clone()));
        }
    }

    /// Changes a transaction's state, and returns the job that makes the change durable.
    pub(super) fn store_state(&mut self, xid: &Xid, state: State) -> u64 {
        let Some(transaction) = self.transactions.get_mut(xid) else { return 0 };
        if state.in_doubt() {
            transaction.local_commits.doubt_from(0);
        }
        transaction.head.state = state;
        transaction.job = self.journal.write(record::put(record::head_key(xid), &transaction.head));
        transaction.job
    }

    /// Blocks a rollback, and tells those who wait for it why.
    pub(super) fn block(&mut self, xid: &Xid, conflict: String) {
        let Some(reason) = self.transactions.get(xid).and_then(|found| found.head.state.reason()) else { return };
        tracing::error!(%xid, reason = conflict, "the rollback is blocked; see `rowback tx show`");
        self.store_state(xid, State::Blocked { reason: reason.to_owned(), conflict: conflict.clone() });
        self.discard_resolution(xid);
        self.journal.hurry();
        self.answer_watchers(xid, Err(Refusal::Blocked { reason: conflict }));
    }

    /// Replaces the records of a decided transaction that has no work left by its outcome.
    pub(super) fn finish(&mut self, xid: &Xid) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        let commit_is_stored = transaction.head.state == State::Committed && !transaction.branches.is_empty();
        if let Some(reason) = transaction.head.state.reason() {
            transaction.head.state = State::RolledBack { reason: reason.to_owned() };
        }
        let key = record::ended_key(xid);
        let summary = Summary { finished: true, ..transaction.summary(xid, self.now_ms, SUMMARY_BRANCHES) };
        let value = record::encode(&key, &summary);
        let job = self.journal.write(Op::Replace { prefix: record::head_key(xid), key, value });
        if commit_is_stored {
            // Losing this write only repeats the clean-up.
            self.journal.defer_lazily(job, Then::Evict(xid.clone()));
        } else {
            transaction.job = job;
            self.after(job, Then::Evict(xid.clone()));
            self.answer_watchers(xid, Ok(Reply::Status(Status::RolledBack)));
        }
    }
}
