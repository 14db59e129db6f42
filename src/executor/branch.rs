//! What a local transaction has changed so far, net of its own later changes and of savepoints.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::plan::{Cause, Images, Key, Layout, Limits, Packed, Refused, TableImages, copy_key};
use crate::schema::Cell;
use crate::types::same_name;
use crate::undo::{Encoder, ImageColumn, RowChange, TableChanges};

/// The net change of each row that a local transaction has written. It becomes the branch's undo record.
#[derive(Default)]
pub struct BranchChanges {
    tables: Vec<ChangedTable>,
    /// How to take each change back, kept while there is a savepoint.
    journal: Vec<JournalEntry>,
    /// Each savepoint's name, and the journal's length when it was set.
    savepoints: Vec<(String, usize)>,
    rows: usize,
    bytes: usize,
    unchecked_references: bool,
}

/// The changed rows of one table.
struct ChangedTable {
    layout: Arc<Layout>,
    triggers_allowed: bool,
    rows: BTreeMap<Key, Change>,
}

/// A row as it was before the branch, and as it is now. In a keyless table it is one copy that came or went.
#[derive(Clone)]
struct Change {
    before: Option<Packed>,
    after: Option<Packed>,
}

/// What a row's change was before a statement replaced it.
struct JournalEntry {
    table: usize,
    key: Key,
    earlier: Option<Change>,
}

impl BranchChanges {
    /// Whether no row has been changed.
    pub fn is_empty(&self) -> bool {
        self.tables.iter().all(|table| table.rows.is_empty())
    }

    /// Lists the changed tables, as `schema.table`.
    pub fn labels(&self) -> impl Iterator<Item = Arc<str>> {
        self.tables.iter().filter(|table| !table.rows.is_empty()).map(|table| table.layout.label.clone())
    }

    /// Returns the size of the images.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the changed rows of a table.
    fn rows_of(&self, layout: &Layout) -> Option<&BTreeMap<Key, Change>> {
        self.tables.iter().find(|changes| changes.layout.table.name == layout.table.name).map(|changes| &changes.rows)
    }

    /// Returns what this branch has left at a key, or `None` if it has not touched it.
    pub(super) fn row(&self, layout: &Layout, key: &Key) -> Option<Option<&Packed>> {
        self.rows_of(layout)?.get(key).map(|change| change.after.as_ref())
    }

    /// Returns how many copies of a keyless table's row this branch has added, less those that it has removed, and the
    /// row if that is not none.
    pub(super) fn copies(&self, layout: &Layout, values: &Key) -> (i64, Option<&Packed>) {
        match self.rows_of(layout).and_then(|rows| last_copy(rows, values)) {
            Some((copies, Change { after: Some(row), .. })) => (copies as i64, Some(row)),
            Some((copies, change)) => (-(copies as i64), change.before.as_ref()),
            None => (0, None),
        }
    }

    /// Lists the keys that this branch has touched in a table.
    pub(super) fn keys(&self, layout: &Layout) -> Vec<Key> {
        let keys = self.rows_of(layout).into_iter().flat_map(BTreeMap::keys);
        keys.map(|key| key.iter().take(layout.key.len()).cloned().collect()).collect()
    }

    /// Takes in all of a statement's changes, or none.
    pub fn add(&mut self, images: &Images, limits: &Limits, checked_references: bool) -> Result<(), Refused> {
        let mut rows = self.rows;
        let mut bytes = self.bytes;
        for table in &images.tables {
            for difference in table.differences() {
                check_restorable(&table.layout, difference.before)?;
                rows += 1;
                bytes += difference.before.into_iter().chain(difference.after).map(Packed::size).sum::<usize>();
            }
        }
        limits.check(rows, bytes)?;
        self.check_metadata(images)?;
        self.rows = rows;
        self.bytes = bytes;
        self.unchecked_references |= !checked_references;
        for table in &images.tables {
            self.merge(table);
        }
        Ok(())
    }

    /// Merges one table's images into its changes. A row keeps its oldest before image.
    fn merge(&mut self, images: &TableImages) {
        let layout = &images.layout;
        let known = self.tables.iter().position(|changes| changes.layout.table.name == layout.table.name);
        let table = known.unwrap_or_else(|| {
            let triggers_allowed = images.triggers_allowed;
            self.tables.push(ChangedTable { layout: layout.clone(), triggers_allowed, rows: BTreeMap::new() });
            self.tables.len() - 1
        });
        let rows = &mut self.tables[table].rows;
        for difference in images.differences() {
            let change = Change { before: difference.before.cloned(), after: difference.after.cloned() };
            let (key, change) = if layout.is_keyless {
                let values = difference.key[..layout.key.len()].to_vec();
                match last_copy(rows, &values) {
                    // A copy that came and one that went cancel out.
                    Some((copies, last)) if last.after.is_some() != change.after.is_some() => {
                        (copy_key(&values, copies), None)
                    }
                    last => (copy_key(&values, last.map_or(1, |(copies, _)| copies + 1)), Some(change)),
                }
            } else {
                let before = rows.get(difference.key).map_or(change.before, |earlier| earlier.before.clone());
                (difference.key.clone(), Some(Change { before, after: change.after }))
            };
            let journaled = (!self.savepoints.is_empty()).then(|| key.clone());
            let earlier = match change {
                Some(change) => rows.insert(key, change),
                None => rows.remove(&key),
            };
            self.journal.extend(journaled.map(|key| JournalEntry { table, key, earlier }));
        }
    }

