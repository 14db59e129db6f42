//! What a branch did to its rows.

use super::Dangling;
use crate::schema::{Cell, Kind};
use crate::types::TableName;

/// The net effect of one branch. Each row key appears once, so the changes have no order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub tables: Vec<TableChanges>,
    /// The branch wrote with `foreign_key_checks = 0`, so its undo does not insist on parents either.
    pub unchecked_references: bool,
    /// The children that had no parent before the branch, and may have none after its undo.
    pub dangling: Vec<Dangling>,
}

/// The rows that a branch changed in one table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableChanges {
    pub name: TableName,
    /// Every stored column, generated or not, and the virtual ones that are part of a unique or foreign key.
    pub columns: Vec<ImageColumn>,
    /// The places in `columns` of the row key. It is empty for a table without one. Each of its `rows` is then an
    /// addition or a removal of one copy, and no value is both added and removed.
    pub key: Vec<usize>,
    /// An operator allowed this table's triggers to fire.
    pub triggers_allowed: bool,
    pub rows: Vec<RowChange>,
}

impl TableChanges {
    /// Returns whether the table has no row key.
    pub fn is_keyless(&self) -> bool {
        self.key.is_empty()
    }

    /// Lists the places that identify a row: those of the row key, or without one, all that are not generated.
    pub fn identity(&self) -> impl Iterator<Item = usize> {
        let whole = if self.is_keyless() { &self.columns[..] } else { &[] };
        self.key.iter().copied().chain((0..whole.len()).filter(|&place| !whole[place].generated))
    }

    /// Returns the cells of an image that identify its row.
    pub fn key_of(&self, image: &[Cell]) -> Vec<Cell> {
        self.identity().map(|place| image[place].clone()).collect()
    }
}

/// One column of a table's images, as it was when the branch wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ImageColumn {
    pub name: String,
    pub kind: Kind,
    pub generated: bool,
}

/// One row's values, in the order of `TableChanges::columns`.
pub type Image = Vec<Cell>;

/// One row's before and after images, each `None` where the row did not exist. The images differ, and have the same key
/// bytes. A row whose key changed is one removal and one addition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowChange {
    pub before: Option<Image>,
    pub after: Option<Image>,
}

impl RowChange {
    /// Returns either image, for the row's key.
    pub fn image(&self) -> Option<&Image> {
        self.after.as_ref().or(self.before.as_ref())
    }
}
