//! What XA branches ask of the machine beyond what all branches do.
//!
//! A statement whose rows cannot be named has to keep off every row that has an undecided undo record. A table lock
//! would make each AT branch take a second lock, and would hold up whole tables. But the statement's own row locks last
//! until its decision, so it is enough to wait for the transactions that are there already: each gets a lock that stands
//! for itself, and the statement queues for that. Queues, limits and deadlocks then work as for any other lock.

use std::sync::Arc;

use super::requests::check_tables;
use super::transaction::Transaction;
use super::{Effect, Machine};
use crate::coordinator::Call;
use crate::coordinator::record::{Branch, State};
use crate::rpc::Reply;
use crate::types::{Acquire, DatabaseId, Lock, LockKey, LockMode, Outwait, Owner, Refusal, Xid};

impl Transaction {
    /// Returns whether it is committed and an XA branch of it may still be invisible.
    pub fn awaits_xa_commits(&self) -> bool {
        let pending = |(branch, done): (&Branch, &bool)| branch.record.is_xa() && !done;
        self.head.state == State::Committed && self.branches.iter().zip(&self.branch_committed).any(pending)
    }

    /// Puts XA branches last, so that a rollback takes them first. Nothing has seen their writes, and an undo record of
    /// any age may need the rows that they have locked. Recovery does this again, with the same result.
    pub fn order_for_rollback(&mut self) {
        if self.branches.iter().any(|branch| branch.record.is_xa()) {
            self.branches.sort_by_key(|branch| branch.record.is_xa());
            self.by_id =
                self.branches.iter().enumerate().map(|(index, branch)| (branch.record.branch, index)).collect();
        }
    }

    /// Refuses a lock that one of the transaction's own prepared branches has, since its row would stay locked for
    /// ever.
    pub fn check_own_branches(&self, locks: &[Lock]) -> Result<(), Refusal> {
        let clashes = |lock: &&Lock| self.prepared_locks.get(&lock.key).is_some_and(|shared| !(*shared && lock.shared));
        locks.iter().find(clashes).map_or(Ok(()), |lock| Err(Refusal::OwnBranch { table: lock.table.clone() }))
    }
}

fn lock_on(xid: &Xid, table: Arc<str>, shared: bool) -> Lock {
    let hash = blake3::Hasher::new_derive_key("rowback transaction lock").update(xid.as_str().as_bytes()).finalize();
    let key = LockKey(std::array::from_fn(|at| hash.as_bytes()[at]));
    Lock { key, shared, table, label: "any row".into() }
}

impl Machine {
    /// Makes `call` wait for the other transactions that have undo records of these tables.
    pub(super) fn outwait(
        &mut self,
        call: Call,
        Outwait { xid, tables, holding, wait_ms }: Outwait,
    ) -> Result<(), Refusal> {
        check_tables(tables.as_deref().unwrap_or_default())?;
        let database = self.database_of(call)?;
        let is_meant = |table: &&Arc<str>| {
            self.modes.of(table) != LockMode::Off && tables.as_ref().is_none_or(|tables| tables.contains(table))
        };
        let in_the_way = |(other, transaction): (&Xid, &Transaction)| {
            // A commit that is not durable yet will be before this branch's registration is.
            if *other == xid || matches!(transaction.head.state, State::Committed | State::RolledBack { .. }) {
                return None;
            }
            let live = transaction.branches.iter().take(transaction.branches.len() - transaction.head.undone);
            let mut live = live.filter(|branch| !branch.record.is_xa() && !branch.orphan);
            let table = live.find_map(|branch| {
                branch.tables.iter().find(is_meant).filter(|_| self.may_share_a_server(database, branch))
            });
            table.map(|table| (other.clone(), table.clone()))
        };
        let holders: Vec<_> = self.transactions.iter().filter_map(in_the_way).collect();
        for (holder, table) in &holders {
            // Nobody else gets this lock while its transaction lasts.
            self.locks.seize(&Owner::Transaction(holder.clone()), [lock_on(holder, table.clone(), false)]).ok();
        }
        let locks = holders.into_iter().map(|(holder, table)| lock_on(&holder, table, true)).collect();
        self.acquire(call, Acquire { owner: Owner::Transaction(xid), locks, holding, wait_ms })
    }

    /// Answers whether the transaction has an XA branch on the calling proxy's server.
    pub(super) fn has_prepared(&mut self, call: Call, xid: &Xid) -> Result<(), Refusal> {
        let database = self.database_of(call)?;
        let mut branches = self.transactions[xid].branches.iter();
        let found = branches.any(|branch| branch.record.is_xa() && self.may_share_a_server(database, branch));
        self.effects.push(Effect::Answer(call, Ok(Reply::Yes(found))));
        Ok(())
    }

    fn may_share_a_server(&self, database: DatabaseId, branch: &Branch) -> bool {
        let servers = self.servers.server_of(database).zip(self.servers.server_of(branch.database));
        servers.is_none_or(|(one, other)| one == other)
    }
}
