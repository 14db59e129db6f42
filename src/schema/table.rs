//! What capture and compensation need to know of a table.

use super::Kind;
use crate::types::{DatabaseId, TableName, same_name};

/// The metadata of one table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub name: TableName,
    /// The identity of its schema; `None` until `rowback init` has run there.
    pub database: Option<DatabaseId>,
    pub storage: Storage,
    /// In the table's own order, invisible ones included.
    pub columns: Vec<Column>,
    /// Every unique key. If any can name a row, that one is first: see `row_key`.
    pub unique_keys: Vec<Key>,
    /// Foreign keys from this table.
    pub parents: Vec<ForeignKey>,
    /// Foreign keys to this table, from any schema.
    pub children: Vec<ForeignKey>,
    pub triggers: Triggers,
    /// An index on a virtual column or an expression may come out differently in another time zone.
    pub follows_time_zone: bool,
    /// Why not even an XA branch may write it, as a phrase that follows "it".
    pub beyond_xa: Option<String>,
}

impl Table {
    /// Returns the key that identifies a row: the primary key, or else a unique key of `NOT NULL` columns.
    pub fn row_key(&self) -> Option<&Key> {
        self.unique_keys.first().filter(|key| self.names_a_row(key))
    }

    /// Returns whether the unique `key` identifies every row, as it does if all its parts are `NOT NULL` columns.
    pub fn names_a_row(&self, key: &Key) -> bool {
        key.parts.iter().all(|part| part.column.is_some_and(|column| !self.columns[column].nullable))
    }

    /// Finds a column's place by its name, in any letter case.
    pub fn column(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| same_name(&column.name, name))
    }
}

/// How a table is stored, as far as that decides whether its writes can be undone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Storage {
    InnoDb,
    View,
    /// Anything whose writes images cannot undo, as a phrase that follows "it": "uses the MyISAM engine".
    Other(String),
    /// The proxy's account lacks a privilege, without which it cannot undo writes to the table.
    Denied {
        /// A phrase that follows "it".
        reason: String,
        /// The schema on which `REFERENCES` is lacking, if that is the privilege.
        references_on: Option<String>,
    },
}

/// The metadata of one column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: String,
    pub kind: Kind,
    pub nullable: bool,
    pub auto_increment: bool,
    pub invisible: bool,
    /// `ON UPDATE CURRENT_TIMESTAMP`.
    pub auto_updated: bool,
    /// A generated column's expression, as SQL in the default `sql_mode`.
    pub generated: Option<String>,
    /// It is generated and not stored.
    pub is_virtual: bool,
    /// The default as an SQL expression in the default `sql_mode`; `None` when there is none or it is `NULL`.
    pub default: Option<String>,
}

/// A unique key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    /// As `FORCE INDEX` takes it; `None` for MariaDB's hashed long unique keys, which cannot be searched.
    pub index: Option<String>,
    pub parts: Vec<KeyPart>,
}

/// One column or expression of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPart {
    /// Its place in `Table::columns`; `None` for MySQL's functional key parts.
    pub column: Option<usize>,
    /// A functional key part's expression.
    pub expression: Option<String>,
    /// How many leading characters or bytes are indexed, when not all.
    pub prefix: Option<u32>,
}

/// A foreign key, from the columns of `child` to those of `parent`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForeignKey {
    pub child: TableName,
    pub child_columns: Vec<String>,
    pub parent: TableName,
    pub parent_columns: Vec<String>,
    /// The identity of the parent's schema, which names the locks on its rows.
    pub parent_database: Option<DatabaseId>,
    pub on_delete: Action,
    pub on_update: Action,
}

/// What a foreign key does to child rows when their parent is deleted or changes its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Restrict,
    Cascade,
    SetNull,
}

/// Which kinds of write fire a trigger of a table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Triggers {
    pub insert: bool,
    pub update: bool,
    pub delete: bool,
    /// The proxy's account may not see this table's triggers, so it may have any.
    pub hidden: bool,
}

/// The stored code that a statement can reach without naming a table that it writes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Programs {
    pub functions: Vec<Program>,
    /// One of these may call a function that is hidden from `functions`.
    pub views: Vec<Program>,
}

/// One stored function, procedure, trigger or view.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    pub schema: String,
    pub name: String,
    /// `None` when the proxy's account may not read it, or it is not SQL.
    pub body: Option<String>,
    /// The `sql_mode` that the body is written in.
    pub sql_mode: String,
}
