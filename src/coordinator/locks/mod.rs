//! The table of global locks.
//!
//! A key is held by one owner exclusively or by several shared, and has a queue while anyone waits for it. The queue
//! is served strictly from the front: upgrades, then waiters that hold the rows themselves, then all others, each in
//! order of arrival. One owner's entries in a queue stand together, so that nobody waits between an owner and itself.
//!
//! Every change ends in `settle`, which grants what has become free and breaks new cycles. Waits that end are
//! collected for `take_ended`.

mod cycles;
mod holders;
#[cfg(test)]
mod tests;
mod view;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use self::holders::{Holders, OwnerId, OwnerState};
pub use self::view::{LockCursor, LockView, WaitView};
use super::Call;
use crate::types::{Acquire, Holding, Lock, LockKey, Owner};

/// The lock and the owner that stood in the way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LockConflict {
    pub table: Arc<str>,
    pub holder: Owner,
}

/// How a request for locks ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    Granted,
    TimedOut(LockConflict),
    GaveWay(LockConflict),
    /// The owner is a transaction and must be rolled back. Its other waits are `Withdrawn` next.
    Deadlock(LockConflict),
    /// The owner takes no more locks.
    Withdrawn,
}

/// A request for locks that is ready to be answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ended {
    pub call: Call,
    pub owner: Owner,
    pub end: End,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Upgrade,
    HoldsTheRow,
    Other,
}

/// An owner's position in a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    rank: Rank,
    ticket: u64,
}

/// An entry's position in a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    turn: Turn,
    exclusive: bool,
    call: Call,
}

struct Entry {
    owner: OwnerId,
    lock: Lock,
}

struct Wait {
    owner: OwnerId,
    holding: Holding,
    since_ms: u64,
    deadline_ms: u64,
    /// The locks not asked for yet.
    rest: std::vec::IntoIter<Lock>,
    /// Where it queues, by key and exclusiveness. A waiter that holds the rows queues for all of them at once, so that
    /// each of their holders can make it give way. Others go one lock at a time, which keeps their order of locking.
    queued: BTreeMap<(LockKey, bool), Turn>,
}

/// Every global lock, with its holders and its queue.
#[derive(Default)]
pub(super) struct LockTable {
    held: HashMap<LockKey, Holders>,
    queues: HashMap<LockKey, BTreeMap<Place, Entry>>,
    ids: HashMap<Owner, OwnerId>,
    owners: HashMap<OwnerId, OwnerState>,
    waits: BTreeMap<Call, Wait>,
    deadlines: BTreeSet<(u64, Call)>,
    /// The source of owner ids and tickets.
    counter: u64,
    now_ms: u64,
    /// Keys whose first entry may be grantable.
    unserved: BTreeSet<LockKey>,
    /// Owners through which a new cycle may run.
    suspects: BTreeSet<OwnerId>,
    ended: VecDeque<Ended>,
}

impl LockTable {
    /// Moves the clock, and ends the waits that have run out. Returns how many those are.
    pub fn advance_to(&mut self, now_ms: u64) -> u64 {
        self.now_ms = now_ms;
        let mut count = 0;
        while let Some(&(_, call)) = self.deadlines.first().filter(|(deadline_ms, _)| *deadline_ms <= now_ms) {
            self.fail(call, End::TimedOut);
            self.settle();
            count += 1;
        }
        count
    }

    /// Takes the next request that has ended, oldest first.
    pub fn take_ended(&mut self) -> Option<Ended> {
        self.ended.pop_front()
    }

    /// Returns how many keys are held.
    pub fn held_count(&self) -> usize {
        self.held.len()
    }

    /// Returns how many requests are waiting.
    pub fn waiter_count(&self) -> usize {
        self.waits.len()
    }

    /// Returns whether `call` is waiting.
    pub fn is_waiting(&self, call: Call) -> bool {
        self.waits.contains_key(&call)
    }

    /// Returns how many requests of `owner` are waiting.
    pub fn wait_count(&self, owner: &Owner) -> usize {
        self.ids.get(owner).map_or(0, |id| self.owners[id].waits.len())
    }

