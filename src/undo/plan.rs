//! From a record and the rows as they are, to the statements that undo it, and the check of their answers.

use std::collections::HashSet;
use std::ops::Range;

use super::compare::{Compared, Step, compare};
use super::keyless::{Copies, SKIP_LOCKED};
use super::layout::Layout;
use super::order::{Strategy, order};
use super::references::{Check, checks};
use super::writes::{Writes, writes};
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
    record: &'a Record,
}

/// What to run, and what must come of it before the transaction may commit.
pub struct Plan<'a> {
    compensation: &'a Compensation<'a>,
    tables: Vec<TablePlan>,
    checks: Vec<Check<'a>>,
}

/// What is to be done to one table.
pub struct Work {
    pub steps: Vec<Step>,
    /// What a table without a key holds before the steps.
    pub copies: Copies,
}

struct TablePlan {
    work: Work,
    writes: Writes,
    /// The values must come out exactly.
    exact: bool,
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
        let mut this = Self { tables: Vec::new(), reads: Vec::new(), record };
        for (changes, table) in record.tables.iter().zip(tables) {
            let layout = Layout::new(changes, table, statement_bytes)?;
            let start = this.reads.len();
            this.reads.extend(layout.locking_reads()?);
            this.tables.push((layout, start..this.reads.len()));
        }
        Ok(this)
    }

    /// Returns the statements that lock and read the record's rows. In a table without a key they pass over the rows
    /// that others have locked, so a conflict there stands only if `waiting_reads` show it too.
    pub fn reads(&self) -> impl Iterator<Item = &str> {
        self.reads.iter().map(String::as_str)
    }

    /// Returns `reads` in a form that waits for every row that is locked.
    pub fn waiting_reads(&self) -> impl Iterator<Item = &str> {
        self.reads().map(|read| read.strip_suffix(SKIP_LOCKED).unwrap_or(read))
    }

    /// Plans the writes from the `answers` to `reads`. One conflict in any table stops the whole branch.
    pub fn plan(&'a self, answers: Vec<Answer>, strategy: Strategy) -> Result<Plan<'a>, UndoConflict> {
        let mut work = Vec::new();
        let mut conflicts = Vec::new();
        for (rows, copies) in self.compare(answers) {
            let steps = rows.into_iter().map(|row| {
                conflicts.extend(row.conflict);
                row.step
            });
            work.push(Work { steps: steps.filter(|step| step.from != step.to).collect(), copies });
        }
        if conflicts.is_empty() { self.plan_work(work, strategy) } else { Err(UndoConflict::Conflicts(conflicts)) }
    }

    /// Returns whether the answers to `reads` hold a row whose key equals one of the record's only under its collation.
    pub fn finds_respelled_keys(&self, answers: &[Answer]) -> bool {
        self.tables.iter().filter(|(layout, _)| !layout.changes.is_keyless()).any(|(layout, reads)| {
            let images = layout.changes.rows.iter().filter_map(|change| change.image());
            let keys: HashSet<_> = images.map(|image| layout.key_of(image)).collect();
            let mut rows = answers.get(reads.clone()).into_iter().flatten().flatten();
            rows.any(|row| row.len() >= layout.recorded() && !keys.contains(&layout.key_of(row)))
        })
    }

    /// Returns the layout of the record's table at this place.
    pub(super) fn layout(&self, table: usize) -> &Layout<'a> {
        &self.tables[table].0
    }

    /// Holds each table's changes against the answers to `reads`.
    pub(super) fn compare(&self, answers: Vec<Answer>) -> impl Iterator<Item = (Vec<Compared<'a>>, Copies)> {
        let mut answers = answers.into_iter();
        self.tables.iter().map(move |(layout, reads)| {
            let answers = answers.by_ref().take(reads.len());
            if layout.changes.is_keyless() {
                let copies = Copies::new(layout, answers);
                (copies.compare(layout), copies)
            } else {
                (compare(layout, layout.index(answers)).collect(), Copies::default())
            }
        })
    }

    /// Returns the checks of foreign keys that one table's `steps` call for.
    pub(super) fn checks(&self, layout: &Layout, steps: &[Step]) -> Result<Vec<Check<'a>>, UndoConflict> {
        checks(layout, steps, &self.record.dangling)
    }

    /// Plans the writes and checks for the given `work` of each table.
    pub(super) fn plan_work(&'a self, work: Vec<Work>, strategy: Strategy) -> Result<Plan<'a>, UndoConflict> {
        let mut plan = Plan { compensation: self, tables: Vec::new(), checks: Vec::new() };
        for ((layout, _), work) in self.tables.iter().zip(work) {
            let order = order(layout, &work.steps, strategy)?;
            let writes = writes(layout, &order, &work.copies)?;
            if !self.record.unchecked_references && !work.steps.is_empty() {
                plan.checks.extend(self.checks(layout, &work.steps)?);
            }
            // A trigger that an operator allowed may set columns as it likes. A narrower type may not.
            let retyped =
                layout.changes.columns.iter().zip(&layout.columns).any(|(old, new)| old.kind != new.kind.recorded());
            let exact = !order.fires_triggers || retyped;
            plan.tables.push(TablePlan { work, writes, exact });
        }
        Ok(plan)
    }
}

