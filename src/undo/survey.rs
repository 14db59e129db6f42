//! A blocked record row by row: which rows an operator must decide, and which cannot be restored if those are kept.

use std::collections::HashSet;

use super::compare::{Compared, Step};
use super::keyless::Copies;
use super::layout::Layout;
use super::plan::{Answer, Compensation, Plan, Work};
use super::references::Check;
use super::report::Shown;
use super::{Interference, RowChange, RowConflict, Strategy, UndoConflict};
use crate::types::{Choice, KeptRows, TableName, quote};

const KEPT: &str = "an operator kept it when resolving a newer branch";
const MAYBE_CHANGED: &str = "it may be the old value of a row that someone else changed or deleted";
const UNPROVEN: &str = "nothing proves that rowback wrote its undo record";

/// The rows of a blocked record, each with the reason, if any, why a keep would leave it as it is.
pub struct Survey<'a> {
    compensation: &'a Compensation<'a>,
    rows: Vec<Row<'a>>,
    conflicts: Vec<RowConflict>,
    /// For each table.
    copies: Vec<Copies>,
}

struct Row<'a> {
    table: usize,
    change: &'a RowChange,
    step: Step,
    /// Why a keep leaves it as it is.
    problem: Option<String>,
    /// The problem is that restoring it takes an operator's word, not that it cannot be done.
    disputed: bool,
}

/// A question whose answer may show that one row cannot be restored.
pub struct Probe<'a> {
    pub sql: String,
    row: usize,
    problem: String,
    /// What judges the answer. Without it, the answer is the keys of the rows that hold a unique value.
    check: Option<Check<'a>>,
}

impl<'a> Survey<'a> {
    /// Compares the record with the `answers` to `Compensation::reads`. With `unproven`, every row is disputed.
    pub fn new(compensation: &'a Compensation<'a>, answers: Vec<Answer>, kept: &KeptRows, unproven: bool) -> Self {
        let mut rows = Vec::new();
        let mut conflicts = Vec::new();
        let mut copies = Vec::new();
        for (table, (compared, found)) in compensation.compare(answers).enumerate() {
            let layout = compensation.layout(table);
            // Without a key, nothing says which removal and which addition were one update.
            let unpaired = layout.changes.is_keyless() && compared.iter().any(|row| row.conflict.is_some());
            copies.push(found);
            for Compared { change, step, conflict } in compared {
                let problem = match conflict.as_ref().map(|conflict| conflict.how) {
                    Some(Interference::Changed) => Some("someone else changed it"),
                    Some(Interference::Deleted) if unpaired => Some("someone else changed or deleted it"),
                    Some(Interference::Deleted) => Some("someone else deleted it"),
                    Some(Interference::Inserted) => Some("someone else reused its key"),
                    None if unproven => Some(UNPROVEN),
                    None if unpaired && change.after.is_none() => Some(MAYBE_CHANGED),
                    None => kept.may_hold(layout.changes.row_id(change)).then_some(KEPT),
                };
                rows.push(Row { table, change, step, disputed: problem.is_some(), problem: problem.map(String::from) });
                conflicts.extend(conflict);
            }
        }
        Self { compensation, rows, conflicts, copies }
    }

    fn layout(&self, row: &Row) -> &'a Layout<'a> {
        self.compensation.layout(row.table)
    }

    /// Returns why rows are disputed, without their values.
    pub fn dispute(&self) -> Option<String> {
        if !self.conflicts.is_empty() {
            return Some(UndoConflict::Conflicts(self.conflicts.clone()).to_string());
        }
        let kept = self.rows.iter().find(|row| row.problem.as_deref() == Some(KEPT))?;
        Some(UndoConflict::KeptRows { table: self.layout(kept).table.name.clone() }.to_string())
    }

    /// The rows that `choice` writes.
    fn restored(&self, choice: Choice) -> impl Iterator<Item = (usize, &Row<'a>)> {
        let chosen =
            move |row: &Row| row.step.from != row.step.to && (choice == Choice::Force || row.problem.is_none());
        self.rows.iter().enumerate().filter(move |(_, row)| chosen(row))
    }

