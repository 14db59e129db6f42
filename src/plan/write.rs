//! Plans a write. An `UPDATE` or a `DELETE` is planned here, from top to bottom; the other kinds have their own files.

use std::sync::Arc;

use super::admission::admit;
use super::assignments::{Assignments, KeyUpdate};
use super::effect::{Effect, Fires};
use super::error::{Error, Refused};
use super::input::{Input, Tables};
use super::insert::InsertPlan;
use super::key_predicate::KeyPredicate;
use super::layout::Layout;
use super::undo_off::{Actions, UndoOffPlan};
use super::written_tables::{WrittenTable, written_tables};
use crate::sql::{Assignment, Change, ChangeAction, Conflict, Insert, Parsed, Span, Statement, TableRef};

/// How a write is run.
pub enum Plan<'a> {
    /// `UPDATE` or `DELETE`, by key or by scan.
    Change(ChangePlan<'a>),
    /// `INSERT` or `REPLACE`: with given or generated keys, from a query, or an upsert.
    Insert(InsertPlan<'a>),
    /// Any write whose tables all have undo off.
    UndoOff(UndoOffPlan<'a>),
}

impl<'a> Plan<'a> {
    /// Plans an `INSERT`, `REPLACE`, `UPDATE` or `DELETE`, or refuses it.
    pub fn of_write(input: &Input<'a>, tables: &Tables) -> Result<Self, Error> {
        match input.parsed {
            Parsed::Change(change) => Self::of_change(input, change, tables),
            Parsed::Insert(insert) => Self::of_insert(input, insert, tables),
            _ => Err(Refused::new("it is not a write", Refused::RUN_OUTSIDE).into()),
        }
    }

    /// Plans an `UPDATE` or a `DELETE`.
    fn of_change(input: &Input<'a>, change: &'a Change, tables: &Tables) -> Result<Self, Error> {
        let written = written_tables(input, change, tables)?;
        let deletes = matches!(change.action, ChangeAction::Delete(_));
        let actions = Actions { inserts: false, updates: !deletes, deletes };
        match UndoOffPlan::new(input, written.iter().map(|written| &written.table), actions) {
            Some(plan) => Ok(Self::UndoOff(plan)),
            None => Ok(Self::Change(ChangePlan::new(input, change, written)?)),
        }
    }

    /// Plans an `INSERT` or a `REPLACE`.
    fn of_insert(input: &Input<'a>, insert: &'a Insert, tables: &Tables) -> Result<Self, Error> {
        let table = input.find(tables, &insert.table)?.ok_or_else(|| Refused::missing_table(&insert.table.table))?;
        let updates = matches!(insert.conflict, Conflict::Update(_));
        let actions = Actions { inserts: true, updates, deletes: insert.conflict == Conflict::Replace };
        match UndoOffPlan::new(input, std::iter::once(&table), actions) {
            Some(plan) => Ok(Self::UndoOff(plan)),
            None => Ok(Self::Insert(InsertPlan::new(input, insert, table)?)),
        }
    }
}

/// The plan of an `UPDATE` or a `DELETE`.
pub struct ChangePlan<'a> {
    pub change: &'a Change,
    /// The table references that it writes. There is at least one.
    pub targets: Vec<Target<'a>>,
    /// How the rows are found.
    pub access: Access,
    /// The scan. A write by key falls back to it if its values turn out to name no keys.
    pub scan: Scan,
}

/// How the rows of an `UPDATE` or a `DELETE` are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The predicate holds the row key to constants. Both images are read by those keys, in one statement batch with
    /// the write, and the affected-rows check proves them.
    ByKey {
        /// If it names one row, it may leave its global lock to the registration of its branch.
        may_lock_optimistically: bool,
    },
    /// A locking read with the statement's own predicate finds the rows first.
    ByScan,
}

impl<'a> ChangePlan<'a> {
    /// Plans the statement, which writes these table references.
    fn new(input: &Input, change: &'a Change, written: Vec<WrittenTable<'a>>) -> Result<Self, Refused> {
        let targets: Vec<_> =
            written.into_iter().map(|written| Target::new(input, change, written)).collect::<Result<_, _>>()?;
        let access = match &targets[..] {
            [target] if !input.cautious && change.from.is_single() && target.is_found_by_key() => {
                Access::ByKey { may_lock_optimistically: target.is_brief(input.statement) }
            }
            _ => Access::ByScan,
        };
        let scan = Scan::new(input, change, &targets);
        Ok(Self { change, targets, access, scan })
    }

    /// Whether a lock pre-scan can tell which rows the statement will find.
    pub fn may_pre_scan(&self) -> bool {
        self.change.from.is_single() && self.change.limit.is_empty()
    }
}

