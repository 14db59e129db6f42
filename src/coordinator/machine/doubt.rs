//! A store that is lost, or has gone back in time.
//!
//! A transaction that is active in a backup may have been committed since. The store cannot tell that it is a backup,
//! but proxies and databases can (see `History`). So after any start, a transaction from before it is not timed out
//! until they have been heard. If they show that the store went back, it is in doubt: it keeps its locks, and only an
//! operator decides it. Undo records that no unfinished transaction claims are put in doubt too.

use std::collections::BTreeSet;

use super::requests::{MAX_BRANCHES, MAX_LOOKUPS, MAX_UNFINISHED, check_tables, require, require_room};
use super::transaction::Transaction;
use super::{Effect, Machine};
use crate::coordinator::Call;
use crate::coordinator::audit::Filed;
use crate::coordinator::record::{self, Branch, Head, State};
use crate::coordinator::xids::Birth;
use crate::rpc::{Reply, Request};
use crate::types::{BranchId, DatabaseId, LogPosition, Orphan, Owner, Refusal, Why, Xid};

/// The recovery grace period: time enough after a start for every running proxy to link.
pub const GRACE_PERIOD_MS: u64 = 1_500;
const LOOK_AGAIN_MS: u64 = 500;
const SETTLED: &str = "settled by an operator";

/// What the machine has heard from proxies since its start, and the requests that wait for more.
#[derive(Default)]
pub(super) struct GracePeriod {
    pub until_ms: u64,
    /// The databases that have had a link since the start.
    pub heard: BTreeSet<DatabaseId>,
    pub held: Vec<(Call, Request)>,
    pub went_back: bool,
}

impl GracePeriod {
    /// Returns a database of an inherited transaction whose proxies have not linked since the start.
    pub fn unheard(&self, transaction: &Transaction) -> Option<DatabaseId> {
        let mut databases = transaction.branches.iter().map(|branch| branch.database);
        transaction.inherited.then(|| databases.find(|database| !self.heard.contains(database)))?
    }

    /// Returns when to look again, if the transaction must not time out yet.
    pub fn reprieve(&self, transaction: &Transaction, now_ms: u64) -> Option<u64> {
        if transaction.inherited && now_ms < self.until_ms {
            return Some(self.until_ms);
        }
        self.unheard(transaction).map(|_| now_ms + LOOK_AGAIN_MS)
    }
}

/// Explains why an overdue transaction has not timed out.
pub(super) fn awaiting(database: DatabaseId) -> String {
    format!("its time is up, and it waits for the first proxy of database {database} since the start; start one")
}

impl Machine {
    /// Gives the request back, unless it concerns an inherited transaction and must wait or be refused.
    pub(super) fn screen(&mut self, xid: &Xid, call: Call, request: Request) -> Option<Request> {
        let Some(transaction) = self.transactions.get(xid) else { return Some(request) };
        if !transaction.inherited || transaction.head.state != State::Active {
            return Some(request);
        }
        let unheard = self.grace_period.unheard(transaction);
        let overdue = transaction.birth.deadline_ms() <= self.now_ms;
        let decides = matches!(request, Request::Commit(_) | Request::Rollback(_));
        let waits = overdue || (decides && (unheard.is_some() || self.grace_period.heard.is_empty()));
        let reason = if waits && self.now_ms < self.grace_period.until_ms {
            if self.grace_period.held.len() < MAX_LOOKUPS {
                self.grace_period.held.push((call, request));
                return None;
            }
            "too many requests are waiting for it to start".into()
        } else if overdue && !matches!(request, Request::Status(_) | Request::Rollback(_) | Request::Retry(_)) {
            if let Some(database) = unheard {
                awaiting(database)
            } else {
                self.time_out(xid);
                return Some(request);
            }
        } else {
            return Some(request);
        };
        self.effects.push(Effect::Answer(call, Err(Refusal::Unreachable { reason })));
        None
    }

    /// Tries again the requests that were held back for the grace period.
    pub(super) fn resume_held(&mut self) {
        for (call, request) in std::mem::take(&mut self.grace_period.held) {
            self.request(call, request);
        }
    }

    /// Checks a log position from a proxy or its database against the store's history.
    pub(super) fn position_seen(&mut self, position: LogPosition) {
        if !self.history.includes(position) {
            self.went_back("a proxy or its database has seen writes that the store lacks");
            // Last, so that a crash before it means noticing again.
            self.journal.write(self.history.accept(position));
            self.journal.hurry();
        }
    }

    /// Puts every active inherited transaction in doubt, since the store has gone back in time.
    pub(super) fn went_back(&mut self, evidence: &str) {
        self.grace_period.went_back = true;
        self.journal.write(record::put(record::PERIODS, self.issuer.disown_the_past()));
        let open = self.transactions.iter().filter(|(_, found)| found.inherited && found.head.state == State::Active);
        let xids: Vec<Xid> = open.map(|(xid, _)| xid.clone()).collect();
        let remedy = "`rowback tx list --status unknown` shows what an operator must settle";
        tracing::error!(evidence, in_doubt = xids.len(), "the store has gone back in time; {remedy}");
        xids.iter().for_each(|xid| self.doubt(xid));
        self.journal.hurry();
    }

