//! Checks that a write met the tables that its plan was made for.
//!
//! The write holds each table's metadata lock, so a `SHOW CREATE TABLE` straight after it shows the table that it met.
//! The fingerprint of that text is compared with those that are known to mean the cached metadata.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::error::Result;
use crate::backend::catalog::Catalog;
use crate::plan::{Cause, Refused};
use crate::schema::Table;
use crate::types::{TableName, lock};

/// A table's definition prints differently under some settings, but not under many.
const MAX_FINGERPRINTS_PER_TABLE: usize = 16;
const MAX_TABLES: usize = 10_000;

/// A table's metadata as a plan used it.
pub struct UsedTable {
    pub table: Arc<Table>,
    /// Its `SHOW CREATE TABLE` as of the write, if the write ran.
    pub definition: Option<Vec<u8>>,
}

/// What the check found.
pub enum Metadata {
    Current,
    /// The statement should run again. It gets this refusal if that happens too often.
    Stale(Refused),
}

/// The fingerprints of `SHOW CREATE TABLE` that are known to mean each table's cached metadata.
#[derive(Default)]
pub struct Fingerprints(Mutex<HashMap<TableName, Known>>);

struct Known {
    table: Arc<Table>,
    fingerprints: Vec<blake3::Hash>,
}

impl Fingerprints {
    /// Compares each table with the catalog, which was at `epoch` when the tables were looked up.
    /// With `reload`, the metadata is read from the database even where nothing suggests a change.
    pub async fn check(
        &self,
        catalog: &Arc<Catalog>,
        used: &[UsedTable],
        epoch: u64,
        reload: bool,
    ) -> Result<Metadata> {
        let had_ddl = catalog.refresh().await? != epoch;
        for UsedTable { table, definition } in used {
            let unknown = definition.as_deref().map(fingerprint).filter(|&hash| !self.contains(table, hash));
            // A definition that is refused never becomes a known one.
            if let Some(definition) = definition.as_ref().filter(|_| unknown.is_some()) {
                check_definition(&table.name, definition)?;
            }
            let current = if unknown.is_some() || reload {
                catalog.reload(&table.name).await?
            } else if had_ddl {
                catalog.table(&table.name).await?
            } else {
                continue;
            };
            if current.as_ref() != Some(table) {
                let cause = format!("the definition of {} keeps changing", table.name);
                return Ok(Metadata::Stale(Refused::new(cause, "try again").of(Cause::Transient)));
            }
            if let Some(hash) = unknown {
                self.insert(table, hash);
            }
        }
        Ok(Metadata::Current)
    }

    fn contains(&self, table: &Arc<Table>, hash: blake3::Hash) -> bool {
        let mut tables = lock(&self.0);
        let Some(known) = tables.get_mut(&table.name).filter(|known| known.table == *table) else { return false };
        // Comparing the same `Arc` next time costs nothing.
        known.table.clone_from(table);
        known.fingerprints.contains(&hash)
    }

    fn insert(&self, table: &Arc<Table>, hash: blake3::Hash) {
        let mut tables = lock(&self.0);
        if tables.len() >= MAX_TABLES {
            tables.clear();
        }
        let fresh = || Known { table: table.clone(), fingerprints: Vec::new() };
        let known = tables.entry(table.name.clone()).or_insert_with(fresh);
        if known.table != *table || known.fingerprints.len() >= MAX_FINGERPRINTS_PER_TABLE {
            *known = fresh();
        }
        known.fingerprints.push(hash);
    }
}

/// Refuses what only the client's own `SHOW CREATE TABLE` reveals.
fn check_definition(name: &TableName, definition: &[u8]) -> Result<()> {
    if definition.starts_with(b"CREATE TEMPORARY") {
        let cause = format!("{name} is a temporary table here");
        return Err(Refused::new(cause, Refused::RUN_OUTSIDE).of(Cause::Table).into());
    }
    if memchr::memmem::find(definition, b" WITHOUT OVERLAPS)").is_some() {
        let cause = format!("{name} has a key WITHOUT OVERLAPS, whose values cannot be locked");
        return Err(Refused::new(cause, Refused::RUN_OUTSIDE).into());
    }
    Ok(())
}

/// Hashes the text of `SHOW CREATE TABLE` without the table's next auto-increment value.
fn fingerprint(definition: &[u8]) -> blake3::Hash {
    const COUNTER: &[u8] = b" AUTO_INCREMENT=";
    let options = memchr::memmem::rfind(definition, b"\n) ").unwrap_or(0);
    let start = memchr::memmem::find(&definition[options..], COUNTER).map_or(definition.len(), |at| options + at);
    let rest = definition.get(start + COUNTER.len()..).unwrap_or_default();
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    blake3::Hasher::new().update(&definition[..start]).update(&rest[digits..]).finalize()
}

#[cfg(test)]
mod tests {
    use super::fingerprint;

    #[test]
    fn a_fingerprint_ignores_the_next_id_and_nothing_else() {
        let of = |column: &str, next_id: u32| {
            fingerprint(format!("CREATE TABLE t (\n {column}\n) ENGINE=InnoDB AUTO_INCREMENT={next_id} X").as_bytes())
        };
        assert_eq!(of("a INT", 9), of("a INT", 10));
        assert_ne!(of("a INT", 9), of("b INT", 9));
        assert_ne!(of("a INT COMMENT ' AUTO_INCREMENT=1'", 9), of("a INT COMMENT ' AUTO_INCREMENT=2'", 9));
    }
}
