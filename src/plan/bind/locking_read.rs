//! The SQL of a locking read by scan: the query that finds its rows' keys, and the statement pinned to them.

use std::collections::BTreeSet;

use super::bound::Bound;
use crate::plan::builder::Sql;
use crate::plan::locking_read::LockedTable;
use crate::plan::row::{Key, Packed};
use crate::sql::LockingBlock;
use crate::types::Lock;

/// The scan of one query block, and what it has found so far.
pub struct BlockScan<'p> {
    block: &'p LockingBlock,
    tables: Vec<ScannedTable<'p>>,
}

/// What a scan has found of one table.
struct ScannedTable<'p> {
    table: &'p LockedTable<'p>,
    /// The rows whose global locks were granted.
    found: BTreeSet<Key>,
    /// The undecided rows that `SKIP LOCKED` passes over.
    skipped: BTreeSet<Key>,
}

/// A row of one of a block's tables.
pub struct FoundRow {
    table: usize,
    key: Key,
    /// Its global lock, in the block's mode. An outer join's missing row has none.
    pub lock: Option<Lock>,
}

impl<'p> BlockScan<'p> {
    /// Starts the scan of a block, with nothing found.
    pub fn new(block: &'p LockingBlock, tables: &'p [LockedTable<'p>]) -> Self {
        let scanned = |table| ScannedTable { table, found: BTreeSet::new(), skipped: BTreeSet::new() };
        Self { block, tables: tables.iter().map(scanned).collect() }
    }

    /// Makes a query for the keys of at least the rows that the block returns, with its locking clause if `locking`.
    pub fn query(&self, bound: &Bound, locking: bool) -> Sql {
        let text = bound.text;
        let statement = text.statement;
        let block = self.block;
        let repeatable = ![&block.list, &block.filter, &block.first_rows].iter().any(|span| statement.is_random(span));
        let picks = repeatable && !block.first_rows.is_empty();
        let mut sql = text.fragment(block.with.clone());
        sql.push("SELECT ");
        if picks {
            // `ORDER BY` may name these by alias or by position.
            sql.append(&text.fragment(block.list.clone())).push(",");
        }
        sql.join(&self.tables, ",", |sql, scanned| {
            let LockedTable { reference, layout, .. } = scanned.table;
            layout.cells(sql, layout.qualified(&text.qualifier(reference), |place| layout.key.contains(&place)), false);
        });
        sql.push(" FROM ").append(&text.fragment(block.from.span.clone())).push("WHERE 1");
        for part in statement.conjuncts(block.filter.clone()).into_iter().filter(|part| !statement.is_random(part)) {
            sql.wrap(" AND (\0)", &text.fragment(part));
        }
        for ScannedTable { table, skipped, .. } in self.tables.iter().filter(|table| !table.skipped.is_empty()) {
            table.layout.pin(sql.push(" AND 0="), &text.qualifier(table.reference), skipped);
        }
        if picks {
            sql.append(&text.fragment(block.first_rows.clone()));
        } else {
            sql.push(&bound.tail(""));
        }
        if locking {
            sql.append(&text.fragment(block.lock.clone()));
        }
        sql
    }

    /// Cuts the result of `query` into each table's rows. Their cells come last in a row.
    pub fn split(&self, rows: Vec<Packed>) -> Vec<FoundRow> {
        let mut found = Vec::new();
        for mut cells in rows.iter().map(Packed::unpack) {
            for (table, scanned) in self.tables.iter().enumerate().rev() {
                let layout = &scanned.table.layout;
                let row = cells.split_off(cells.len().saturating_sub(layout.width()));
                let lock = layout.row_lock(&row).map(|lock| Lock { shared: self.block.shared, ..lock });
                found.push(FoundRow { table, key: layout.key_of(&row), lock });
            }
        }
        found
    }

    /// Leaves a row out of later queries.
    pub fn skip(&mut self, row: &FoundRow) {
        self.tables[row.table].skipped.insert(row.key.clone());
    }

    /// Notes that the block may return these rows.
    pub fn accept(&mut self, rows: Vec<FoundRow>) {
        for row in rows {
            self.tables[row.table].found.insert(row.key);
        }
    }

    /// Returns what to insert before which tokens, to hold the block to the accepted rows.
    fn pin(&self, bound: &Bound) -> [(usize, Sql); 2] {
        let filter = &self.block.filter;
        let mut opening = bound.text.sql();
        opening.push(if filter.is_empty() { " WHERE " } else { " (" });
        let mut closing = bound.text.sql();
        closing.push(if filter.is_empty() { "" } else { ") AND " });
        closing.join(&self.tables, " AND ", |sql, ScannedTable { table, found, .. }| {
            table.layout.pin(sql, &bound.text.qualifier(table.reference), found);
        });
        closing.push(" ");
        [(filter.start, opening), (filter.end, closing)]
    }
}

/// Rewrites the statement so that these blocks are held to their accepted rows. Returns `None` if there is no block.
pub fn pinned_read(bound: &Bound, scans: &[BlockScan]) -> Option<Sql> {
    let text = bound.text;
    let mut insertions: Vec<_> = scans.iter().flat_map(|scan| scan.pin(bound)).collect();
    insertions.sort_by_key(|(at, _)| *at);
    let mut copied = insertions.first()?.0;
    // The select list keeps its own spacing, since it names the result's columns.
    let mut sql = text.head(copied);
    for (at, insertion) in &insertions {
        sql.append(&text.copy(copied..*at)).append(insertion);
        copied = *at;
    }
    sql.append(&text.copy(copied..text.statement.span().end));
    Some(sql)
}
