//! What table settings, the proxy's flags and the defaults together say of a table.

use std::sync::Arc;

use crate::schema::{Storage, Table};
use crate::types::{TableName, TablePattern, TablePatterns, TableSetting, TableSettings, Undo, same_name};

/// The settings of all tables at one moment.
#[derive(Clone, Default)]
pub struct TableRules {
    flags: Arc<TableSettings>,
    stored: Arc<TableSettings>,
}

impl TableRules {
    /// Makes the rules of `--allow-triggers` and `--require-xid`.
    pub fn from_flags(allow_triggers: &[TablePatterns], require_xid: &[TablePatterns]) -> Self {
        let mut flags = TableSettings::new();
        for pattern in allow_triggers.iter().flat_map(|list| &list.0) {
            flags.entry(pattern.clone()).or_default().allow_triggers = true;
        }
        for pattern in require_xid.iter().flat_map(|list| &list.0) {
            flags.entry(pattern.clone()).or_default().require_xid = true;
        }
        Self { flags: Arc::new(flags), stored: Arc::default() }
    }

    /// Returns the rules of these flags together with the coordinator's settings.
    pub fn with_stored(&self, stored: Arc<TableSettings>) -> Self {
        Self { flags: self.flags.clone(), stored }
    }

    /// Lists the patterns of the flags and then of the settings.
    pub fn patterns(&self) -> impl Iterator<Item = &TablePattern> {
        self.flags.keys().chain(self.stored.keys())
    }

    /// Whether the table's writes under an xid take global locks and are undone.
    pub fn undoes(&self, table: &Table) -> bool {
        let stored = if self.stored.is_empty() { None } else { self.stored.get(&TablePattern::of(&table.name)) };
        match stored.map_or(Undo::Default, |setting| setting.undo) {
            Undo::On => true,
            Undo::Off => false,
            Undo::Default => !is_hibernate_id_table(table),
        }
    }

    /// Whether the table's writes and their undo may fire its triggers.
    pub fn allows_triggers(&self, name: &TableName) -> bool {
        self.find(name, |setting| setting.allow_triggers).is_some()
    }

    /// Returns the pattern that asks for an xid on writes to the table, the table's own before its schema's.
    pub fn requires_xid(&self, name: &TableName) -> Option<TablePattern> {
        self.find(name, |setting| setting.require_xid)
    }

    /// Whether the writes to some table must have an xid.
    pub fn requires_any_xid(&self) -> bool {
        self.flags.values().chain(self.stored.values()).any(|setting| setting.require_xid)
    }

    /// Returns the pattern for which a flag or a setting passes `is_set`, the table's own before its schema's.
    fn find(&self, name: &TableName, is_set: fn(&TableSetting) -> bool) -> Option<TablePattern> {
        if self.flags.is_empty() && self.stored.is_empty() {
            return None;
        }
        let own = TablePattern::of(name);
        let schema = own.whole_schema();
        let has_it = |pattern: &TablePattern| {
            self.flags.get(pattern).is_some_and(is_set) || self.stored.get(pattern).is_some_and(is_set)
        };
        [own, schema].into_iter().find(has_it)
    }
}

/// Whether the table is one from which Hibernate takes blocks of ids, which a JVM goes on using after a rollback.
fn is_hibernate_id_table(table: &Table) -> bool {
    // MySQL may have given a keyless table an invisible primary key.
    let declared = table.columns.iter().filter(|column| !(column.invisible && column.auto_increment));
    let is_among = |names: &[&str]| {
        declared.clone().count() == names.len()
            && declared.clone().all(|column| names.iter().any(|name| same_name(name, &column.name)))
    };
    table.storage != Storage::View && (is_among(&["next_val"]) || is_among(&["sequence_name", "next_val"]))
}