impl TablePlan {
    /// Checks the answers to the table's writes.
    fn verify_counts(&self, layout: &Layout, answers: &[Answer]) -> Result<(), UndoConflict> {
        let is_right = |&(place, rows): &(usize, usize)| {
            answers.get(place).is_some_and(|answer| *answer == [[Some(rows.to_string().into())]])
        };
        if self.writes.counts.iter().all(is_right) { Ok(()) } else { Err(inexact(layout, NOT_REMOVED)) }
    }

    /// Checks the answers to the table's reads, which ran after the writes.
    fn verify_rows(&self, layout: &Layout, answers: impl Iterator<Item = Answer>) -> Result<(), UndoConflict> {
        let Work { steps, copies } = &self.work;
        if layout.changes.is_keyless() {
            return copies.verify(layout, steps, &self.writes.batched, &Copies::new(layout, answers), self.exact);
        }
        let rows = layout.index(answers);
        for step in steps {
            let Some(image) = step.to.as_ref().or(step.from.as_ref()) else { continue };
            match (&step.to, rows.get(&layout.key_of(image))) {
                (None, None) => {}
                (None, Some(_)) => return Err(inexact(layout, NOT_REMOVED)),
                (Some(_), None) => return Err(inexact(layout, "a row did not get its key back")),
                (Some(wanted), Some(found)) => {
                    if let Some(place) = (0..wanted.len()).find(|&at| self.exact && layout.differs(at, wanted, found)) {
                        return Err(inexact(layout, &format!("column {}", layout.columns[place].name)));
                    }
                }
            }
        }
        Ok(())
    }
}

const NOT_REMOVED: &str = "a row was not removed";

fn inexact(layout: &Layout, detail: &str) -> UndoConflict {
    UndoConflict::Inexact { table: layout.table.name.clone(), detail: detail.into() }
}

impl Plan<'_> {
    /// Returns the statements to run: the writes, then the reads once more, then the checks of references.
    pub fn statements(&self) -> impl Iterator<Item = &str> {
        let writes = self.tables.iter().flat_map(|table| &table.writes.statements).map(String::as_str);
        writes.chain(self.compensation.reads()).chain(self.checks.iter().map(|check| &*check.sql))
    }

    /// Checks by the `answers` to `statements` that every row is restored exactly, and that no foreign key is broken.
    pub fn verify(&self, answers: Vec<Answer>) -> Result<(), UndoConflict> {
        let mut answers = answers.into_iter();
        let tables = || self.compensation.tables.iter().zip(&self.tables);
        for ((layout, _), table) in tables() {
            table.verify_counts(layout, &answers.by_ref().take(table.writes.statements.len()).collect::<Vec<_>>())?;
        }
        for ((layout, reads), table) in tables() {
            table.verify_rows(layout, answers.by_ref().take(reads.len()))?;
        }
        for check in &self.checks {
            if answers.next().is_none_or(|answer| !check.passes(&answer)) {
                return Err(check.conflict.clone());
            }
        }
        Ok(())
    }
}
