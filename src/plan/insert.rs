//! Plans an `INSERT` or a `REPLACE`.
//!
//! A new row is found by its auto-increment value or by its row key. A row that the statement may overwrite is found by
//! any unique key. So the plan says which columns' values must be known before the write, to predict those keys.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::admission::admit;
use super::assignments::{Assignments, KeyUpdate};
use super::effect::{Effect, Fires};
use super::error::{Error, Refused};
use super::input::Input;
use super::layout::Layout;
use super::lock_names::Role;
use crate::schema::{Column, Table};
use crate::sql::{Assignment, Charset, Conflict, Dialect, Insert, Server, Source, Span, Statement};

/// The plan of an `INSERT` or a `REPLACE`.
pub struct InsertPlan<'a> {
    pub insert: &'a Insert,
    /// The form of the table's images and the names of its locks.
    pub layout: Arc<Layout>,
    /// The write and its undo may fire the table's triggers.
    pub triggers_allowed: bool,
    /// The table's columns that the statement gives values, in its own order.
    pub columns: Vec<usize>,
    /// Where the keys of the new rows come from.
    pub keys: Keys,
    /// The columns that given keys are predicted from.
    pub key_columns: KeyColumns,
    /// What an upsert or a `REPLACE` does to a row that holds one of its keys.
    pub overwrite: Option<Overwrite>,
    /// The rows of `INSERT … SELECT` may differ the next time, so they are read once and take the query's place.
    pub materializes_query: bool,
    /// If the values allow it, the new rows are read back by key in the write's own statement batch. Otherwise side
    /// reads search for them.
    pub reads_back: bool,
}

/// Where the keys of an insert's rows come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    /// They are predicted from the statement's values.
    Given,
    /// The server generates an auto-increment value for every row.
    Generated,
    /// They are generated if every row's value at this position asks for that, and otherwise count as given.
    GivenOrGenerated(usize),
}

/// The columns whose values must be known to predict some unique keys.
#[derive(Default)]
pub struct KeyColumns {
    /// The columns that take a value from the statement or from their default.
    pub stored: BTreeSet<usize>,
    /// The generated columns, which are computed from those.
    pub generated: BTreeSet<usize>,
    /// Some key has a functional part.
    pub expressions: bool,
}

/// What happens to a row that holds a key of an inserted row.
pub struct Overwrite {
    pub effect: Effect,
    /// The assignments whose new key can be predicted from the old row.
    pub key_update: KeyUpdate,
}

impl<'a> InsertPlan<'a> {
    /// Plans an insert into this table, or refuses it.
    pub(super) fn new(input: &Input, insert: &'a Insert, table: Arc<Table>) -> Result<Self, Error> {
        let statement = input.statement;
        let triggers_allowed = admit(input, &table, Fires::INSERT_AND_DELETE)?;
        let layout = Arc::new(Layout::new(table)?);
        let table = &layout.table;
        let columns = given_columns(table, insert)?;
        let overwrite = Overwrite::of(input, &layout, insert);
        let keys = if overwrite.is_some() { Keys::Given } else { Keys::of(&layout, insert, &columns) };
        let predicted_keys = match keys {
            Keys::Generated => 0,
            _ if overwrite.is_some() => table.unique_keys.len(),
            _ => 1,
        };
        let key_columns = KeyColumns::of(table, predicted_keys, statement.dialect.server);
        let default_varies = |column: &usize| {
            !columns.contains(column) && default_is(&table.columns[*column], statement.dialect.server, VARIES)
        };
        let materializes_query = keys != Keys::Generated
            && matches!(&insert.source, Source::Query(query)
                if input.cautious || statement.is_random(query) || key_columns.stored.iter().any(default_varies));
        // An allowed trigger may set the key.
        let may_fire_trigger = table.triggers.insert || table.triggers.hidden;
        let reads_back = !input.cautious
            && !may_fire_trigger
            && insert.conflict == Conflict::Fail
            && matches!(insert.source, Source::Rows(_));
        Ok(Self {
            insert,
            layout,
            triggers_allowed,
            columns,
            keys,
            key_columns,
            overwrite,
            materializes_query,
            reads_back,
        })
    }

    /// Returns the roles of the global locks that the predicted rows take before the write.
    pub fn lock_roles(&self) -> &'static [Role] {
        match self.insert.conflict {
            // A row that is already there goes on existing, so its children need not wait.
            Conflict::Ignore | Conflict::Update(_) => &[Role::Key, Role::Refers],
            Conflict::Fail | Conflict::Replace => &[Role::Key, Role::Refers, Role::Exists],
        }
    }
}