/// A table reference whose rows an `UPDATE` or a `DELETE` writes.
pub struct Target<'a> {
    pub reference: &'a TableRef,
    /// The form of its images and the names of its locks.
    pub layout: Arc<Layout>,
    /// The write and its undo may fire the table's triggers.
    pub triggers_allowed: bool,
    /// What happens to its rows.
    pub effect: Effect,
    /// The assignments to its columns, as written.
    pub assignments: Vec<&'a Assignment>,
    /// The assignments that give its rows new keys.
    pub key_update: KeyUpdate,
    /// What the predicate says of its unique keys. Their global locks are taken before any row lock.
    pub predicate: KeyPredicate,
    /// The constants that `SET` gives to columns of unique and foreign keys, by place. Their locks are taken early too.
    pub keyed_constants: Vec<(usize, Span)>,
}

impl<'a> Target<'a> {
    /// Works out what the statement does to a table reference, and refuses a table whose writes cannot be undone.
    fn new(input: &Input, change: &Change, written: WrittenTable<'a>) -> Result<Self, Refused> {
        let WrittenTable { reference, table, assignments } = written;
        // What rules out every write to the table is told before what rules out this one.
        admit(input, &table, Fires::default())?;
        let layout = Arc::new(Layout::new(table)?);
        let changing = Assignments::new(input, &layout, reference, &assignments);
        let effect = match change.action {
            ChangeAction::Update(_) => changing.effect(&layout),
            ChangeAction::Delete(_) => Effect::Delete,
        };
        let triggers_allowed = admit(input, &layout.table, effect.fires(&layout))?;
        let key_update = changing.into_key_update(&layout);
        let predicate = KeyPredicate::new(input, &layout, reference, change.filter.clone());
        let keyed_constant = |assignment: &&Assignment| {
            let place = layout.place_of(&assignment.column.name).filter(|place| layout.is_keyed(*place))?;
            input.statement.is_constant(&assignment.value).then(|| (place, assignment.value.clone()))
        };
        let keyed_constants = assignments.iter().filter_map(keyed_constant).collect();
        Ok(Self { reference, layout, triggers_allowed, effect, assignments, key_update, predicate, keyed_constants })
    }

    /// Whether the predicate names its rows' keys, they keep those, and no foreign key passes their change on.
    fn is_found_by_key(&self) -> bool {
        let layout = &self.layout;
        !layout.is_keyless
            && self.predicate.fixes(&layout.key)
            && !self.effect.moves_keys(layout)
            && self.effect.cascades(layout).is_empty()
    }

    /// Whether the statement needs no lock but its row's, waits for nothing once it has that, and can run twice unseen.
    fn is_brief(&self, statement: &Statement) -> bool {
        const SLOW_OR_SEEN: &[&str] = &["SELECT", "TABLE", "SLEEP", "BENCHMARK", "LAST_INSERT_ID"];
        matches!(&self.effect, Effect::Update(places) if !places.iter().any(|place| self.layout.is_keyed(*place)))
            && !self.triggers_allowed
            && !statement.has_effects(&statement.span())
            && !statement.span().any(|at| statement.is_any(at, SLOW_OR_SEEN))
            && statement.foreign_calls().is_ok_and(|calls| calls.is_empty())
    }
}

/// What the clauses that choose the rows of an `UPDATE` or a `DELETE` allow the proxy to do.
pub struct Scan {
    /// A query may evaluate them beforehand, since nothing that they do outlasts putting the variables back.
    pub may_evaluate: bool,
    /// The statement keeps its meaning under one more condition, that the row is among those which the query found.
    pub may_pin: bool,
    /// They would choose other rows the second time.
    pub is_random: bool,
    /// The statement may skip rows that do not count towards its `LIMIT`, as MariaDB's `DELETE IGNORE` does.
    pub skips_past_limit: bool,
}

impl Scan {
    /// Judges the statement's clauses.
    fn new(input: &Input, change: &Change, targets: &[Target]) -> Self {
        let statement = input.statement;
        let choosing = [&change.with, &change.from.span, &change.filter, &change.order];
        let skips_past_limit = statement.dialect.server.mariadb
            && change.ignore
            && matches!(change.action, ChangeAction::Delete(_))
            && !change.limit.is_empty();
        // A pin takes the place of random conjuncts. In a join, those that read a column also pair the rows.
        let pairs_at_random =
            |part: &Span| statement.is_random(part) && part.clone().any(|at| statement.column_at(at).is_some());
        let joins_at_random = !change.from.is_single()
            && (statement.is_random(&change.with)
                || statement.is_random(&change.from.span)
                || statement.conjuncts(change.filter.clone()).iter().any(pairs_at_random));
        let may_pin = !(choosing.iter().any(|span| statement.keeps_state(span) || input.runs_once(span))
            || joins_at_random
            || (skips_past_limit && statement.is_random(&change.order))
            // A pin cannot tell equal rows apart.
            || targets.iter().any(|target| target.layout.is_keyless));
        Self {
            may_evaluate: !choosing.iter().any(|span| input.runs_once(span)),
            may_pin,
            is_random: choosing.iter().any(|span| statement.is_random(span)),
            skips_past_limit,
        }
    }
}
