//! Cycles of waiting: those among global locks, which are seen, and those through the database's own row locks, which
//! can only be suspected.

use std::collections::{BTreeSet, HashMap};

use super::{End, LockConflict, LockTable, OwnerId, Place};
use crate::coordinator::Call;
use crate::types::{Holding, Lock, LockKey, Owner};

/// One owner on a cycle, and the wait by which the cycle leaves it.
type Step = (OwnerId, Call);

impl LockTable {
    /// Ends waits until no cycle runs through this owner. Every cycle that a change makes runs through the owner that
    /// queued or moved ahead, so failing that owner breaks them all. A guard is cheaper to fail, and is taken instead
    /// if that alone breaks them all.
    pub(super) fn break_cycles_through(&mut self, id: OwnerId) {
        let Some(cycle) = self.may_be_waited_for(id).then(|| self.find_cycle(id, OwnerId::NOBODY)).flatten() else {
            return;
        };
        let is_guard = |id: OwnerId| matches!(self.owners[&id].owner, Owner::Guard(_));
        let guard =
            cycle.iter().find(|step| is_guard(step.0) && (step.0 == id || self.find_cycle(id, step.0).is_none()));
        if let Some(&(guard, _)) = guard {
            for call in self.owners[&guard].waits.clone() {
                self.fail(call, End::GaveWay);
            }
        } else {
            self.fail(cycle[0].1, End::Deadlock);
            self.end_waits_of(id);
        }
    }

    /// False for the common waiter on a hot row, which holds nothing and stands last.
    fn may_be_waited_for(&self, id: OwnerId) -> bool {
        let Some(state) = self.owners.get(&id) else { return false };
        let is_last = |key: &LockKey| self.queues[key].last_key_value().is_some_and(|(_, last)| last.owner == id);
        let mut keys = state.waits.iter().flat_map(|call| self.waits[call].queued.keys());
        !state.held.is_empty() || keys.any(|(key, _)| !is_last(key))
    }

    /// A cycle that starts at `start`, as if `absent` waited for nothing.
    fn find_cycle(&self, start: OwnerId, absent: OwnerId) -> Option<Vec<Step>> {
        let mut reached_by: HashMap<OwnerId, Step> = HashMap::new();
        let mut open = vec![start];
        while let Some(id) = open.pop() {
            for &call in &self.owners[&id].waits {
                for (&(key, exclusive), &turn) in &self.waits[&call].queued {
                    for next in self.waits_for(key, Place { turn, exclusive, call }, absent) {
                        if next == start {
                            let steps =
                                std::iter::successors(Some((id, call)), |step| reached_by.get(&step.0).copied());
                            let mut cycle: Vec<Step> = steps.collect();
                            cycle.reverse();
                            return Some(cycle);
                        }
                        if next != absent && !reached_by.contains_key(&next) {
                            reached_by.insert(next, (id, call));
                            open.push(next);
                        }
                    }
                }
            }
        }
        None
    }

    /// The owners that an entry waits for. The nearest exclusive entry ahead stands for all beyond it, since it waits
    /// for them itself.
    fn waits_for(&self, key: LockKey, place: Place, absent: OwnerId) -> Vec<OwnerId> {
        let queue = &self.queues[&key];
        let entry = &queue[&place];
        let mut owners = Vec::new();
        for (ahead, other) in queue.range(..place).rev() {
            if other.owner != entry.owner && other.owner != absent && (ahead.exclusive || place.exclusive) {
                owners.push(other.owner);
                if ahead.exclusive {
                    return owners;
                }
            }
        }
        owners.extend(self.conflicting_holders(&entry.lock, entry.owner));
        owners
    }

    /// Makes the waiters that sit on the rows of `locks` give way, where `id` holds the lock already. An owner that
    /// asks again for its locks is about to need their rows.
    pub(super) fn clear_the_rows(&mut self, id: OwnerId, locks: &[Lock]) {
        let owner = self.owners[&id].owner.clone();
        for lock in locks {
            if self.queues.contains_key(&lock.key) && self.held.get(&lock.key).is_some_and(|held| held.contains(id)) {
                self.clear_the_row(lock.key, &owner);
            }
        }
    }

    /// Makes the waiters that sit on the row of `key` give way to `holder`.
    pub(super) fn clear_the_row(&mut self, key: LockKey, holder: &Owner) {
        let mut yielding = Vec::new();
        for (place, entry) in self.queues.get(&key).into_iter().flatten() {
            if self.waits[&place.call].holding == Holding::TheseRows && self.owners[&entry.owner].owner != *holder {
                yielding.push((place.call, LockConflict { table: entry.lock.table.clone(), holder: holder.clone() }));
            }
        }
        yielding.into_iter().for_each(|(call, conflict)| self.end(call, End::GaveWay(conflict)));
    }

    /// Breaks a cycle that may run through the database. `holder` is stuck there, perhaps behind a row lock of someone
    /// who waits for it. So all who hold row locks and wait for it give way, also if they wait for it through others
    /// that hold none.
    pub fn stalled(&mut self, holder: &Owner) {
        let Some(&stuck) = self.ids.get(holder) else { return };
        let mut seen = BTreeSet::from([stuck]);
        let mut open = vec![stuck];
        let mut yielding = Vec::new();
        while let Some(id) = open.pop() {
            for (place, entry) in self.contended_keys(id).flat_map(|key| &self.queues[&key]) {
                if entry.owner == id || entry.owner == stuck {
                    continue;
                }
                if self.waits[&place.call].holding != Holding::Nothing {
                    yielding.push((place.call, self.conflict(&entry.lock, stuck)));
                } else if seen.insert(entry.owner) {
                    open.push(entry.owner);
                }
            }
        }
        yielding.into_iter().for_each(|(call, conflict)| self.end(call, End::GaveWay(conflict)));
        self.settle();
    }
}