/// Returns the table's columns that the statement gives values, in its own order.
fn given_columns(table: &Table, insert: &Insert) -> Result<Vec<usize>, Error> {
    let misfit = || Error::Retry(Refused::new("its values do not fit its table's columns", "list the columns"));
    let empty_rows = matches!(&insert.source, Source::Rows(rows) if rows[0].is_empty());
    let columns: Vec<_> = match insert.columns.as_ref().filter(|names| !names.is_empty()) {
        Some(names) => names.iter().map(|name| table.column(name)).collect::<Option<_>>().ok_or_else(misfit)?,
        None if empty_rows => Vec::new(),
        None => (0..table.columns.len()).filter(|&column| !table.columns[column].invisible).collect(),
    };
    match &insert.source {
        Source::Rows(rows) if rows.iter().any(|row| row.len() != columns.len()) => Err(misfit()),
        _ => Ok(columns),
    }
}

impl Keys {
    /// Tells where the keys come from in an insert that overwrites nothing, and gives values to these columns.
    fn of(layout: &Layout, insert: &Insert, columns: &[usize]) -> Self {
        let Some(place) = layout.auto_increment() else { return Self::Given };
        match (columns.iter().position(|&column| column == layout.columns[place]), &insert.source) {
            (None, _) => Self::Generated,
            (Some(position), Source::Rows(_)) => Self::GivenOrGenerated(position),
            (Some(_), Source::Query(_)) => Self::Given,
        }
    }
}

impl KeyColumns {
    /// Finds the columns behind the table's first `keys` unique keys.
    fn of(table: &Table, keys: usize, server: Server) -> Self {
        let mut found = Self::default();
        let mut pending = Vec::new();
        for part in table.unique_keys[..keys].iter().flat_map(|key| &key.parts) {
            pending.extend(part.column);
            pending.extend(part.expression.iter().flat_map(|expression| columns_in(table, expression, server)));
            found.expressions |= part.column.is_none();
        }
        while let Some(column) = pending.pop() {
            let Some(expression) = &table.columns[column].generated else {
                found.stored.insert(column);
                continue;
            };
            if found.generated.insert(column) {
                pending.extend(columns_in(table, expression, server));
            }
        }
        found
    }
}

impl Overwrite {
    /// Tells what the statement does to a row that holds one of its keys, or returns `None` if it leaves that alone.
    fn of(input: &Input, layout: &Layout, insert: &Insert) -> Option<Self> {
        let statement = input.statement;
        let assignments: Vec<_> = match &insert.conflict {
            Conflict::Fail | Conflict::Ignore => return None,
            Conflict::Replace => return Some(Self { effect: Effect::Delete, key_update: KeyUpdate::default() }),
            Conflict::Update(assignments) => assignments.iter().collect(),
        };
        // A key that is taken from the inserted row is predicted already. Any other is predicted from the old row.
        let reads_inserted_row = |at| {
            (statement.is_any(at, &["VALUES", "VALUE"]) && statement.is(at + 1, "("))
                || statement.column_at(at).is_some_and(|(column, _)| {
                    input.place(layout, &insert.table, &column).is_none()
                        && (!column.qualifier.is_empty() || insert.row_alias.contains(&column.name))
                })
        };
        let from_old_row = |assignment: &&Assignment| {
            !assignment.value.clone().any(reads_inserted_row) && !statement.is_unrepeatable(&assignment.value)
        };
        let predictable: Vec<_> = assignments.iter().copied().filter(from_old_row).collect();
        Some(Self {
            effect: Assignments::new(input, layout, &insert.table, &assignments).effect(layout),
            key_update: Assignments::new(input, layout, &insert.table, &predictable).into_key_update(layout),
        })
    }
}

/// A test of an expression.
pub type ExpressionTest = fn(&Statement, &Span) -> bool;

/// Tests whether an expression may give another value when it is evaluated again.
pub const VARIES: ExpressionTest = |statement, span| statement.is_unrepeatable(span);

/// Whether the column has a default that passes the test.
pub fn default_is(column: &Column, server: Server, test: ExpressionTest) -> bool {
    column.default.as_ref().is_some_and(|default| {
        let default = scan(default, server);
        test(&default, &default.span())
    })
}

/// Returns the columns that the expression of a generated column or of a functional key part reads.
fn columns_in(table: &Table, expression: &str, server: Server) -> BTreeSet<usize> {
    let expression = scan(expression, server);
    expression.span().filter_map(|at| table.column(&expression.column_at(at)?.0.name)).collect()
}

/// Cuts an expression from table metadata into tokens.
fn scan(expression: &str, server: Server) -> Statement<'_> {
    Statement::first(expression.as_bytes(), Dialect::new(server, "", Charset::UTF8)).0
}
