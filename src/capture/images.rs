//! The rows that one statement may have touched, before and after it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Row;
use super::layout::{Key, Layout};
use crate::types::Lock;

#[derive(Default)]
pub struct Images {
    pub(super) tables: Vec<TableImages>,
}

/// A key that is on one side only is a row that came or went. A row whose key changed is both.
pub struct TableImages {
    pub layout: Arc<Layout>,
    pub triggers_allowed: bool,
    pub before: BTreeMap<Key, Row>,
    pub after: BTreeMap<Key, Row>,
    /// The statement may delete rows here. If it may not, and inserts none, it leaves as many as it found.
    pub shrinks: bool,
}

/// One key's rows.
pub struct Difference<'a> {
    pub key: &'a Key,
    pub before: Option<&'a Row>,
    pub after: Option<&'a Row>,
}

/// How many keys differ, by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
}

impl TableImages {
    fn pairs(&self) -> impl Iterator<Item = Difference<'_>> {
        let old =
            self.before.iter().map(|(key, row)| Difference { key, before: Some(row), after: self.after.get(key) });
        let new = self.after.iter().filter(|(key, _)| !self.before.contains_key(*key));
        old.chain(new.map(|(key, row)| Difference { key, before: None, after: Some(row) }))
    }

    pub fn differences(&self) -> impl Iterator<Item = Difference<'_>> {
        self.pairs().filter(|pair| {
            pair.before.map(|row| self.layout.image(row)) != pair.after.map(|row| self.layout.image(row))
        })
    }

    pub fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        for difference in self.differences() {
            *match (difference.before, difference.after) {
                (None, _) => &mut tally.added,
                (_, None) => &mut tally.removed,
                _ => &mut tally.changed,
            } += 1;
        }
        tally
    }

    pub fn add_after(&mut self, rows: impl IntoIterator<Item = Row>) {
        self.after.extend(rows.into_iter().map(|row| (self.layout.key_of(&row), row)));
    }

    pub fn add_before(&mut self, rows: impl IntoIterator<Item = Row>) {
        self.before.extend(rows.into_iter().map(|row| (self.layout.key_of(&row), row)));
    }
}

impl Images {
    /// Rows that were imaged and left alone are locked too: the statement's outcome rested on them.
    pub(super) fn locks(&self) -> Vec<Lock> {
        let mut locks = Vec::new();
        for table in &self.tables {
            for pair in table.pairs() {
                table.layout.change_locks(pair.before, pair.after, &mut locks);
            }
        }
        locks
    }

    /// The locks of the rows that have been read so far.
    pub(super) fn row_locks(&self) -> Vec<Lock> {
        let of_table = |table: &'_ TableImages| -> Vec<Lock> {
            table.before.values().filter_map(|row| table.layout.row_lock(row)).collect()
        };
        self.tables.iter().flat_map(of_table).collect()
    }
}