    fn doubt(&mut self, xid: &Xid) {
        self.end_activity(xid);
        self.store_state(xid, State::InDoubt { outcome: None });
        self.locks.withdraw(&Owner::Transaction(xid.clone()));
    }

    /// Answers with those of `records` that belong to no unfinished transaction.
    pub(super) fn unclaimed(&self, mut records: Vec<(Xid, BranchId)>) -> Reply {
        records
            .retain(|(xid, branch)| self.transactions.get(xid).is_none_or(|found| !found.by_id.contains_key(branch)));
        Reply::Unclaimed(records)
    }

    /// Opens a transaction that has an orphan, and that is not in memory.
    pub(super) fn reopen(&mut self, xid: &Xid, name: Option<String>, outcome: Option<State>) -> Result<(), Refusal> {
        let reason = format!("undo_log holds a record of {xid}, which no coordinator issued; delete it by hand");
        let birth = Birth::of(xid).ok_or(Refusal::Invalid { reason })?;
        // Forged records must leave room to begin transactions.
        require_room(self.transactions.len() < MAX_UNFINISHED / 2, || {
            "too many global transactions are unfinished".into()
        })?;
        let state = State::InDoubt { outcome: outcome.map(Box::new) };
        self.transactions.insert(xid.clone(), Transaction::new(birth, Head::new(name, state.clone())));
        self.store_state(xid, state);
        Ok(())
    }

    /// Adds an orphan undo record to its transaction as a branch, for an operator to decide.
    pub(super) fn adopt(&mut self, call: Call, Orphan { branch, tables }: Orphan) -> Result<(), Refusal> {
        let xid = branch.xid;
        let database = self.database_of(call)?;
        let transaction = &self.transactions[&xid];
        // This machine has seen every branch of a transaction that it began, so that one's orphan is forged.
        let active = transaction.head.state == State::Active && transaction.inherited;
        // An orphan that is passed over is reported again once its transaction has finished.
        if !transaction.by_id.contains_key(&branch.record.branch) && (active || transaction.head.state.in_doubt()) {
            check_tables(&tables)?;
            require(transaction.branches.len() < MAX_BRANCHES, || format!("{xid} has too many undo records"))?;
            if active {
                self.doubt(&xid);
                self.went_back("a database holds a branch that the store lacks");
            }
            tracing::error!(%xid, %database, mode = branch.record.mode(), "found a branch that was not registered; see `rowback tx show`");
            self.add_branch(
                &xid,
                // An XA branch is the database's own, so nobody can have forged what its rollback does.
                Branch {
                    database,
                    record: branch.record,
                    tables,
                    registered_ms: self.now_ms,
                    orphan: !branch.record.is_xa(),
                    why: Why::Found,
                },
            );
        }
        self.answer_about(&xid, call, Ok(Reply::Done));
        Ok(())
    }

    /// Decides a transaction that is in doubt. For one that is decided already, it only answers whether it went that
    /// way.
    pub(super) fn settle(&mut self, call: Call, xid: Xid, commit: bool, against_outcome: bool, mut filed: Filed) {
        let refusal = match self.transactions.get(&xid).map(|transaction| &transaction.head.state) {
            Some(State::Active) => {
                let reason = "the global transaction is active, not in doubt; commit it or roll it back as usual";
                Some(Refusal::Invalid { reason: reason.into() })
            }
            Some(State::InDoubt { outcome: Some(outcome) })
                if !against_outcome && commit != (**outcome == State::Committed) =>
            {
                let reason = format!(
                    "callers were told that it is {}; settle it that way, or add --against-outcome",
                    outcome.status()
                );
                Some(Refusal::Invalid { reason })
            }
            Some(doubt @ State::InDoubt { .. }) => {
                let verb = if commit { "commit" } else { "roll back" };
                filed.entry.detail = format!("decided to {verb}; its status was {}", doubt.status());
                let decision = if commit {
                    State::Committed
                } else {
                    let earlier = doubt.reason().map(|reason| reason.trim_end_matches(SETTLED).trim_end_matches("; "));
                    let parts = earlier.into_iter().filter(|reason| !reason.is_empty()).chain([SETTLED]);
                    State::RollingBack { reason: parts.collect::<Vec<_>>().join("; ") }
                };
                self.store_audited(&xid, decision.clone(), filed);
                self.decide(&xid, decision);
                None
            }
            _ => None,
        };
        match refusal {
            Some(refusal) => self.answer_about(&xid, call, Err(refusal)),
            None => self.request(call, if commit { Request::Commit(xid) } else { Request::Rollback(xid) }),
        }
    }
}
