//! Operators' ways out of a rollback that cannot finish, and their audit entries.
//!
//! A crash can cut a job after any write. So the entry of a settlement or an abandonment is first stored inside the
//! transaction's head, in one write with the decision, and recovery files it again from there. A resolution, whose
//! entry can be large, goes through three states:
//!
//! | State | With `resolving` | After a crash |
//! |---|---|---|
//! | `Blocked` | Its entry is being stored | That is deleted |
//! | `RollingBack` | Its entry is pending, and a proxy is asked to apply it | The proxy is asked again |
//! | `Blocked` | It was not applied, and its entry is being deleted | That is finished |

use super::journal::Then;
use super::transaction::Transaction;
use super::{Effect, Machine};
use crate::coordinator::audit::{Filed, Outcome};
use crate::coordinator::record::{Resolving, State};
use crate::coordinator::store::Op;
use crate::coordinator::{Call, LinkId};
use crate::rpc::Request;
use crate::types::{BranchId, Choice, DatabaseId, Refusal, RepairRequest, Xid};

/// The note that a keep adds to the reason for a rollback.
pub(super) const KEPT_ROWS: &str = "; an operator kept rows that were not restored";
const ABANDONED: &str = "; an operator abandoned a database whose rows were not restored";
/// A resolution adds one only if the rows change between its inspection and its write.
const MAX_RECEIPTS: usize = 1000;
const MAX_DETAIL_CHARS: usize = 4000;

impl Transaction {
    /// Returns the next step of the transaction's rollback.
    pub fn repair_request(&self, xid: &Xid) -> Option<RepairRequest> {
        let index = self.next_to_undo()?;
        let repair = self.head.repair.as_deref();
        let orphans = self.branches[index].orphan;
        let indexes = if orphans { self.orphans_up_to(index).collect() } else { vec![index] };
        Some(RepairRequest {
            branches: indexes.into_iter().map(|index| self.branch_ref(xid, index)).collect(),
            orphans,
            kept: repair.map(|repair| repair.kept.clone()).unwrap_or_default(),
            receipts: repair.map(|repair| repair.receipts.clone()).unwrap_or_default(),
            resolution: self.resolving().map(|resolving| resolving.resolution.clone()),
        })
    }

    /// Returns the resolution that its database has not answered yet.
    pub fn resolving(&self) -> Option<&Resolving> {
        self.head.repair.as_ref()?.resolving.as_ref()
    }

    /// Returns whether an operator has given up the branch at `index`.
    pub fn is_abandoned(&self, index: usize) -> bool {
        let below = self.head.repair.as_ref().and_then(|repair| repair.abandoned.get(&self.branches[index].database));
        below.is_some_and(|&below| index < below)
    }

    fn unfinished(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.branches.len() - self.head.undone)
            .filter(|&index| !self.branch_committed[index] && !self.is_abandoned(index))
    }

    /// Returns the state in which the transaction goes on with its rollback, with `note` in its reason.
    pub fn noting(&self, note: &str) -> State {
        self.head.state.reason().map_or(State::Committed, |reason| State::RollingBack {
            reason: format!("{reason}{}", if reason.contains(note) { "" } else { note }),
        })
    }
}

impl Machine {
    /// Returns what to inspect of a blocked transaction, and at which link.
    pub fn blocked_repair_request(&self, xid: &Xid) -> Result<(LinkId, RepairRequest), String> {
        let blocked = self.transactions.get(xid).filter(|found| matches!(found.head.state, State::Blocked { .. }));
        let found = blocked
            .and_then(|found| Some((found.branches[found.next_to_undo()?].database, found.repair_request(xid)?)));
        let (database, request) = found.ok_or("the rollback is no longer blocked")?;
        Ok((self.fit_link(database)?, request))
    }

    /// Stores an operator's resolution, and has a proxy apply it. Answers as `Retry` does. If the rows are no longer
    /// those of the fingerprint, the entry is deleted again.
    pub(super) fn resolve(&mut self, call: Call, xid: &Xid, branch: BranchId, resolving: Resolving, parts: Vec<Op>) {
        let is_there = |found: &&mut Transaction| {
            matches!(found.head.state, State::Blocked { .. })
                && found.next_to_undo().is_some_and(|index| found.branches[index].record.branch == branch)
                && found.head.repair.as_ref().is_none_or(|repair| repair.receipts.len() < MAX_RECEIPTS)
        };
        let Some(transaction) = self.transactions.get_mut(xid).filter(is_there) else {
            let reason = "the rollback has moved on".into();
            return self.effects.push(Effect::Answer(call, Err(Refusal::Blocked { reason })));
        };
        let entry = resolving.filed.put();
        let blocked = transaction.head.state.clone();
        let going_on = transaction.noting("");
        transaction.head.repair.get_or_insert_default().resolving = Some(resolving);
        self.store_state(xid, blocked);
        parts.into_iter().chain([entry]).for_each(|op| _ = self.journal.write(op));
        let job = self.store_state(xid, going_on);
        self.after(job, Then::StartPhaseTwo(xid.clone()));
        self.watch(xid, call);
    }

