//! The JSON of table settings.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::coordinator::TablesView;
use crate::types::{TablePattern, TableSettings};

/// The table settings, and how far they have spread.
#[derive(Serialize, Deserialize)]
pub struct Tables {
    pub tables: TableSettings,
    /// Linked proxies that have not applied these settings yet.
    pub lagging: Vec<String>,
    /// Linked proxies of a release that has no table settings.
    pub outdated: Vec<String>,
    /// For each name that matches no table or several, a sentence that says so.
    pub warnings: BTreeMap<TablePattern, String>,
}

impl From<TablesView> for Tables {
    fn from(TablesView { settings, lagging, outdated, warnings }: TablesView) -> Self {
        Self { tables: settings, lagging, outdated, warnings }
    }
}