    /// Grants a request's locks, or queues it. `take_ended` gives its outcome. `call` must not be waiting already.
    pub fn acquire(&mut self, call: Call, request: Acquire) {
        let Acquire { owner, locks, holding, wait_ms } = request;
        let id = self.enrol(&owner);
        if holding != Holding::TheseRows {
            self.clear_the_rows(id, &locks);
        }
        if wait_ms == 0 {
            let conflict = locks.into_iter().find_map(|lock| self.take(id, lock, holding).err());
            let end = conflict.map_or(End::Granted, |(lock, holder)| End::TimedOut(self.conflict(&lock, holder)));
            self.ended.push_back(Ended { call, owner, end });
            self.forget_if_idle(id);
        } else {
            let deadline_ms = self.now_ms.saturating_add(wait_ms);
            let since_ms = self.now_ms;
            let rest = locks.into_iter();
            let wait = Wait { owner: id, holding, since_ms, deadline_ms, rest, queued: BTreeMap::new() };
            self.waits.insert(call, wait);
            self.deadlines.insert((deadline_ms, call));
            self.owner_mut(id).waits.insert(call);
            self.proceed(call);
        }
        self.settle();
    }

    /// Takes locks on rows that `owner` has locked in the database, without waiting.
    pub fn seize(&mut self, owner: &Owner, locks: impl IntoIterator<Item = Lock>) -> Result<(), LockConflict> {
        let id = self.enrol(owner);
        let taken = locks.into_iter().try_for_each(|lock| self.take(id, lock, Holding::TheseRows));
        let taken = taken.map_err(|(lock, holder)| self.conflict(&lock, holder));
        self.forget_if_idle(id);
        self.settle();
        taken
    }

    /// Returns the keys that `owner` would have to wait for.
    pub fn busy(&self, owner: &Owner, locks: &[Lock]) -> Vec<LockKey> {
        let id = self.ids.get(owner).copied().unwrap_or(OwnerId::NOBODY);
        locks.iter().filter(|lock| self.in_the_way(id, lock, Holding::Nothing).is_some()).map(|lock| lock.key).collect()
    }

    /// Ends the waits that `cancelled` picks, without a word.
    pub fn cancel_where(&mut self, cancelled: impl Fn(Call) -> bool) {
        for call in self.waits.keys().copied().filter(|&call| cancelled(call)).collect::<Vec<_>>() {
            self.remove_wait(call);
        }
        self.settle();
    }

    /// Ends one wait, without an answer.
    pub fn cancel(&mut self, call: Call) {
        self.remove_wait(call);
        self.settle();
    }

    /// Ends the waits of `owner`, which keeps what it holds.
    pub fn withdraw(&mut self, owner: &Owner) {
        if let Some(&id) = self.ids.get(owner) {
            self.end_waits_of(id);
            self.settle();
        }
    }

    /// Notes that `owner` is rolling back. It takes no more locks, and from now on nobody may sit on the rows that it
    /// has locks on.
    pub fn rolling_back(&mut self, owner: &Owner) {
        let Some(&id) = self.ids.get(owner) else { return };
        self.owner_mut(id).rolling_back = true;
        let keys: Vec<LockKey> = self.contended_keys(id).collect();
        self.end_waits_of(id);
        keys.into_iter().for_each(|key| self.clear_the_row(key, owner));
        self.settle();
    }

    /// Ends the waits of `owner` and frees its locks.
    pub fn release(&mut self, owner: &Owner) {
        let Some(&id) = self.ids.get(owner) else { return };
        self.end_waits_of(id);
        self.ids.remove(owner);
        for held in self.owners.remove(&id).into_iter().flat_map(|state| state.held) {
            if self.held.get_mut(&held.key).is_some_and(|holders| holders.remove(id)) {
                self.held.remove(&held.key);
            }
            if self.queues.contains_key(&held.key) {
                self.unserved.insert(held.key);
            }
        }
        self.settle();
        if self.held.capacity() > 4 * self.held.len() + 4096 {
            self.held.shrink_to_fit();
        }
    }

    fn enrol(&mut self, owner: &Owner) -> OwnerId {
        if let Some(&id) = self.ids.get(owner) {
            return id;
        }
        self.counter += 1;
        let id = OwnerId(self.counter);
        self.ids.insert(owner.clone(), id);
        self.owners.insert(id, OwnerState::new(owner.clone(), self.now_ms));
        id
    }

