//! What a local transaction has changed so far, net of its own later changes and of savepoints.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::plan::{Cause, Images, Key, Layout, Limits, Refused, Row, TableImages, size};
use crate::schema::Cell;
use crate::types::{TableName, same_name};
use crate::undo::{ImageColumn, Record, RowChange, TableChanges};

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
    rows: BTreeMap<Key, RowChange>,
}

/// What a row's change was before a statement replaced it.
struct JournalEntry {
    table: usize,
    key: Key,
    earlier: Option<RowChange>,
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

    /// Returns whether the row exists now, or `None` if this branch has not touched it.
    pub(super) fn has_row(&self, table: &TableName, key: &Key) -> Option<bool> {
        let changes = self.tables.iter().find(|changes| changes.layout.table.name == *table)?;
        changes.rows.get(key).map(|change| change.after.is_some())
    }

    /// Takes in all of a statement's changes, or none.
    pub fn add(&mut self, images: &Images, limits: &Limits, checked_references: bool) -> Result<(), Refused> {
        let mut rows = self.rows;
        let mut bytes = self.bytes;
        for table in &images.tables {
            for difference in table.differences() {
                check_restorable(&table.layout, difference.before)?;
                rows += 1;
                bytes += difference.before.into_iter().chain(difference.after).map(|row| size(row)).sum::<usize>();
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
        let image = |row: Option<&Row>| row.map(|row| layout.image(row).to_vec());
        for difference in images.differences() {
            let rows = &mut self.tables[table].rows;
            let earlier = rows.remove(difference.key);
            let before = earlier.as_ref().map_or_else(|| image(difference.before), |change| change.before.clone());
            rows.insert(difference.key.clone(), RowChange { before, after: image(difference.after) });
            if !self.savepoints.is_empty() {
                self.journal.push(JournalEntry { table, key: difference.key.clone(), earlier });
            }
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
            } else if old.layout.columns != new.columns || old.layout.key != new.key {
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

    /// Makes the undo record, without the rows that ended as they began.
    pub fn into_record(self) -> Record {
        let table = |ChangedTable { layout, triggers_allowed, rows }| {
            let column = |place| {
                let column = layout.column(place);
                ImageColumn {
                    name: column.name.clone(),
                    kind: column.kind.clone(),
                    generated: column.generated.is_some(),
                }
            };
            TableChanges {
                name: layout.table.name.clone(),
                columns: (0..layout.columns.len()).map(column).collect(),
                key: layout.key.clone(),
                triggers_allowed,
                rows: rows.into_values().filter(|change| change.before != change.after).collect(),
            }
        };
        let tables = self.tables.into_iter().map(table).filter(|table| !table.rows.is_empty()).collect();
        Record { tables, unchecked_references: self.unchecked_references, ..Record::default() }
    }
}

/// Refuses a before image that SQL could not write back.
fn check_restorable(layout: &Layout, before: Option<&Row>) -> Result<(), Refused> {
    let is_lost = |(place, cell): &(usize, &Cell)| {
        let column = layout.column(*place);
        column.generated.is_none() && !column.kind.is_restorable(cell)
    };
    let Some((place, _)) = before.and_then(|row| layout.image(row).iter().enumerate().find(is_lost)) else {
        return Ok(());
    };
    let cause =
        format!("{}.{} holds a value that SQL cannot write back as it is", layout.label, layout.column(place).name);
    Err(Refused::new(cause, "give it another value outside a global transaction first"))
}
