//! How one local transaction treats tables.

use std::sync::{Arc, OnceLock};

use super::error::Refused;
use super::rules::TableRules;
use crate::schema::{Storage, Table};
use crate::types::TableName;

/// How one local transaction treats tables. It keeps its rules to its end, so that no table is undone only in part.
#[derive(Clone)]
pub struct TablePolicy {
    pub rules: TableRules,
    /// Captured writes may fire allowed triggers. Where XA can undo what triggers write, they go that way instead.
    pub captures_with_triggers: bool,
    /// Any captured write makes the local transaction a prepared XA branch.
    pub prepares_captured_writes: bool,
    /// Its writes so far make it a prepared XA branch.
    pub will_prepare: bool,
    /// The first table with undo off in which it may have locked rows.
    pub undo_off: Arc<OnceLock<TableName>>,
}

impl TablePolicy {
    /// Whether the table's writes run without images. Tables that are not InnoDB's are refused whatever their setting.
    pub fn skips(&self, table: &Table) -> bool {
        table.storage == Storage::InnoDb && !self.rules.undoes(table)
    }

    /// Notes that a statement is about to lock rows of a table that the policy `skips`, or refuses that.
    pub fn admit_undo_off(&self, table: &TableName) -> Result<(), Refused> {
        if self.will_prepare {
            return Err(Refused::undo_off_in_xa(table));
        }
        self.undo_off.get_or_init(|| table.clone());
        Ok(())
    }

    /// Checks that a statement may write this table with images.
    pub(super) fn admit_captured(&self, table: &Table) -> Result<(), Refused> {
        if self.skips(table) {
            return Err(Refused::mixed_undo(&table.name));
        }
        if self.prepares_captured_writes { self.admit_prepared() } else { Ok(()) }
    }

    /// Checks that the local transaction may become a prepared XA branch.
    pub fn admit_prepared(&self) -> Result<(), Refused> {
        self.undo_off.get().map_or(Ok(()), |table| Err(Refused::undo_off_in_xa(table)))
    }
}
