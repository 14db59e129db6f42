//! Locking reads, which wait until their rows are decided.

use std::collections::{BTreeSet, HashSet};

use super::context::Step;
use super::layout::{Key, Layout};
use super::locks::Role;
use super::{Capture, Cause, Io, Policy, Refused, Row, Sql, Stop};
use crate::schema::Storage;
use crate::sql::{LockingBlock, OnLocked, TableRef};
use crate::types::{Holding, Lock};

/// How often `SKIP LOCKED` looks again after meeting undecided rows. Each round skips all that it met.
const MAX_SKIP_ROUNDS: usize = 1000;

/// A table whose rows a block locks.
struct Locked<'b> {
    reference: &'b TableRef,
    layout: Layout,
    found: BTreeSet<Key>,
    skipped: BTreeSet<Key>,
}

fn as_read(block: &LockingBlock, locks: impl IntoIterator<Item = Lock>) -> Vec<Lock> {
    locks.into_iter().map(|lock| Lock { shared: block.shared, ..lock }).collect()
}

impl<I: Io> Capture<'_, I> {
    /// Takes the global locks of the rows that the statement will lock. It gives a statement to run in its place where
    /// other rows could slip in meanwhile. `rows_stay_locked` is false under autocommit.
    pub async fn locking_read(
        mut self,
        blocks: &[LockingBlock],
        rows_stay_locked: bool,
        policy: &Policy,
    ) -> Step<Option<Sql>, I> {
        self.text.subqueries_lock = false;
        let mut pins = Vec::new();
        for block in blocks {
            let mut tables = self.locked_tables(block, policy).await?;
            if tables.is_empty() {
                continue;
            }
            let mut all_named = block.on_locked != OnLocked::Skip;
            if all_named {
                let mut locks = Vec::new();
                for table in &tables {
                    let named = self.named(&table.layout, table.reference, block.filter.clone());
                    // Another unique value may have passed to another row by the time that its lock is granted.
                    all_named &= self.row_key_condition(&table.layout, &named).is_some();
                    locks.extend(self.named_locks(&table.layout, &named, &[Role::Key]).await?);
                    if named.is_empty() && rows_stay_locked && block.from.is_single() && block.first_rows.is_empty() {
                        let rows = self.look(&table.layout, table.reference, block.filter.clone(), &[]).await?;
                        locks.extend(rows.iter().filter_map(|row| table.layout.row_lock(row)));
                    }
                }
                self.lock_named(as_read(block, locks)).await?;
            }
            if !all_named {
                self.lock_found_rows(block, &mut tables, rows_stay_locked).await?;
            }
            let gaps_are_locked = rows_stay_locked && self.settings.locks_gaps && block.on_locked != OnLocked::Skip;
            // A subquery's text may name a column of the result.
            let outermost = blocks.len() == 1 && block.list.start <= block.with.end + 2;
            if !all_named && !gaps_are_locked && (outermost || block.on_locked == OnLocked::Skip) {
                pins.extend(self.pin_block(block, &tables));
            }
        }
        Ok(self.with_insertions(pins))
    }

    /// Tables that no global transaction can write need no locks, and nor do those whose undo is off.
    async fn locked_tables<'b>(&mut self, block: &'b LockingBlock, policy: &Policy) -> Step<Vec<Locked<'b>>, I> {
        let mut tables = Vec::new();
        for reference in &block.from.tables {
            let listed = block.of.is_empty() || block.of.chunks(1).any(|name| self.refers_to(name, reference));
            let Some(table) = self.find(reference).await?.filter(|_| listed) else { continue };
            if policy.skips(&table) {
                policy.admit_undo_off(&table.name)?;
                continue;
            }
            let is_view = table.storage == Storage::View;
            match Layout::new(table) {
                Ok(layout) => {
                    tables.push(Locked { reference, layout, found: BTreeSet::new(), skipped: BTreeSet::new() })
                }
                Err(refused) if is_view => return Err(refused.into()),
                Err(_) => {}
            }
        }
        Ok(tables)
    }

    async fn lock_found_rows(
        &mut self,
        block: &LockingBlock,
        tables: &mut [Locked<'_>],
        stay_locked: bool,
    ) -> Step<(), I> {
        let skips = block.on_locked == OnLocked::Skip;
        // Rows that are to be skipped are first sought without locking them, or they would hold up their rollback.
        let mut locking = !skips;
        for _ in 0..MAX_SKIP_ROUNDS {
            let query = self.key_query(block, tables, locking);
            let rows =
                if locking { self.read(vec![query]).await? } else { self.io.evaluate(vec![query]).await?.concat() };
            let found = split(tables, rows);
            let lock_of = |(table, row): &(usize, Row)| tables[*table].layout.row_lock(row);
            let locks = as_read(block, found.iter().filter_map(lock_of));
            if skips {
                let busy: HashSet<_> = self.io.busy(locks.clone()).await?.into_iter().collect();
                let met: Vec<_> =
                    found.iter().filter(|row| lock_of(row).is_some_and(|lock| busy.contains(&lock.key))).collect();
                for (table, row) in &met {
                    let key = tables[*table].layout.key_of(row);
                    tables[*table].skipped.insert(key);
                }
                if !met.is_empty() || !std::mem::replace(&mut locking, true) {
                    continue;
                }
            }
            // Rows that were let go may have changed before their global locks came.
            let mut settled = stay_locked || locks.iter().all(|lock| self.holds(lock));
            if skips {
                settled = self.io.try_lock(locks).await?;
            } else {
                self.lock(locks, if stay_locked { Holding::TheseRows } else { Holding::Nothing }).await?;
            }
            if settled {
                for (table, row) in found {
                    let key = tables[table].layout.key_of(&row);
                    tables[table].found.insert(key);
                }
                return Ok(());
            }
        }
        Err(Stop::Retry(Refused::new("the rows that it locks keep changing", "try again").of(Cause::Transient)))
    }

    /// A query for the keys of at least the rows that the block returns.
    fn key_query(&self, block: &LockingBlock, tables: &[Locked], locking: bool) -> Sql {
        let (statement, text) = (self.text.statement, self.text);
        let repeatable = ![&block.list, &block.filter, &block.first_rows].iter().any(|span| statement.is_random(span));
        let picks = repeatable && !block.first_rows.is_empty();
        let mut sql = text.fragment(block.with.clone());
        sql.push("SELECT ");
        if picks {
            // `ORDER BY` may name these by alias or by position.
            sql.append(&text.fragment(block.list.clone())).push(",");
        }
        sql.join(tables, ",", |sql, Locked { reference, layout, .. }| {
            layout.cells(sql, layout.qualified(&self.qualifier(reference), |place| layout.key.contains(&place)), false);
        });
        sql.push(" FROM ").append(&text.fragment(block.from.span.clone())).push("WHERE 1");
        for part in statement.conjuncts(block.filter.clone()).into_iter().filter(|part| !statement.is_random(part)) {
            sql.wrap(" AND (\0)", &text.fragment(part));
        }
        for table in tables.iter().filter(|table| !table.skipped.is_empty()) {
            table.layout.pin(sql.push(" AND 0="), &self.qualifier(table.reference), &table.skipped);
        }
        if picks {
            sql.append(&text.fragment(block.first_rows.clone()))
        } else {
            sql.push(&self.tail(""))
        };
        if locking {
            sql.append(&text.fragment(block.lock.clone()));
        }
        sql
    }

    /// What to insert before which tokens, to hold the block to the rows that were found.
    fn pin_block(&self, block: &LockingBlock, tables: &[Locked]) -> [(usize, Sql); 2] {
        let (filter, mut opening, mut closing) = (&block.filter, self.text.sql(), self.text.sql());
        opening.push(if filter.is_empty() { " WHERE " } else { " (" });
        closing.push(if filter.is_empty() { "" } else { ") AND " });
        closing
            .join(tables, " AND ", |sql, table| table.layout.pin(sql, &self.qualifier(table.reference), &table.found));
        closing.push(" ");
        [(filter.start, opening), (filter.end, closing)]
    }

    fn with_insertions(&self, mut insertions: Vec<(usize, Sql)>) -> Option<Sql> {
        insertions.sort_by_key(|(at, _)| *at);
        let mut copied = insertions.first()?.0;
        // The select list keeps its own spacing, since it names the result's columns.
        let mut sql = self.text.head(copied);
        for (at, insertion) in &insertions {
            sql.append(&self.text.copy(copied..*at)).append(insertion);
            copied = *at;
        }
        sql.append(&self.text.copy(copied..self.text.statement.span().end));
        Some(sql)
    }
}

/// Each table's part of each row. The key cells come last.
fn split(tables: &[Locked], rows: Vec<Row>) -> Vec<(usize, Row)> {
    let mut parts = Vec::new();
    for mut row in rows {
        for (place, table) in tables.iter().enumerate().rev() {
            parts.push((place, row.split_off(row.len().saturating_sub(table.layout.width()))));
        }
    }
    parts
}
