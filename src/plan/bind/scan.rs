//! The SQL of an `UPDATE` or a `DELETE` by scan: the query that finds its rows, and the statement pinned to them.

use std::collections::BTreeSet;

use super::bound::Bound;
use super::key_update::KeyMoves;
use crate::plan::builder::Sql;
use crate::plan::error::Refused;
use crate::plan::row::{Key, Row};
use crate::plan::write::{ChangePlan, Target};
use crate::schema::Cell;
use crate::sql::{Change, Span};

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
        let moves = KeyMoves::new(bound, &target.layout, target.reference, &target.key_update);
        Self { target, found: BTreeSet::new(), moves }
    }

    /// Takes this target's cells off a row of `scan_query`, and returns its own row.
    pub fn take_row(&mut self, cells: &mut impl Iterator<Item = Cell>) -> Row {
        let layout = &self.target.layout;
        let row: Row = cells.by_ref().take(layout.width()).collect();
        self.moves.note(layout, &row, cells);
        self.found.insert(layout.key_of(&row));
        row
    }

    /// Lists the keys of the rows that were found, without an outer join's missing one.
    pub fn found_rows(&self) -> impl Iterator<Item = &Key> {
        self.found.iter().filter(|key| key[0].is_some())
    }
}

/// Makes a locking read with the statement's own predicate. For a join, which may repeat rows, it fills in only keys.
pub fn scan_query(bound: &Bound, plan: &ChangePlan, targets: &[ScanTarget]) -> Sql {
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
    match text.integer(&(change.limit.start + 1..change.limit.end)) {
        Some(limit) if limit <= bound.input.limits.rows as i128 && plan.scan.stops_at_limit => {
            query.push(&format!("LIMIT {limit} FOR UPDATE"))
        }
        _ => query.push(&bound.tail("FOR UPDATE")),
    };
    query
}

/// Rewrites the statement so that it is held to the rows that were found. What would choose anew is left out.
pub fn pinned_write(bound: &Bound, change: &Change, targets: &[ScanTarget]) -> Result<Sql, Refused> {
    let text = bound.text;
    let statement = text.statement;
    let mut sql = text.sql();
    let mut copied = 0;
    for ScanTarget { target, moves, .. } in targets {
        if let Some((span, value)) = moves.materialized(bound, &target.layout, &text.qualifier(target.reference))? {
            sql.append(&text.copy(copied..span.start)).append(&value);
            copied = span.end;
        }
    }
    let head_end = change.filter.start - usize::from(!change.filter.is_empty());
    sql.append(&text.copy(copied..head_end)).push("WHERE ");
    // In a join, a conjunct that reads a column also chooses the rows that values are taken from.
    let chooses_anew = |part: &Span| {
        statement.is_random(part)
            && (change.from.is_single() || part.clone().all(|at| statement.column_at(at).is_none()))
    };
    let (dropped, kept): (Vec<_>, Vec<_>) =
        statement.conjuncts(change.filter.clone()).into_iter().partition(chooses_anew);
    for part in kept {
        sql.wrap("(\0) AND ", &text.copy(part));
    }
    // These are never evaluated, but are still there for the warnings that parsing them gives.
    for part in dropped {
        sql.wrap("IF(1,1,(\0)) AND ", &text.copy(part));
    }
    sql.join(targets, " AND ", |sql, ScanTarget { target, found, .. }| {
        target.layout.pin(sql, &text.qualifier(target.reference), found);
    });
    let rest = if statement.is_random(&change.order) { change.order.end } else { change.order.start };
    sql.push(" ").append(&text.copy(rest..statement.span().end));
    Ok(sql)
}
