//! Why a branch cannot be undone.

use std::collections::BTreeSet;

use crate::schema::{Cell, Kind};
use crate::types::TableName;

/// Why a branch cannot be undone. Its text names tables and columns, and never a value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UndoConflict {
    #[error("{}", summary(.0))]
    Conflicts(Vec<RowConflict>),
    /// `change` is a phrase that follows "it".
    #[error("{table} has changed since the branch wrote to it: it {change}")]
    TableAltered { table: TableName, change: String },
    #[error("restoring {table} would fire its triggers, or the proxy's account cannot see whether it has any")]
    Triggers { table: TableName },
    #[error("column {column} of {table} held a value that SQL cannot write back exactly")]
    Unwritable { table: TableName, column: String },
    #[error("restoring {child} would refer, by ({columns}), to a row of {parent} that no longer exists")]
    MissingParent { child: TableName, parent: TableName, columns: String },
    #[error("rows of {child} refer, by ({columns}), to a row of {parent} that the rollback would remove or change")]
    DanglingChildren { child: TableName, parent: TableName, columns: String },
    #[error("{table} did not take its old values back exactly ({detail})")]
    Inexact { table: TableName, detail: String },
    #[error("an older branch also wrote a row of {table} that an operator has kept")]
    KeptRows { table: TableName },
    /// Unlike the others, it passes by itself.
    #[error("someone added a row to {table} that equals one which the rollback was removing")]
    CopyAdded { table: TableName },
}

impl UndoConflict {
    /// Returns the table that the conflict is about, unless it is about single rows.
    pub fn table(&self) -> Option<&TableName> {
        match self {
            Self::TableAltered { table, .. }
            | Self::Triggers { table }
            | Self::Unwritable { table, .. }
            | Self::Inexact { table, .. } => Some(table),
            _ => None,
        }
    }
}

/// A row that is not as the branch left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowConflict {
    pub table: TableName,
    /// As people would write it.
    pub key: String,
    pub how: Interference,
    /// The columns whose current value is not the after image's.
    pub columns: Vec<ColumnConflict>,
}

/// What someone else did to a row after the branch wrote it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interference {
    Changed,
    Deleted,
    /// The branch deleted the row, and its key is in use again.
    Inserted,
}

/// One column of a conflicting row, with its three values. A value is `None` where the row, or the column, did not
/// exist.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnConflict {
    pub name: String,
    pub kind: Kind,
    pub before: Option<Cell>,
    pub after: Option<Cell>,
    pub current: Option<Cell>,
}

/// Describes the first table's conflicts, and counts the rest.
fn summary(conflicts: &[RowConflict]) -> String {
    const MAX_COLUMNS: usize = 8;
    let Some(RowConflict { table, how, .. }) = conflicts.first() else { return String::new() };
    let alike: Vec<_> = conflicts.iter().filter(|other| other.table == *table && other.how == *how).collect();
    let rows = if alike.len() == 1 { "a row".into() } else { format!("{} rows", alike.len()) };
    let what = match how {
        Interference::Deleted => format!("deleted {rows} of {table}"),
        Interference::Inserted => format!("reused the key of {rows} deleted from {table}"),
        Interference::Changed => {
            let names: BTreeSet<_> = alike.iter().flat_map(|row| &row.columns).map(|column| &*column.name).collect();
            let more = if names.len() > MAX_COLUMNS { ", ..." } else { "" };
            let names: Vec<_> = names.into_iter().take(MAX_COLUMNS).collect();
            format!("changed {rows} of {table} ({}{more})", names.join(", "))
        }
    };
    match conflicts.len() - alike.len() {
        0 => format!("someone else {what}"),
        others => format!("someone else {what}, and touched {others} more"),
    }
}