    /// Notes that the proxy has applied the resolution. The same branch is handed out once more, to delete the receipt.
    pub(super) fn resolved(&mut self, xid: &Xid) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        let repair = transaction.head.repair.get_or_insert_default();
        let Some(Resolving { resolution, mut filed, row_ids }) = repair.resolving.take() else { return };
        repair.receipts.push(resolution.receipt);
        repair.kept.note(resolution.choice, &row_ids);
        // The resolution has deleted the record.
        transaction.local_commits.doubt_from(transaction.next_to_undo().unwrap_or_default());
        let state = transaction.noting(if resolution.choice == Choice::Keep { KEPT_ROWS } else { "" });
        filed.entry.outcome = Outcome::Applied;
        log(&filed);
        self.journal.write(filed.put());
        let job = self.store_state(xid, state);
        self.after(job, Then::StartPhaseTwo(xid.clone()));
    }

    /// Drops the resolution of a blocked transaction, if it has one.
    pub(super) fn discard_resolution(&mut self, xid: &Xid) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        let Some(repair) = &mut transaction.head.repair else { return };
        let Some(Resolving { resolution, filed, .. }) = repair.resolving.take() else { return };
        repair.receipts.push(resolution.receipt);
        filed.deletes().for_each(|delete| _ = self.journal.write(delete));
        let state = transaction.head.state.clone();
        self.store_state(xid, state);
    }

    /// Stores a decision and its entry, so that a crash keeps both or neither.
    pub(super) fn store_audited(&mut self, xid: &Xid, state: State, filed: Filed) {
        let Some(transaction) = self.transactions.get_mut(xid) else { return };
        log(&filed);
        transaction.head.repair.get_or_insert_default().unfiled.push(filed);
        self.store_state(xid, state);
        self.file(xid);
    }

    /// Writes the entries that are so far only in the head.
    fn file(&mut self, xid: &Xid) {
        let Some(repair) = self.transactions.get_mut(xid).and_then(|found| found.head.repair.as_mut()) else { return };
        repair.unfiled.drain(..).for_each(|filed| _ = self.journal.write(filed.put()));
        self.journal.hurry();
    }

    /// Finishes the writes that a crash may have cut short.
    pub(super) fn recover_repair(&mut self, xid: &Xid) {
        if matches!(self.transactions[xid].head.state, State::Blocked { .. }) {
            self.discard_resolution(xid);
        }
        self.file(xid);
    }

    /// Gives up the branches in the database that the transaction is waiting for. The others are finished as usual.
    pub(super) fn abandon(&mut self, call: Call, xid: Xid, mut filed: Filed) {
        let database = match self.gone_database(&xid) {
            Ok(Some(database)) => database,
            Ok(None) => return self.request(call, Request::Status(xid)),
            Err(refusal) => return self.answer_about(&xid, call, Err(refusal)),
        };
        self.recall_work(&xid, database);
        let Some(transaction) = self.transactions.get_mut(&xid) else { return };
        let lost = transaction.unfinished().map(|index| &transaction.branches[index]);
        let lost: Vec<_> = lost.filter(|branch| branch.database == database).collect();
        let tables: std::collections::BTreeSet<&str> =
            lost.iter().flat_map(|branch| &branch.tables).map(|t| &**t).collect();
        let state = transaction.noting(ABANDONED);
        let committed = state == State::Committed;
        let count = lost.len();
        let tables = Vec::from_iter(tables).join(", ");
        let fate = if committed { "stay committed, with their undo records" } else { "were not undone" };
        let detail = format!("{count} branch(es) in database {database} {fate}; they wrote {tables}");
        filed.entry.detail = format!("{detail:.MAX_DETAIL_CHARS$}");

        let below = transaction.branches.len() - transaction.head.undone;
        let repair = transaction.head.repair.get_or_insert_default();
        repair.abandoned.insert(database, below);
        repair.receipts.clear();
        if let Some(Resolving { filed: mut unconfirmed, .. }) = repair.resolving.take() {
            unconfirmed.entry.outcome = Outcome::Unknown;
            repair.unfiled.push(unconfirmed);
        }
        self.store_audited(&xid, state, filed);
        if committed {
            self.resume_phase_two(&xid);
            self.request(call, Request::Status(xid));
        } else {
            self.after(self.journal.latest(), Then::StartPhaseTwo(xid.clone()));
            self.watch(&xid, call);
        }
    }

    /// `None` if the transaction has nothing left to do.
    fn gone_database(&self, xid: &Xid) -> Result<Option<DatabaseId>, Refusal> {
        let Some(transaction) = self.transactions.get(xid) else { return Ok(None) };
        let invalid = |reason: String| Err(Refusal::Invalid { reason });
        // A rollback goes newest first, so it waits for one database only.
        let awaited = match transaction.head.state {
            State::Active => return invalid("the global transaction is active; roll it back first".into()),
            State::InDoubt { .. } => return invalid("the global transaction is in doubt; settle it first".into()),
            State::Committed => usize::MAX,
            _ => 1,
        };
        let databases =
            || transaction.unfinished().rev().take(awaited).map(|index| transaction.branches[index].database);
        let Some(first) = databases().next() else { return Ok(None) };
        // Otherwise its phase two may be about to start, or proxies may be about to link.
        if !self.journal.is_durable(transaction.job) || self.now_ms < self.grace_period.until_ms {
            return Err(Refusal::Unreachable {
                reason: "it has only just started, or the transaction is changing".into(),
            });
        }
        match databases().find(|&database| !self.servers.is_writable(database)) {
            Some(gone) => Ok(Some(gone)),
            None => invalid(format!(
                "database {first} is not gone, since a proxy reaches it; resolve a blocked rollback instead, and see \
                 `rowback tx show` for what else holds it up"
            )),
        }
    }
}

fn log(Filed { entry, .. }: &Filed) {
    let xid = entry.xid.as_ref().map(tracing::field::display);
    tracing::warn!(xid, action = ?entry.action, by = entry.by, reason = entry.reason, "an operator has acted; see `rowback tx audit`");
}
