//! Child rows that had no parent before a branch wrote, as a load with `foreign_key_checks = 0` can leave them.
//!
//! A rollback must leave them as it found them: it may take away the parent that the branch gave them, and put back one
//! that the branch deleted. Any other child that would be left without a parent blocks it. So the record names them.
//!
//! They are sought among the committed rows while the branch is still open. Its row locks keep every other writer from
//! giving its new parents a child, and from taking the parents of the children that it removed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::keyless;
use super::layout::Layout;
use super::references::{is_complete, joined, only_in, places, referring};
use super::row_hash::{self, RowHash};
use super::{Image, TableChanges};
use crate::schema::{ForeignKey, KeyPart, Kind, Table};
use crate::types::{TableName, quote};

/// A record names no more dangling children than this. Others block its rollback.
const MAX_ROWS: usize = 100_000;
const STATEMENT_BYTES: usize = 256 << 10;

/// The children that dangled from one foreign key. The order of its fields is part of the record format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dangling {
    child: TableName,
    child_columns: Vec<String>,
    parent: TableName,
    /// What tells the children apart: the foreign key, and the row key or else all columns that are not generated.
    columns: Vec<(String, Kind)>,
    /// How many children have each hash of `columns`.
    pub(super) rows: BTreeMap<RowHash, usize>,
}

impl Dangling {
    fn new(key: &ForeignKey, child: &Table) -> Self {
        let row_key = child.row_key().map(|key| &key.parts);
        let columns = child.columns.iter().enumerate().filter(|(place, column)| {
            let identifies = |parts: &Vec<KeyPart>| parts.iter().any(|part| part.column == Some(*place));
            row_key.map_or(column.generated.is_none(), identifies)
                || key.child_columns.iter().any(|name| child.column(name) == Some(*place))
        });
        Self {
            child: key.child.clone(),
            child_columns: key.child_columns.clone(),
            parent: key.parent.clone(),
            columns: columns.map(|(_, column)| (column.name.clone(), column.kind.recorded())).collect(),
            rows: BTreeMap::new(),
        }
    }

    /// Returns whether these are the children of `key`.
    pub(super) fn is_of(&self, key: &ForeignKey) -> bool {
        self.child == key.child && self.child_columns == key.child_columns && self.parent == key.parent
    }

    /// Returns the SQL for the hash of a child called `c`.
    pub(super) fn hash_sql(&self) -> String {
        row_hash::of_columns(self.columns.iter().map(|(name, kind)| (format!("c.{}", quote(name)), kind)))
    }
}

/// Finds the dangling children that a record's rollback would meet.
#[derive(Default)]
pub struct DanglingSearch {
    keys: Vec<Dangling>,
}

impl DanglingSearch {
    /// Returns the side read of committed rows that some of a table's `changes` call for, if any. `children` has the
    /// tables that refer to `table`.
    pub fn query(&mut self, changes: &TableChanges, table: &Table, children: &[impl AsRef<Table>]) -> Option<String> {
        let layout = Layout::new(changes, table, STATEMENT_BYTES).ok()?;
        let mut selects = Vec::new();
        for key in &table.children {
            let child = children.iter().map(AsRef::as_ref).find(|child| child.name == key.child);
            let Some((child, places)) = child.zip(places(&layout, &key.parent_columns)) else { continue };
            let given = changes.rows.iter().filter_map(|row| only_in(row.after.as_ref(), row.before.as_ref(), &places));
            let conditions = layout.matching(&referring(key, &places), given).ok()?;
            selects.extend(self.select(key, child, &conditions));
        }
        for key in &table.parents {
            let Some(places) = places(&layout, &key.child_columns) else { continue };
            let gone = changes.rows.iter().filter_map(|row| only_in(row.before.as_ref(), row.after.as_ref(), &places));
            let conditions = match changes.is_keyless() {
                true => keyless::by_value(&layout, gone),
                false => layout.by_key("c.", gone).ok()?,
            };
            selects.extend(self.select(key, table, &conditions));
        }
        (!selects.is_empty()).then(|| selects.join(" UNION ALL "))
    }

    /// Returns the query for the dangling children that meet one of `conditions`.
    fn select(&mut self, key: &ForeignKey, child: &Table, conditions: &[String]) -> Option<String> {
        conditions.first()?;
        let place = self.keys.iter().position(|known| known.is_of(key)).unwrap_or_else(|| {
            self.keys.push(Dangling::new(key, child));
            self.keys.len() - 1
        });
        Some(format!(
            "(SELECT {place},{},COUNT(*) FROM {} c WHERE ({}){} AND NOT EXISTS (SELECT 1 FROM {} p WHERE {}) \
             GROUP BY 2 LIMIT {MAX_ROWS})",
            self.keys[place].hash_sql(),
            key.child.quoted(),
            conditions.join(" OR "),
            is_complete(key),
            key.parent.quoted(),
            joined(key),
        ))
    }

    /// Takes in the answer to a `query`.
    pub fn note(&mut self, answer: &[Image]) {
        let room = MAX_ROWS.saturating_sub(self.keys.iter().map(|key| key.rows.len()).sum());
        for (place, rest) in answer.iter().take(room).filter_map(|row| row.split_first()) {
            let key = row_hash::number(place).and_then(|place| self.keys.get_mut(place));
            if let Some((key, (hash, count))) = key.zip(row_hash::counted(rest)) {
                key.rows.insert(hash, count);
            }
        }
    }

    /// Returns what was found, which is usually nothing.
    pub fn finish(self) -> Vec<Dangling> {
        self.keys.into_iter().filter(|key| !key.rows.is_empty()).collect()
    }
}
