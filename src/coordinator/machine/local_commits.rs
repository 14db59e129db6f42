//! Which branches are known to have committed locally, so that a deleted undo record does not pass for a rollback.
//!
//! A branch without a record has normally never committed, or has been undone already. It is neither if it is known to
//! have committed on the server that now lacks the record, and no attempt with an unknown outcome can have undone it.
//! Its write is then still in place, and its rollback is blocked.

use std::collections::BTreeMap;

use super::journal::Then;
use super::repair::KEPT_ROWS;
use super::transaction::Transaction;
use super::{Effect, Machine};
use crate::coordinator::audit::{Filed, Outcome};
use crate::coordinator::record::{self, LocalCommit, State};
use crate::coordinator::store::Op;
use crate::coordinator::{Call, LinkId};
use crate::types::{BranchId, Conflict, Refusal, Xid};

/// What is known of one transaction's local commits.
#[derive(Default)]
pub(super) struct LocalCommits {
    known: BTreeMap<BranchId, LocalCommit>,
    /// An attempt whose outcome is not known may have undone the branches from this index up.
    maybe_undone_from: Option<usize>,
}

impl LocalCommits {
    /// Takes over the stored local commits. `state` is the one that the transaction was stored in.
    pub fn recover(stored: Vec<LocalCommit>, state: &State) -> Self {
        // The store does not follow a rollback branch by branch, except to where it is blocked.
        let is_at_rest = matches!(state, State::Active | State::Blocked { .. });
        Self {
            known: stored.into_iter().map(|commit| (commit.branch, commit)).collect(),
            maybe_undone_from: (!is_at_rest).then_some(0),
        }
    }

    /// Notes that the branch at `index`, and any newer one, may have been undone without the coordinator's knowing.
    pub fn doubt_from(&mut self, index: usize) {
        self.maybe_undone_from = Some(self.maybe_undone_from.map_or(index, |earlier| earlier.min(index)));
    }
}

impl Transaction {
    fn next_branch(&self) -> Option<BranchId> {
        self.next_to_undo().map(|index| self.branches[index].record.branch)
    }

    /// The cause of a rollback that is blocked because the next branch's record is missing.
    pub(super) fn missing_record(&self) -> Option<String> {
        const SHOWN_TABLES: usize = 10;
        let branch = &self.branches[self.next_to_undo()?];
        self.local_commits.known.get(&branch.record.branch).filter(|commit| commit.record_missing)?;
        let tables = branch.tables[..branch.tables.len().min(SHOWN_TABLES)].join(", ");
        Some(format!(
            "a branch committed, but its undo record is missing from undo_log, so its writes to {tables} are still in \
             place; something has deleted the record, as Seata's purge does"
        ))
    }
}

impl Machine {
    /// Notes that a branch has committed on `server`. The store learns of it at the next tick, if it still matters
    /// then.
    pub(super) fn note_local_commit(&mut self, xid: &Xid, branch: BranchId, server: String) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        if transaction.by_id.contains_key(&branch) && !transaction.local_commits.known.contains_key(&branch) {
            transaction.local_commits.known.insert(branch, LocalCommit { branch, server, record_missing: false });
            self.unstored_commits.push((xid.clone(), branch));
        }
    }

    /// Notes the local commits that a proxy's undo records prove. That makes up for reports that were lost or never
    /// sent.
    pub(super) fn note_records(&mut self, link: LinkId, records: &[(Xid, BranchId)]) {
        let Some(server) = self.server_at(link) else { return };
        records.iter().for_each(|(xid, branch)| self.note_local_commit(xid, *branch, server.clone()));
    }

    /// Queues the newly known local commits for the store.
    pub(super) fn store_local_commits(&mut self) {
        for (xid, branch) in std::mem::take(&mut self.unstored_commits) {
            let Some(transaction) = self.transactions.get(&xid) else { continue };
            // The records of a finished transaction are gone from the store, and must not come back.
            let may_roll_back = !matches!(transaction.head.state, State::Committed | State::RolledBack { .. });
            if let Some(commit) = transaction.local_commits.known.get(&branch).filter(|_| may_roll_back) {
                self.journal.write(record::put(record::local_commit_key(&xid, branch), commit));
            }
        }
    }

    /// Notes that an attempt has met a conflict in the next branch, whose record is therefore there and has not been
    /// applied.
    pub(super) fn note_record_found(&mut self, xid: &Xid, link: LinkId) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        let Some(branch) = transaction.next_branch() else { return };
        transaction.local_commits.maybe_undone_from = None;
        let earlier = transaction.local_commits.known.remove(&branch).map(|commit| commit.server);
        if let Some(server) = self.server_at(link).or(earlier) {
            self.note_local_commit(xid, branch, server);
            self.store_local_commits();
        }
    }

    /// The writable server that a link leads to.
    fn server_at(&self, link: LinkId) -> Option<String> {
        self.servers.server_at(self.dispatcher.database_of(link)?, link).map(str::to_owned)
    }

    /// Judges an attempt that has found no record of the next branch on `server`. Returns the conflict, if it should
    /// have found one.
    pub(super) fn judge_missing_record(&mut self, xid: &Xid, server: &str) -> Option<String> {
        let transaction = self.transactions.get_mut(xid)?;
        let index = transaction.next_to_undo()?;
        let branch = transaction.next_branch()?;
        let commits = &mut transaction.local_commits;
        let maybe_undone = commits.maybe_undone_from.is_some_and(|from| from <= index);
        // After a failover, replication may have lost the write together with its record.
        let is_lost = |commit: &&mut LocalCommit| commit.record_missing || (commit.server == server && !maybe_undone);
        let commit = commits.known.get_mut(&branch).filter(is_lost)?;
        commit.record_missing = true;
        self.journal.write(record::put(record::local_commit_key(xid, branch), commit));
        transaction.missing_record()
    }

    /// Returns what to show an operator of a rollback that is blocked by a missing record.
    pub fn missing_record(&self, xid: &Xid) -> Option<Conflict> {
        let transaction =
            self.transactions.get(xid).filter(|found| matches!(found.head.state, State::Blocked { .. }))?;
        let branch_id = transaction.next_branch()?;
        Some(Conflict {
            fingerprint: format!("{:032x}", branch_id.0),
            branch_id,
            reason: transaction.missing_record()?,
            can_force: false,
            row_count: 0,
            rows: Vec::new(),
        })
    }

    /// Leaves the writes of a branch whose record is missing, as an operator asks, and goes on with the rollback.
    /// Answers as `Retry` does.
    pub(super) fn keep_without_record(&mut self, call: Call, xid: &Xid, branch: BranchId, mut filed: Filed) {
        let is_there = self.missing_record(xid).is_some_and(|conflict| conflict.branch_id == branch);
        let Some(transaction) = self.transactions.get_mut(xid).filter(|_| is_there) else {
            let reason = "the rollback has moved on".into();
            return self.effects.push(Effect::Answer(call, Err(Refusal::Blocked { reason })));
        };
        transaction.local_commits.known.remove(&branch);
        let state = transaction.noting(KEPT_ROWS);
        filed.entry.outcome = Outcome::Applied;
        self.store_audited(xid, state, filed);
        // After the entry, so that a crash in between blocks the rollback again and never lets it pass unaudited.
        let job = self.journal.write(Op::Delete { key: record::local_commit_key(xid, branch) });
        self.after(job, Then::StartPhaseTwo(xid.clone()));
        self.watch(xid, call);
    }
}
