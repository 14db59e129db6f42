//! Who holds a key and what an owner holds, kept small: these exist once per lock.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::coordinator::Call;
use crate::types::{Lock, LockKey, Owner};

/// Stands for an owner within the lock table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct OwnerId(pub u64);

impl OwnerId {
    /// The id of an owner that holds nothing and waits for nothing.
    pub const NOBODY: Self = Self(0);
}

/// The owners that hold one key.
pub(super) enum Holders {
    Exclusive(OwnerId),
    Shared(OwnerId),
    #[expect(clippy::box_collection, reason = "the box keeps the common variants at 16 bytes")]
    Several(Box<BTreeSet<OwnerId>>),
}

impl Holders {
    /// Makes `id` the only holder.
    pub fn new(id: OwnerId, shared: bool) -> Self {
        if shared { Self::Shared(id) } else { Self::Exclusive(id) }
    }

    /// Returns whether the key is held exclusively.
    pub fn is_exclusive(&self) -> bool {
        matches!(self, Self::Exclusive(_))
    }

    /// Gives every holder.
    pub fn iter(&self) -> impl Iterator<Item = OwnerId> {
        let (one, several) = match self {
            Self::Exclusive(id) | Self::Shared(id) => (Some(*id), None),
            Self::Several(ids) => (None, Some(ids.iter().copied())),
        };
        one.into_iter().chain(several.into_iter().flatten())
    }

    /// Returns whether `id` is a holder.
    pub fn contains(&self, id: OwnerId) -> bool {
        match self {
            Self::Exclusive(holder) | Self::Shared(holder) => *holder == id,
            Self::Several(ids) => ids.contains(&id),
        }
    }

    /// Adds or upgrades a holder that conflicts with no other. True if it is a new one.
    pub fn add(&mut self, id: OwnerId, shared: bool) -> bool {
        let is_new = !self.contains(id);
        match self {
            _ if !shared => *self = Self::Exclusive(id),
            Self::Shared(other) if is_new => *self = Self::Several(Box::new([*other, id].into())),
            Self::Several(ids) => _ = ids.insert(id),
            Self::Shared(_) | Self::Exclusive(_) => {}
        }
        is_new
    }

    /// Removes a holder. True if it was the last.
    pub fn remove(&mut self, id: OwnerId) -> bool {
        match self {
            Self::Exclusive(_) | Self::Shared(_) => true,
            Self::Several(ids) => ids.remove(&id) && ids.is_empty(),
        }
    }
}

/// One lock that an owner holds.
pub(super) struct Held {
    pub key: LockKey,
    pub label: Box<str>,
    /// An index into `OwnerState::tables`.
    pub table: u32,
    /// Counted from `OwnerState::since_ms`.
    pub granted_after_ms: u32,
}

/// What one owner holds and waits for.
pub(super) struct OwnerState {
    pub owner: Owner,
    pub since_ms: u64,
    pub held: Vec<Held>,
    pub tables: Vec<Arc<str>>,
    pub waits: BTreeSet<Call>,
    pub rolling_back: bool,
}

impl OwnerState {
    /// How far back a table's name is looked for before it is stored again.
    const RECENT_TABLES: usize = 32;

    /// Makes the state of an owner that holds nothing.
    pub fn new(owner: Owner, since_ms: u64) -> Self {
        Self { owner, since_ms, held: Vec::new(), tables: Vec::new(), waits: BTreeSet::new(), rolling_back: false }
    }

    /// Adds a lock to those that the owner holds.
    pub fn remember(&mut self, lock: Lock, now_ms: u64) {
        let mut recent = self.tables.iter().enumerate().rev().take(Self::RECENT_TABLES);
        let table = recent.find(|(_, table)| **table == lock.table).map(|(index, _)| index).unwrap_or_else(|| {
            self.tables.push(lock.table);
            self.tables.len() - 1
        });
        if self.held.len() == self.held.capacity() {
            // Growing by a quarter wastes less than doubling, and is still linear.
            self.held.reserve_exact(self.held.len() / 4 + 2);
        }
        let granted_after_ms = u32::try_from(now_ms.saturating_sub(self.since_ms)).unwrap_or(u32::MAX);
        self.held.push(Held { key: lock.key, label: lock.label, table: table as u32, granted_after_ms });
    }
}
