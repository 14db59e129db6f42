//! The rows that one statement may have touched, before and after it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::layout::Layout;
use super::row::{Key, Row};
use crate::types::Lock;

/// The before and after images of one statement, by table.
pub struct Images {
    pub tables: Vec<TableImages>,
}

/// The images of one table. A key that is on one side only is a row that came or went. A row whose key changed is both.
pub struct TableImages {
    pub layout: Arc<Layout>,
    /// The write and its undo may fire the table's triggers.
    pub triggers_allowed: bool,
    pub before: BTreeMap<Key, Row>,
    pub after: BTreeMap<Key, Row>,
    /// The statement may delete rows here. If it may not, and inserts none, it leaves as many as it found.
    pub may_delete: bool,
}

/// The before and after image of one key.
pub struct Difference<'a> {
    pub key: &'a Key,
    pub before: Option<&'a Row>,
    pub after: Option<&'a Row>,
}

/// How many keys differ, by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DifferenceCounts {
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
}

impl TableImages {
    /// Starts the images of a table, with no row.
    pub fn new(layout: Arc<Layout>, triggers_allowed: bool) -> Self {
        Self { layout, triggers_allowed, before: BTreeMap::new(), after: BTreeMap::new(), may_delete: false }
    }

    /// Lists every imaged key, whether or not its row changed.
    fn pairs(&self) -> impl Iterator<Item = Difference<'_>> {
        let old =
            self.before.iter().map(|(key, row)| Difference { key, before: Some(row), after: self.after.get(key) });
        let new = self.after.iter().filter(|(key, _)| !self.before.contains_key(*key));
        old.chain(new.map(|(key, row)| Difference { key, before: None, after: Some(row) }))
    }

    /// Lists the keys whose rows changed.
    pub fn differences(&self) -> impl Iterator<Item = Difference<'_>> {
        self.pairs().filter(|pair| {
            pair.before.map(|row| self.layout.image(row)) != pair.after.map(|row| self.layout.image(row))
        })
    }

    /// Counts the keys whose rows changed.
    pub fn counts(&self) -> DifferenceCounts {
        let mut counts = DifferenceCounts::default();
        for difference in self.differences() {
            *match (difference.before, difference.after) {
                (None, _) => &mut counts.added,
                (_, None) => &mut counts.removed,
                _ => &mut counts.changed,
            } += 1;
        }
        counts
    }

    /// Adds after images.
    pub fn add_after(&mut self, rows: impl IntoIterator<Item = Row>) {
        self.after.extend(rows.into_iter().map(|row| (self.layout.key_of(&row), row)));
    }

    /// Adds before images.
    pub fn add_before(&mut self, rows: impl IntoIterator<Item = Row>) {
        self.before.extend(rows.into_iter().map(|row| (self.layout.key_of(&row), row)));
    }
}

impl Images {
    /// Returns the global locks of all changes. Rows that were imaged and left alone are locked too, since the
    /// statement's outcome rested on them.
    pub fn locks(&self) -> Vec<Lock> {
        let mut locks = Vec::new();
        for table in &self.tables {
            for pair in table.pairs() {
                table.layout.change_locks(pair.before, pair.after, &mut locks);
            }
        }
        locks
    }

    /// Returns the global locks of the rows that have a before image.
    pub fn row_locks(&self) -> Vec<Lock> {
        let of_table = |table: &'_ TableImages| -> Vec<Lock> {
            table.before.values().filter_map(|row| table.layout.row_lock(row)).collect()
        };
        self.tables.iter().flat_map(of_table).collect()
    }
}
