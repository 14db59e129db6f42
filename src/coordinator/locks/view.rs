//! The lock table as operators see it.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Holders, LockTable, OwnerId, Place};
use crate::types::Owner;

/// One owner's hold on one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockView {
    pub table: Arc<str>,
    pub key: String,
    pub shared: bool,
    /// An xid, or `plain write`.
    pub holder: String,
    pub age_ms: u64,
    pub waiter_count: usize,
    /// The first few, in the order in which they will be served.
    pub waiters: Vec<String>,
}

/// One owner's wait for one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WaitView {
    /// An xid, or `plain write`.
    pub waiter: String,
    /// The first few.
    pub holders: Vec<String>,
    pub table: Arc<str>,
    pub key: String,
    pub waited_ms: u64,
}

const SHOWN_OWNERS: usize = 20;
const SHOWN_WAITS: usize = 1000;

/// A position in the list of locks, which is by owner and then in the order of granting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockCursor {
    owner: u64,
    index: usize,
}

impl fmt::Display for LockCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.owner, self.index)
    }
}

impl FromStr for LockCursor {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (owner, index) = text.split_once('-').unwrap_or((text, ""));
        Ok(Self { owner: owner.parse()?, index: index.parse()? })
    }
}

impl LockTable {
    fn name(&self, id: OwnerId) -> String {
        match &self.owners[&id].owner {
            Owner::Transaction(xid) => xid.to_string(),
            Owner::Guard(_) => "plain write".to_owned(),
        }
    }

    /// Returns the longest waits, longest first.
    pub fn waits(&self) -> Vec<WaitView> {
        let mut waits: Vec<_> = self.waits.iter().collect();
        waits.sort_by_key(|(_, wait)| wait.since_ms);
        let views = waits.into_iter().flat_map(|(&call, wait)| {
            wait.queued.iter().map(move |(&(key, exclusive), &turn)| {
                let lock = &self.queues[&key][&Place { turn, exclusive, call }].lock;
                WaitView {
                    waiter: self.name(wait.owner),
                    holders: self.other_holders(key, wait.owner).take(SHOWN_OWNERS).map(|id| self.name(id)).collect(),
                    table: lock.table.clone(),
                    key: lock.label.to_string(),
                    waited_ms: self.now_ms.saturating_sub(wait.since_ms),
                }
            })
        });
        views.take(SHOWN_WAITS).collect()
    }

    /// Lists the held locks that follow `after`, each with its own cursor.
    pub fn list(&self, after: Option<LockCursor>) -> impl Iterator<Item = (LockCursor, LockView)> {
        let first = OwnerId(after.map_or(0, |after| after.owner));
        let mut owners: Vec<_> = self.owners.iter().filter(|(id, _)| **id >= first).collect();
        owners.sort_unstable_by_key(|(id, _)| **id);
        owners.into_iter().flat_map(move |(&id, state)| {
            let seen = after.filter(|after| after.owner == id.0).map_or(0, |after| after.index.saturating_add(1));
            state.held.iter().enumerate().skip(seen).map(move |(index, held)| {
                let queue = self.queues.get(&held.key);
                let waiters = queue.into_iter().flatten().take(SHOWN_OWNERS).map(|(_, entry)| self.name(entry.owner));
                let view = LockView {
                    table: state.tables[held.table as usize].clone(),
                    key: held.label.to_string(),
                    shared: !self.held.get(&held.key).is_some_and(Holders::is_exclusive),
                    holder: self.name(id),
                    age_ms: self.now_ms.saturating_sub(state.since_ms + u64::from(held.granted_after_ms)),
                    waiter_count: queue.map_or(0, |queue| queue.len()),
                    waiters: waiters.collect(),
                };
                (LockCursor { owner: id.0, index }, view)
            })
        })
    }
}
