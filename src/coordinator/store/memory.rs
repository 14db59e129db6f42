//! A store for tests, which outlives the coordinators that use it and fails on demand.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::{Arc, Mutex, MutexGuard};

use super::{Op, Store, StoreError};

/// A store in memory. Its clones share one [`Disk`].
#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Disk>>);

/// What a [`Memory`] store holds, and how it fails.
#[derive(Default)]
pub struct Disk {
    pub records: BTreeMap<String, Vec<u8>>,
    pub syncs: usize,
    /// While set, each write applies this many of its changes and then fails.
    pub fail_after: Option<usize>,
}

impl Memory {
    /// Locks the disk, for a test to read or change.
    pub fn disk(&self) -> MutexGuard<'_, Disk> {
        self.0.lock().unwrap()
    }
}

impl Store for Memory {
    fn write(&mut self, ops: &[Op]) -> Result<(), StoreError> {
        let mut disk = self.disk();
        for op in ops.iter().take(disk.fail_after.unwrap_or(usize::MAX)).cloned() {
            if let Op::Replace { prefix, .. } = &op {
                disk.records.retain(|key, _| !key.starts_with(prefix));
            }
            match op {
                Op::Put { key, value } | Op::Replace { key, value, .. } => disk.records.insert(key, value),
                Op::Delete { key } => disk.records.remove(&key),
            };
        }
        disk.syncs += 1;
        disk.fail_after.map_or(Ok(()), |_| Err(StoreError::Io("no space left".into())))
    }

    fn get(&mut self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.disk().records.get(key).cloned())
    }

    fn scan(&mut self, after: &str, before: &str, limit: usize) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let disk = self.disk();
        let range = disk.records.range::<str, _>((Excluded(after), Unbounded));
        let entries = range.take_while(|(key, _)| key.as_str() < before).take(limit);
        Ok(entries.map(|(key, value)| (key.clone(), value.clone())).collect())
    }
}