    fn owner_mut(&mut self, id: OwnerId) -> &mut OwnerState {
        self.owners.get_mut(&id).expect("an owner stays enrolled while it holds or waits")
    }

    fn forget_if_idle(&mut self, id: OwnerId) {
        let state = &self.owners[&id];
        if state.held.is_empty() && state.waits.is_empty() {
            self.ids.remove(&state.owner);
            self.owners.remove(&id);
        }
    }

    fn conflict(&self, lock: &Lock, holder: OwnerId) -> LockConflict {
        LockConflict { table: lock.table.clone(), holder: self.owners[&holder].owner.clone() }
    }

    fn other_holders(&self, key: LockKey, id: OwnerId) -> impl Iterator<Item = OwnerId> {
        self.held.get(&key).into_iter().flat_map(Holders::iter).filter(move |&holder| holder != id)
    }

    fn conflicting_holders(&self, lock: &Lock, id: OwnerId) -> impl Iterator<Item = OwnerId> + use<'_> {
        let shared = lock.shared;
        let holders = self.held.get(&lock.key).filter(|holders| !shared || holders.is_exclusive());
        holders.into_iter().flat_map(Holders::iter).filter(move |&holder| holder != id)
    }

    fn contended_keys(&self, id: OwnerId) -> impl Iterator<Item = LockKey> {
        self.owners[&id].held.iter().map(|held| held.key).filter(|key| self.queues.contains_key(key))
    }

    /// The entries of an owner in one queue.
    fn places_of(&self, id: OwnerId, key: LockKey) -> impl Iterator<Item = Place> {
        let calls = self.owners.get(&id).into_iter().flat_map(|state| &state.waits);
        calls.flat_map(move |&call| {
            let entries = self.waits[&call].queued.range((key, false)..=(key, true));
            entries.map(move |(&(_, exclusive), &turn)| Place { turn, exclusive, call })
        })
    }

    /// Where an owner would stand if it queued now.
    fn turn_for(&self, id: OwnerId, key: LockKey, holding: Holding) -> Turn {
        let rank = match holding {
            _ if self.held.get(&key).is_some_and(|holders| holders.contains(id)) => Rank::Upgrade,
            Holding::TheseRows => Rank::HoldsTheRow,
            Holding::OtherRows | Holding::Nothing => Rank::Other,
        };
        let fresh = Turn { rank, ticket: self.counter + 1 };
        self.places_of(id, key).next().map_or(fresh, |place| place.turn.min(fresh))
    }

    /// Who keeps an owner from having `lock` now: a holder, or else a waiter that came first.
    fn in_the_way(&self, id: OwnerId, lock: &Lock, holding: Holding) -> Option<OwnerId> {
        if let Some(holder) = self.conflicting_holders(lock, id).next() {
            return Some(holder);
        }
        let (first, entry) = self.queues.get(&lock.key)?.first_key_value()?;
        let holds = self.held.get(&lock.key).is_some_and(|holders| holders.contains(id));
        (!holds && first.turn < self.turn_for(id, lock.key, holding)).then_some(entry.owner)
    }

    fn take(&mut self, id: OwnerId, lock: Lock, holding: Holding) -> Result<(), (Lock, OwnerId)> {
        match self.in_the_way(id, &lock, holding) {
            Some(holder) => Err((lock, holder)),
            None => {
                self.grant(id, lock);
                Ok(())
            }
        }
    }

    fn grant(&mut self, id: OwnerId, lock: Lock) {
        let key = lock.key;
        let now_ms = self.now_ms;
        let is_new = match self.held.get_mut(&key) {
            Some(holders) => holders.add(id, lock.shared),
            None => self.held.insert(key, Holders::new(id, lock.shared)).is_none(),
        };
        if is_new {
            self.owner_mut(id).remember(lock, now_ms);
        }
        if is_new && self.queues.contains_key(&key) {
            // Whatever else this owner wants of the key is an upgrade now.
            self.move_entries(id, key, self.turn_for(id, key, Holding::Nothing));
        }
    }

    /// Gives an owner the position `turn` in a queue. Those that it passes now wait for it.
    fn move_entries(&mut self, id: OwnerId, key: LockKey, turn: Turn) {
        self.counter += 1;
        for place in self.places_of(id, key).filter(|place| place.turn != turn).collect::<Vec<_>>() {
            if let (Some(queue), Some(wait)) = (self.queues.get_mut(&key), self.waits.get_mut(&place.call))
                && let Some(entry) = queue.remove(&place)
            {
                queue.insert(Place { turn, ..place }, entry);
                wait.queued.insert((key, place.exclusive), turn);
            }
        }
        self.unserved.insert(key);
        self.suspects.insert(id);
    }

    /// Takes a wait's further locks until it has to queue or has them all.
    fn proceed(&mut self, call: Call) {
        while let Some(wait) = self.waits.get_mut(&call) {
            let id = wait.owner;
            let holding = wait.holding;
            let queued = !wait.queued.is_empty();
            let Some(lock) = wait.rest.next() else {
                if !queued {
                    self.end(call, End::Granted);
                }
                return;
            };
            let Err((lock, _)) = self.take(id, lock, holding) else { continue };
            if holding != Holding::TheseRows {
                return self.enqueue(call, id, lock, holding);
            }
            let undoing = self.other_holders(lock.key, id).find(|holder| self.owners[holder].rolling_back);
            match undoing {
                Some(holder) => self.end(call, End::GaveWay(self.conflict(&lock, holder))),
                None => self.enqueue(call, id, lock, holding),
            }
        }
    }

    fn enqueue(&mut self, call: Call, id: OwnerId, lock: Lock, holding: Holding) {
        let key = lock.key;
        let exclusive = !lock.shared;
        let turn = self.turn_for(id, key, holding);
        self.move_entries(id, key, turn);
        self.queues.entry(key).or_default().insert(Place { turn, exclusive, call }, Entry { owner: id, lock });
        if let Some(wait) = self.waits.get_mut(&call) {
            wait.queued.insert((key, exclusive), turn);
        }
    }

    fn dequeue(&mut self, key: LockKey, place: Place) -> Option<Entry> {
        let queue = self.queues.get_mut(&key)?;
        let entry = queue.remove(&place);
        if queue.is_empty() {
            self.queues.remove(&key);
        } else {
            self.unserved.insert(key);
        }
        entry
    }

    fn settle(&mut self) {
        loop {
            if let Some(key) = self.unserved.pop_first() {
                self.serve_first(key);
            } else if let Some(id) = self.suspects.pop_first() {
                self.break_cycles_through(id);
            } else {
                return;
            }
        }
    }

    fn serve_first(&mut self, key: LockKey) {
        let Some((&place, first)) = self.queues.get(&key).and_then(BTreeMap::first_key_value) else { return };
        if self.conflicting_holders(&first.lock, first.owner).next().is_some() {
            return;
        }
        if let (Some(entry), Some(wait)) = (self.dequeue(key, place), self.waits.get_mut(&place.call)) {
            wait.queued.remove(&(key, place.exclusive));
            self.grant(entry.owner, entry.lock);
            self.proceed(place.call);
        }
    }

    fn remove_wait(&mut self, call: Call) -> Option<Owner> {
        let wait = self.waits.remove(&call)?;
        self.deadlines.remove(&(wait.deadline_ms, call));
        for ((key, exclusive), turn) in wait.queued {
            self.dequeue(key, Place { turn, exclusive, call });
        }
        let state = self.owner_mut(wait.owner);
        state.waits.remove(&call);
        let owner = state.owner.clone();
        self.forget_if_idle(wait.owner);
        Some(owner)
    }

    fn end(&mut self, call: Call, end: End) {
        if let Some(owner) = self.remove_wait(call) {
            self.ended.push_back(Ended { call, owner, end });
        }
    }

    /// Ends a wait, naming the first thing that it queues for.
    fn fail(&mut self, call: Call, end: fn(LockConflict) -> End) {
        let wait = &self.waits[&call];
        let (&(key, exclusive), &turn) = wait.queued.first_key_value().expect("a settled wait is in a queue");
        let lock = &self.queues[&key][&Place { turn, exclusive, call }].lock;
        let holder = self.other_holders(key, wait.owner).next().unwrap_or(wait.owner);
        self.end(call, end(self.conflict(lock, holder)));
    }

    fn end_waits_of(&mut self, id: OwnerId) {
        for call in self.owners.get(&id).map(|state| state.waits.clone()).unwrap_or_default() {
            self.end(call, End::Withdrawn);
        }
    }
}
