//! The settings of tables, as the coordinator stores them and sends them to proxies.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::TablePattern;

/// Whether a global rollback undoes a table's writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Undo {
    /// Its writes take global locks and are undone
    On,
    /// Its writes commit with their local transaction, take no global lock and are never undone
    Off,
    /// Off for Hibernate's id tables, and on for all others
    #[default]
    Default,
}

impl fmt::Display for Undo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::On => "on",
            Self::Off => "off",
            Self::Default => "default",
        })
    }
}

/// The settings of one table, or of all tables of a schema.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableSetting {
    pub undo: Undo,
    /// Its writes and their undo may fire its triggers, whose own writes are not undone.
    pub allow_triggers: bool,
    /// A write without an xid is refused.
    pub require_xid: bool,
}

/// Every setting that differs from the default.
pub type TableSettings = BTreeMap<TablePattern, TableSetting>;

/// How many tables of a proxy's database server each pattern matches.
pub type TableMatches = BTreeMap<TablePattern, u32>;
