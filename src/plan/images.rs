//! The rows that one statement may have touched, before and after it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::layout::Layout;
use super::row::{Key, Packed};
use crate::types::Lock;

/// The before and after images of one statement, by table.
pub struct Images {
    pub tables: Vec<TableImages>,
}

/// The images of one table. A key that is on one side only is a row that came or went. A row whose key changed is both.
///
/// In a keyless table, each copy of a row that came or went has a key of its own: see [`copy_key`].
pub struct TableImages {
    pub layout: Arc<Layout>,
    /// The write and its undo may fire the table's triggers.
    pub triggers_allowed: bool,
    pub before: BTreeMap<Key, Packed>,
    pub after: BTreeMap<Key, Packed>,
    /// The statement may insert rows here.
    pub may_insert: bool,
    /// The statement may change or delete rows that are here.
    pub may_change: bool,
    /// The statement may delete rows here.
    pub may_delete: bool,
    /// The statement may give rows other keys here.
    pub may_move: bool,
}

/// The before and after image of one key.
pub struct Difference<'a> {
    pub key: &'a Key,
    pub before: Option<&'a Packed>,
    pub after: Option<&'a Packed>,
}

/// How many keys differ, by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DifferenceCounts {
    pub added: u64,
    pub changed: u64,
    pub removed: u64,
}

/// Returns the key of one copy of a keyless table's row: the row's values, and then the number of the copy.
pub fn copy_key(values: &Key, number: u64) -> Key {
    values.iter().cloned().chain([Some(number.to_be_bytes().to_vec().into())]).collect()
}

impl TableImages {
    /// Starts the images of a table, with no row.
    pub fn new(layout: Arc<Layout>, triggers_allowed: bool) -> Self {
        Self {
            layout,
            triggers_allowed,
            before: BTreeMap::new(),
            after: BTreeMap::new(),
            may_insert: false,
            may_change: false,
            may_delete: false,
            may_move: false,
        }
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
        self.pairs().filter(|pair| self.layout.differ(pair.before, pair.after))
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

    /// Whether rows came and went only as far as the statement may insert and delete them.
    pub fn is_balanced(&self) -> bool {
        (self.may_insert || self.after.len() <= self.before.len())
            && (self.may_delete || self.after.len() >= self.before.len())
    }

    /// Adds after images.
    pub fn add_after(&mut self, rows: impl IntoIterator<Item = Packed>) {
        self.after.extend(rows.into_iter().map(|row| (self.layout.key_of(&row.unpack()), row)));
    }

    /// Adds before images.
    pub fn add_before(&mut self, rows: impl IntoIterator<Item = Packed>) {
        self.before.extend(rows.into_iter().map(|row| (self.layout.key_of(&row.unpack()), row)));
    }
}

impl Images {
    /// Lists the global locks of all changes. Rows that were imaged and left alone are locked too, since the
    /// statement's outcome rested on them.
    pub fn locks(&self) -> impl Iterator<Item = Lock> {
        self.tables.iter().flat_map(|table| {
            table.pairs().flat_map(|pair| {
                let [before, after] = [pair.before, pair.after].map(|row| row.map(Packed::unpack));
                table.layout.change_locks(before.as_ref(), after.as_ref())
            })
        })
    }

    /// Lists the global locks of the rows that have a before image.
    pub fn row_locks(&self) -> impl Iterator<Item = Lock> {
        self.tables
            .iter()
            .flat_map(|table| table.before.values().filter_map(|row| table.layout.row_lock(&row.unpack())))
    }
}
