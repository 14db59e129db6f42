//! The SQL of an `UPDATE` or a `DELETE` by scan: the query that finds its rows, and the statement pinned to them.

use std::collections::BTreeSet;

use super::bound::Bound;
use super::key_update::KeyMoves;
use crate::plan::builder::{Rewritten, Sql};
use crate::plan::row::{Key, Row};
use crate::plan::write::{ChangePlan, Target};
use crate::schema::Cell;
use crate::sql::Change;

/// A target, and what the scan has found of it.
pub struct ScanTarget<'p> {
    pub target: &'p Target<'p>,
    /// The keys of the rows that passed. An outer join may also find no row, which is a key of `NULL`s.
    pub found: BTreeSet<Key>,
    pub moves: KeyMoves,
}

impl<'p> ScanTarget<'p> {
    /// Starts the scan of a target, with nothing found.
    pub fn new(bound: &Bound, target: &'p Target<'p>) -> Self {
        Self { target, found: BTreeSet::new(), moves: KeyMoves::new(bound, target) }
    }

    /// Takes this target's cells off a row of `scan_query`, and returns its own row.
    pub fn take_row(&mut self, cells: &mut impl Iterator<Item = Cell>) -> Row {
        let layout = &self.target.layout;
        let row: Row = cells.by_ref().take(layout.width()).collect();
        self.moves.note(&row, cells);
        self.found.insert(layout.key_of(&row));
        row
    }

    /// Lists the keys of the rows that were found, without an outer join's missing one.
    pub fn found_rows(&self) -> impl Iterator<Item = &Key> {
        self.found.iter().filter(|key| key[0].is_some() || self.target.layout.is_keyless)
    }
}

/// Makes a locking read with the statement's own predicate. For a join, which may repeat rows, it fills in only keys.
pub fn scan_query(bound: &Bound, plan: &ChangePlan, targets: &[ScanTarget], stops_at_limit: bool) -> Sql {
    let text = bound.text;
    let change = plan.change;
    let whole_rows = change.from.is_single();
    let mut query = text.fragment(change.with.clone());
    query.push("SELECT ").join(targets, ",", |sql, ScanTarget { target, moves, .. }| {
        let layout = &target.layout;
        let qualifier = text.qualifier(target.reference);
        layout.cells(sql, layout.qualified(&qualifier, |place| whole_rows || layout.key.contains(&place)), whole_rows);
        moves.select(sql);
    });
    query.push(" FROM ").append(&text.fragment(change.from.span.clone()));
    if !change.filter.is_empty() {
        query.push("WHERE ").append(&text.fragment(change.filter.clone()));
    }
    query.append(&text.fragment(change.order.clone()));
    let lock = text.lock_for(&change.from, "FOR UPDATE");
    match text.integer(&(change.limit.start + 1..change.limit.end)) {
        Some(limit) if limit <= bound.input.limits.rows as i128 && stops_at_limit => {
            query.push(&format!("LIMIT {limit} "))
        }
        _ => query.push(&bound.tail("")),
    };
    query.append(&lock);
    query
}

/// Rewrites the statement so that it is held to the rows that were found. Conjuncts that would choose anew are left out.
pub fn pinned_write(bound: &Bound, change: &Change, targets: &[ScanTarget]) -> Rewritten {
    let text = bound.text;
    let statement = text.statement;
    let head_end = change.filter.start - usize::from(!change.filter.is_empty());
    let mut sql = text.copy(0..head_end);
    sql.push("WHERE ");
    for part in statement.conjuncts(change.filter.clone()) {
        // A random one is never evaluated, but is still there for the warnings that parsing it gives.
        let template = if statement.is_random(&part) { "IF(1,1,(\0)) AND " } else { "(\0) AND " };
        sql.wrap(template, &text.copy(part));
    }
    sql.join(targets, " AND ", |sql, ScanTarget { target, found, .. }| {
        target.layout.pin(sql, &text.qualifier(target.reference), found);
    });
    sql.push(" ").append(&text.copy(change.order.start..statement.span().end));
    Rewritten { sql, own_assignments: 0, fits_any_table: false }
}
