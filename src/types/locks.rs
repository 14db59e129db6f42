//! Global locks, their owners and their modes.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{LockKey, Xid, same_name};

/// Who takes global locks on a table: nobody (`Off`), global transactions (`On`), or plain writes too (`Strict`).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LockMode {
    Off,
    #[default]
    On,
    Strict,
}

impl fmt::Display for LockMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Off => "off",
            Self::On => "on",
            Self::Strict => "strict",
        })
    }
}

/// The lock mode of every table, as operators have set it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockModes {
    pub default: LockMode,
    /// Exceptions, by `schema.table`.
    pub tables: BTreeMap<String, LockMode>,
}

impl LockModes {
    /// Returns the mode of `schema.table`. A guard must not fail open, so `strict` holds in any letter case.
    pub fn of(&self, table: &str) -> LockMode {
        let respelled = || {
            let mut strict = self.tables.iter().filter(|(_, mode)| **mode == LockMode::Strict);
            strict.any(|(name, _)| same_name(name, table)).then_some(LockMode::Strict)
        };
        self.tables.get(table).copied().or_else(respelled).unwrap_or(self.default)
    }

    /// Returns whether a plain write to some table may have to wait.
    pub fn any_strict(&self) -> bool {
        self.default == LockMode::Strict || self.tables.values().any(|&mode| mode == LockMode::Strict)
    }
}

/// One global lock, shared or exclusive, with the words that describe it to people.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub key: LockKey,
    pub shared: bool,
    /// `schema.table`, for people.
    pub table: Arc<str>,
    /// The key as people would write it, such as `id=7`; at most `Lock::MAX_LABEL_BYTES`.
    pub label: Box<str>,
}

impl Lock {
    /// The longest label that the coordinator accepts.
    pub const MAX_LABEL_BYTES: usize = 80;
}

/// Who takes global locks.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Owner {
    /// Keeps them until it is committed or fully rolled back.
    Transaction(Xid),
    /// One plain write in `strict` mode, by a random number. Keeps them until it releases them or its link ends.
    Guard(u64),
}

/// What a waiter holds in the database, which decides when it must give way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holding {
    /// No row lock. It never gives way.
    Nothing,
    /// Row locks, but not on the rows that it asks for. It gives way to a holder that is stuck in the database.
    OtherRows,
    /// The very rows that it asks for. It queues first, and also gives way at once when a holder starts to roll back
    /// or asks again for the lock.
    TheseRows,
}

/// A request for global locks. They are granted one by one, and those granted stay granted if a later one fails.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Acquire {
    pub owner: Owner,
    /// May be empty, which only checks that the transaction is active.
    pub locks: Vec<Lock>,
    pub holding: Holding,
    /// Zero fails at once with `Refusal::LockTimeout`, and never counts as a deadlock.
    pub wait_ms: u64,
}