    /// Refuses images whose layout differs from that of the table's earlier changes. A table can be altered within a
    /// transaction once `ROLLBACK TO` has let go of it.
    fn check_metadata(&mut self, images: &Images) -> Result<(), Refused> {
        for new in images.tables.iter().map(|images| &images.layout) {
            let Some(old) = self.tables.iter_mut().find(|old| old.layout.table.name == new.table.name) else {
                continue;
            };
            if old.rows.is_empty() {
                old.layout = new.clone();
            } else if old.layout.columns != new.columns || old.layout.key != new.key || old.layout.extras != new.extras
            {
                return Err(Refused::new(
                    format!("{} has changed within this local transaction", new.label),
                    "start it again",
                )
                .of(Cause::Transient));
            }
        }
        Ok(())
    }

    /// Follows a `SAVEPOINT` that succeeded, which replaces an earlier one of that name.
    pub fn savepoint(&mut self, name: String) {
        self.savepoints.retain(|(other, _)| !same_name(other, &name));
        self.savepoints.push((name, self.journal.len()));
    }

    /// Whether a savepoint of this name can be followed. The server compares names without accents too, which is not
    /// imitated here.
    pub fn can_name_savepoint(name: &str) -> bool {
        name.is_ascii() && !name.ends_with(' ')
    }

    /// Returns the position of the savepoint with this name.
    fn find_savepoint(&self, name: &str) -> Option<usize> {
        self.savepoints.iter().position(|(other, _)| same_name(other, name))
    }

    /// Follows a `ROLLBACK TO` that succeeded. A savepoint that is not known here was set before the branch began.
    pub fn rollback_to(&mut self, name: &str) {
        let Some(place) = self.find_savepoint(name) else { return *self = Self::default() };
        self.savepoints.truncate(place + 1);
        for JournalEntry { table, key, earlier } in self.journal.drain(self.savepoints[place].1..).rev() {
            match earlier {
                Some(change) => self.tables[table].rows.insert(key, change),
                None => self.tables[table].rows.remove(&key),
            };
        }
    }

    /// Follows a `RELEASE SAVEPOINT` that succeeded, which also drops every later savepoint.
    pub fn release(&mut self, name: &str) {
        self.savepoints.truncate(self.find_savepoint(name).unwrap_or(0));
        if self.savepoints.is_empty() {
            self.journal.clear();
        }
    }

    /// Encodes the undo record, without the rows that ended as they began.
    pub fn encode(self) -> Encoder {
        let mut encoder = Encoder::new(self.unchecked_references);
        for ChangedTable { layout, triggers_allowed, rows } in self.tables {
            let column = |place| {
                let column = layout.column(place);
                ImageColumn {
                    name: column.name.clone(),
                    kind: column.kind.clone(),
                    generated: column.generated.is_some(),
                }
            };
            let header = TableChanges {
                name: layout.table.name.clone(),
                columns: (0..layout.columns.len()).map(column).collect(),
                key: if layout.is_keyless { Vec::new() } else { layout.key.clone() },
                triggers_allowed,
                rows: Vec::new(),
            };
            let image = |row: Option<Packed>| row.map(|row| layout.image(&row.unpack()).to_vec());
            let is_net = |change: &Change| layout.differ(change.before.as_ref(), change.after.as_ref());
            let changes = rows.into_values().filter(is_net);
            let mut rows =
                changes.map(|change| RowChange { before: image(change.before), after: image(change.after) }).peekable();
            if rows.peek().is_some() {
                encoder.add_table(&header, rows);
            }
        }
        encoder
    }
}

/// Returns how many copies of a keyless table's row have come or gone, and the last one's change. They count from 1.
fn last_copy<'r>(rows: &'r BTreeMap<Key, Change>, values: &Key) -> Option<(u64, &'r Change)> {
    let (key, change) = rows.range(copy_key(values, 1)..=copy_key(values, u64::MAX)).next_back()?;
    Some((u64::from_be_bytes(key.last()?.as_deref()?.try_into().ok()?), change))
}

/// Refuses a before image that SQL could not write back.
fn check_restorable(layout: &Layout, before: Option<&Packed>) -> Result<(), Refused> {
    let before = before.map(Packed::unpack);
    let is_lost = |(place, cell): &(usize, &Cell)| {
        let column = layout.column(*place);
        column.generated.is_none() && !column.kind.is_restorable(cell)
    };
    let Some((place, _)) = before.as_ref().and_then(|row| layout.image(row).iter().enumerate().find(is_lost)) else {
        return Ok(());
    };
    let cause =
        format!("{}.{} holds a value that SQL cannot write back as it is", layout.label, layout.column(place).name);
    Err(Refused::new(cause, "give it another value outside a global transaction first"))
}
