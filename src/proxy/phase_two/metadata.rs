//! The true metadata of tables whose metadata locks are held.
//!
//! `SHOW CREATE TABLE`, inside the transaction, vouches for columns and keys. The catalog's epoch vouches for triggers
//! and incoming foreign keys, which that does not show.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::stop::Stop;
use crate::backend::catalog::Catalog;
use crate::backend::{Error, Fields, Rows};
use crate::schema::Table;
use crate::types::{TableName, lock};
use crate::undo::{Record, UndoConflict};

const MAX_TABLES: usize = 4096;

/// The metadata that earlier rollbacks used, with the definitions that vouched for it.
#[derive(Default)]
pub struct MetadataCache(Mutex<HashMap<TableName, Known>>);

struct Known {
    epoch: u64,
    definition: String,
    table: Arc<Table>,
}

/// Returns the statements that take a table's metadata lock until the transaction ends, and show its definition.
pub fn hold(name: &TableName) -> [String; 2] {
    let name = name.quoted();
    [format!("SELECT 1 FROM {name} LIMIT 0 FOR UPDATE"), format!("SHOW CREATE TABLE {name}")]
}

impl MetadataCache {
    /// Returns the metadata of the record's tables as it was last time, if all are known. It may be out of date.
    pub fn remembered(&self, record: &Record) -> Option<Vec<Arc<Table>>> {
        let known = lock(&self.0);
        record.tables.iter().map(|changes| Some(known.get(&changes.name)?.table.clone())).collect()
    }

    /// Returns the true metadata of the record's tables. `answers` are those to `hold`, for each of them.
    pub async fn current(
        &self,
        catalog: &Arc<Catalog>,
        record: &Record,
        answers: &[Rows],
    ) -> Result<Vec<Arc<Table>>, Stop> {
        let epoch = catalog.refresh().await?;
        let mut tables = Vec::new();
        for (changes, [_, shown]) in record.tables.iter().zip(answers.as_chunks().0) {
            let name = &changes.name;
            let definition = without_counter(shown.first().ok_or(Error::Unexpected)?.text(1));
            let still_true = |known: &&Known| known.epoch == epoch && known.definition == definition;
            if let Some(known) = lock(&self.0).get(name).filter(still_true) {
                tables.push(known.table.clone());
                continue;
            }
            let hidden = || UndoConflict::TableAltered {
                table: name.clone(),
                change: "is hidden from the proxy's account".into(),
            };
            let table = catalog.reload(name).await?.ok_or_else(hidden)?;
            let mut known = lock(&self.0);
            if known.len() >= MAX_TABLES {
                known.clear();
            }
            known.insert(name.clone(), Known { epoch, definition, table: table.clone() });
            tables.push(table);
        }
        Ok(tables)
    }
}

fn without_counter(mut definition: String) -> String {
    const COUNTER: &str = "\n) ENGINE=InnoDB AUTO_INCREMENT=";
    if let Some(start) = definition.find(COUNTER).map(|at| at + COUNTER.len()) {
        let digits = definition[start..].bytes().take_while(u8::is_ascii_digit).count();
        definition.replace_range(start..start + digits, "");
    }
    definition
}
