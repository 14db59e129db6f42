//! Cuts a write into transactions that etcd accepts with its default limits.

use crate::coordinator::store::{Op, end_of};

/// Of 128. One more counts the write.
const MAX_CHANGES: usize = 127;
/// Of 1.5 MiB. A larger change, whose value is under 1 MiB, goes alone.
const MAX_BYTES: usize = 768 << 10;

/// One operation of an etcd transaction.
#[derive(Debug, PartialEq, Eq)]
pub enum Change<'a> {
    Put { key: &'a str, value: &'a [u8] },
    Delete { from: &'a str, before: String },
}

impl Change<'_> {
    fn touches(&self, other: &str) -> bool {
        match self {
            Self::Put { key, .. } => *key == other,
            Self::Delete { from, before } => (*from..before).contains(&other),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Put { key, value } => key.len() + value.len(),
            Self::Delete { from, before } => from.len() + before.len(),
        }
    }
}

fn changes(op: &Op) -> Vec<Change<'_>> {
    match op {
        Op::Put { key, value } => vec![Change::Put { key, value }],
        Op::Delete { key } => vec![Change::Delete { from: key, before: format!("{key}\0") }],
        Op::Replace { prefix, key, value } => {
            vec![Change::Delete { from: prefix, before: end_of(prefix) }, Change::Put { key, value }]
        }
    }
}

/// Cuts `ops` into transactions. No op is cut in two. etcd refuses a transaction that puts a key and changes it again,
/// so a put that a later change overrides is left out, and a put of a deleted key starts the next transaction.
pub fn split(ops: &[Op]) -> Vec<Vec<Change<'_>>> {
    let mut batches: Vec<Vec<Change>> = Vec::new();
    for new in ops.iter().map(changes) {
        let revives = |old: &Change| {
            let mut keys =
                new.iter().filter_map(|new| if let Change::Put { key, .. } = new { Some(key) } else { None });
            matches!(old, Change::Delete { .. }) && keys.any(|key| old.touches(key))
        };
        let fits = |batch: &&mut Vec<Change>| {
            batch.len() + new.len() <= MAX_CHANGES
                && batch.iter().chain(&new).map(Change::bytes).sum::<usize>() <= MAX_BYTES
                && !batch.iter().any(revives)
        };
        let Some(batch) = batches.last_mut().filter(fits) else {
            batches.push(new);
            continue;
        };
        batch.retain(|old| !matches!(old, Change::Put { key, .. } if new.iter().any(|new| new.touches(key))));
        batch.extend(new);
    }
    batches
}