    /// Plans the writes that `choice` makes.
    pub fn plan(&self, choice: Choice, strategy: Strategy) -> Result<Plan<'a>, UndoConflict> {
        let mut work: Vec<_> =
            self.copies.iter().map(|copies| Work { steps: Vec::new(), copies: copies.clone() }).collect();
        self.restored(choice).for_each(|(_, row)| work[row.table].steps.push(row.step.clone()));
        self.compensation.plan_work(work, strategy)
    }

    /// Returns the probes that find the rows to blame for a broken foreign key. They run after a keep's writes.
    pub fn reference_probes(&self) -> Vec<Probe<'a>> {
        let mut probes = Vec::new();
        for (place, row) in self.restored(Choice::Keep) {
            for check in self.compensation.checks(self.layout(row), std::slice::from_ref(&row.step)).unwrap_or_default()
            {
                let problem = check.conflict.to_string();
                probes.push(Probe { sql: check.sql.clone(), row: place, problem, check: Some(check) });
            }
        }
        probes
    }

    /// Returns the probes that find the rows that would meet a duplicate. They run before a keep's writes.
    pub fn unique_probes(&self) -> Vec<Probe<'a>> {
        let mut probes = Vec::new();
        for (place, row) in self.restored(Choice::Keep) {
            let Some(to) = &row.step.to else { continue };
            let layout = self.layout(row);
            let key = layout
                .key_columns("")
                .into_iter()
                .map(|(name, place)| layout.columns[place].kind.read_as_recorded(&name));
            let select = format!("SELECT {} FROM {}", key.collect::<Vec<_>>().join(","), layout.table.name.quoted());
            for unique in &layout.table.unique_keys {
                let columns = unique.parts.iter().map(|part| {
                    let name = &layout.table.columns[part.column?].name;
                    Some((quote(name), layout.place(name).filter(|&place| place < to.len())?))
                });
                let Some(columns) = columns.collect::<Option<Vec<_>>>() else { continue };
                let Ok(condition) = layout.equals(&columns, to) else { continue };
                let names: Vec<_> = columns.iter().map(|(_, place)| &*layout.columns[*place].name).collect();
                let problem = format!("its old value of the unique key ({}) now belongs to the row", names.join(", "));
                probes.push(Probe { sql: format!("{select} WHERE {condition}"), row: place, problem, check: None });
            }
        }
        probes
    }

    /// Takes the rows that the answers blame out of a keep's writes. Returns false if they blame none.
    pub fn blame(&mut self, probes: Vec<Probe>, answers: Vec<Answer>) -> bool {
        let moving = self
            .restored(Choice::Keep)
            .filter_map(|(_, row)| Some((row.table, self.layout(row).key_of(row.step.from.as_ref()?))));
        let moving: HashSet<_> = moving.collect();
        let mut blamed = false;
        for (probe, answer) in probes.into_iter().zip(answers) {
            let row = &self.rows[probe.row];
            let problem = if let Some(check) = probe.check {
                (!check.passes(&answer)).then_some(probe.problem)
            } else {
                let holder = answer.into_iter().find(|key| !moving.contains(&(row.table, key.clone())));
                holder.map(|key| format!("{} {}", probe.problem, self.layout(row).changes.key_label(&key)))
            };
            if problem.is_some() {
                self.rows[probe.row].problem = problem;
                blamed = true;
            }
        }
        blamed
    }

    /// Takes the rest of `table`, or of every table, out of a keep's writes. Returns false if no row was left.
    pub fn give_up(&mut self, table: Option<&TableName>, problem: &str) -> bool {
        let rest = self.restored(Choice::Keep);
        let rest = rest.filter(|(_, row)| table.is_none_or(|name| *name == self.layout(row).table.name));
        let places: Vec<_> = rest.map(|(place, _)| place).collect();
        places.iter().for_each(|&place| self.rows[place].problem = Some(problem.into()));
        !places.is_empty()
    }

    /// Returns the rows that `choice` treats differently from an ordinary rollback. Those of a keep include those of a
    /// force.
    pub fn shown(&self, choice: Choice) -> impl Iterator<Item = Shown<'_>> {
        self.rows.iter().filter(move |row| choice == Choice::Keep || row.disputed).filter_map(|row| {
            let layout = self.layout(row);
            Some(Shown {
                table: layout.changes,
                added: &layout.columns[layout.recorded()..],
                change: row.change,
                current: Some(row.step.from.as_ref()),
                problem: row.problem.as_deref()?,
            })
        })
    }
}
