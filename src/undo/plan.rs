//! From a record and the rows as they are, to the statements that undo it, and the check of their answers.

use std::collections::HashSet;
use std::ops::Range;

use super::compare::{Step, compare};
use super::layout::{Layout, RowsByKey};
use super::order::{Strategy, order};
use super::references::{Check, checks};
use super::writes::writes;
use super::{Image, Record, UndoConflict};
use crate::schema::Table;

/// The rows that one statement gave.
pub type Answer = Vec<Image>;

/// The undoing of one record, for tables of known metadata. Its statements are for a session in UTC with a permissive
/// `sql_mode`, `NO_AUTO_VALUE_ON_ZERO`, and no foreign key checks.
pub struct Compensation<'a> {
    /// With each table, the places in `reads` of its statements.
    tables: Vec<(Layout<'a>, Range<usize>)>,
    reads: Vec<String>,
    unchecked_references: bool,
}

/// What to run, and what must come of it before the transaction may commit.
pub struct Plan<'a> {
    compensation: &'a Compensation<'a>,
    writes: Vec<String>,
    checks: Vec<Check>,
    /// For each table, its steps, and whether their values must come out exactly.
    expected: Vec<(Vec<Step>, bool)>,
}

impl<'a> Compensation<'a> {
    /// Prepares the undoing of `record`. `tables` are in the record's order. No statement will be longer than
    /// `max_packet_bytes`.
    pub fn new(
        record: &'a Record,
        tables: impl IntoIterator<Item = &'a Table>,
        max_packet_bytes: usize,
    ) -> Result<Self, UndoConflict> {
        let statement_bytes = (max_packet_bytes / 4).clamp(256, 1 << 20);
        let mut this =
            Self { tables: Vec::new(), reads: Vec::new(), unchecked_references: record.unchecked_references };
        for (changes, table) in record.tables.iter().zip(tables) {
            let layout = Layout::new(changes, table, statement_bytes)?;
            let start = this.reads.len();
            this.reads.extend(layout.locking_reads()?);
            this.tables.push((layout, start..this.reads.len()));
        }
        Ok(this)
    }

    /// Returns the statements that lock and read the record's rows.
    pub fn reads(&self) -> impl Iterator<Item = &str> {
        self.reads.iter().map(String::as_str)
    }

    /// Plans the writes from the `answers` to `reads`. One conflict in any table stops the whole branch.
    pub fn plan(&'a self, answers: Vec<Answer>, strategy: Strategy) -> Result<Plan<'a>, UndoConflict> {
        let mut steps = Vec::new();
        let mut conflicts = Vec::new();
        for (layout, current) in self.index(answers) {
            let rows = compare(layout, current).map(|(_, step, conflict)| {
                conflicts.extend(conflict);
                step
            });
            steps.push(rows.filter(|step| step.from != step.to).collect());
        }
        if conflicts.is_empty() { self.plan_steps(steps, strategy) } else { Err(UndoConflict::Conflicts(conflicts)) }
    }

    /// Returns whether the answers to `reads` hold a row whose key equals one of the record's only under its collation.
    pub fn finds_respelled_keys(&self, answers: &[Answer]) -> bool {
        self.tables.iter().any(|(layout, reads)| {
            let images = layout.changes.rows.iter().filter_map(|change| change.image());
            let keys: HashSet<_> = images.map(|image| layout.key_of(image)).collect();
            let mut rows = answers.get(reads.clone()).into_iter().flatten().flatten();
            rows.any(|row| row.len() >= layout.recorded() && !keys.contains(&layout.key_of(row)))
        })
    }

    /// Returns how many tables the record has.
    pub(super) fn table_count(&self) -> usize {
        self.tables.len()
    }

    /// Returns the layout of the record's table at this place.
    pub(super) fn layout(&self, table: usize) -> &Layout<'a> {
        &self.tables[table].0
    }

    /// Gives each table with its current rows, from the answers to `reads`.
    pub(super) fn index(&self, answers: Vec<Answer>) -> impl Iterator<Item = (&Layout<'a>, RowsByKey)> {
        let mut answers = answers.into_iter();
        self.tables.iter().map(move |(layout, reads)| (layout, layout.index(answers.by_ref().take(reads.len()))))
    }

    /// Plans the writes and checks for given `steps`, which are those of each table.
    pub(super) fn plan_steps(&'a self, steps: Vec<Vec<Step>>, strategy: Strategy) -> Result<Plan<'a>, UndoConflict> {
        let mut plan = Plan { compensation: self, writes: Vec::new(), checks: Vec::new(), expected: Vec::new() };
        for ((layout, _), steps) in self.tables.iter().zip(steps) {
            let order = order(layout, &steps, strategy)?;
            plan.writes.extend(writes(layout, &order)?);
            if !self.unchecked_references && !steps.is_empty() {
                plan.checks.extend(checks(layout, &steps)?);
            }
            // A trigger that an operator allowed may set columns as it likes. A narrower type may not.
            let retyped = layout.changes.columns.iter().zip(&layout.columns).any(|(old, new)| old.kind != new.kind);
            let exact = !order.fires_triggers || retyped;
            plan.expected.push((steps, exact));
        }
        Ok(plan)
    }
}

impl Plan<'_> {
    /// Returns the statements to run: the writes, then the reads once more, then the checks of references.
    pub fn statements(&self) -> impl Iterator<Item = &str> {
        let writes = self.writes.iter().map(String::as_str);
        writes.chain(self.compensation.reads()).chain(self.checks.iter().map(|check| &*check.sql))
    }

    /// Checks by the `answers` to `statements` that every row is restored exactly, and that no foreign key is broken.
    pub fn verify(&self, answers: Vec<Answer>) -> Result<(), UndoConflict> {
        let mut answers = answers.into_iter().skip(self.writes.len());
        for ((layout, reads), (steps, exact)) in self.compensation.tables.iter().zip(&self.expected) {
            let inexact = |detail: String| UndoConflict::Inexact { table: layout.table.name.clone(), detail };
            let rows = layout.index(answers.by_ref().take(reads.len()));
            for step in steps {
                let Some(image) = step.to.as_ref().or(step.from.as_ref()) else { continue };
                match (&step.to, rows.get(&layout.key_of(image))) {
                    (None, None) => {}
                    (None, Some(_)) => return Err(inexact("a row was not removed".into())),
                    (Some(_), None) => return Err(inexact("a row did not get its key back".into())),
                    (Some(wanted), Some(found)) => {
                        if let Some(place) = wanted.iter().zip(found).position(|(a, b)| *exact && a != b) {
                            return Err(inexact(format!("column {}", layout.columns[place].name)));
                        }
                    }
                }
            }
        }
        for check in &self.checks {
            if answers.next().is_none_or(|answer| answer != [[Some("0".into())]]) {
                return Err(check.conflict.clone());
            }
        }
        Ok(())
    }
}
