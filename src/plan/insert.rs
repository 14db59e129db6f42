//! Plans an `INSERT` or a `REPLACE`.
//!
//! A new row is sought by its auto-increment value or by its row key. A row that the statement may overwrite is sought
//! by every unique key. So the plan says which columns' values to predict before the write.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::admission::admit;
use super::assignments::Assignments;
use super::effect::{Effect, Fires};
use super::error::{Error, Refused};
use super::input::Input;
use super::layout::Layout;
use super::lock_names::Role;
use crate::schema::{Column, Kind, Table};
use crate::sql::{Charset, Conflict, Dialect, Insert, Server, Source, Statement};

/// The plan of an `INSERT` or a `REPLACE`.
pub struct InsertPlan<'a> {
    pub insert: &'a Insert,
    /// The form of the table's images and the names of its locks.
    pub layout: Arc<Layout>,
    /// The write and its undo may fire the table's triggers.
    pub triggers_allowed: bool,
    /// The table's columns that the statement gives values, in its own order.
    pub columns: Vec<usize>,
    /// The columns that keys are predicted from.
    pub key_columns: KeyColumns,
    /// What an upsert or a `REPLACE` does to a row that holds one of its keys.
    pub overwrite: Option<Effect>,
    /// The column whose assignment to itself can carry an upsert's witness.
    pub carrier: Option<usize>,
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

impl<'a> InsertPlan<'a> {
    /// Plans an insert into this table, or refuses it.
    pub(super) fn new(input: &Input, insert: &'a Insert, table: Arc<Table>) -> Result<Self, Error> {
        let triggers_allowed = admit(input, &table, Fires::INSERT_AND_DELETE)?;
        let layout = Arc::new(Layout::new(table)?);
        let table = &layout.table;
        let columns = given_columns(input.statement, table, insert)?;
        let overwrite = match &insert.conflict {
            _ if table.unique_keys.is_empty() => None,
            Conflict::Fail | Conflict::Ignore => None,
            Conflict::Replace => Some(Effect::Delete),
            Conflict::Update(assignments) => {
                let assignments: Vec<_> = assignments.iter().collect();
                Some(Assignments::new(input, &layout, &insert.table, &assignments).effect(&layout))
            }
        };
        let predicted_keys =
            if overwrite.is_some() { table.unique_keys.len() } else { usize::from(!layout.is_keyless) };
        let key_columns = KeyColumns::of(table, predicted_keys, input.statement.dialect.server);
        let carrier = carrier(input, &layout, insert, &columns);
        Ok(Self { insert, layout, triggers_allowed, columns, key_columns, overwrite, carrier })
    }

    /// Returns the roles of the global locks that the predicted rows take before the write.
    pub fn lock_roles(&self) -> &'static [Role] {
        match self.insert.conflict {
            // A row that is already there goes on existing, so its children need not wait.
            Conflict::Ignore | Conflict::Update(_) => &[Role::Key, Role::Refers],
            Conflict::Fail | Conflict::Replace => &[Role::Key, Role::Refers, Role::Exists],
        }
    }

    /// Whether it is a `REPLACE`.
    pub fn replaces(&self) -> bool {
        self.insert.conflict == Conflict::Replace
    }

    /// Whether an allowed trigger may give the new rows other values than the statement does.
    pub fn may_fire_trigger(&self) -> bool {
        self.layout.table.triggers.insert || self.layout.table.triggers.hidden
    }
}

/// Returns the table's columns that the statement gives values, in its own order.
fn given_columns(statement: &Statement, table: &Table, insert: &Insert) -> Result<Vec<usize>, Error> {
    let misfit = || Error::Retry(Refused::new("its values do not fit its table's columns", "list the columns"));
    let widths: BTreeSet<_> = match &insert.source {
        Source::Rows(rows) => rows.iter(statement).map(|row| row.len()).collect(),
        Source::Query(_) => BTreeSet::new(),
    };
    let columns: Vec<_> = match insert.columns.as_ref().filter(|names| !names.is_empty()) {
        Some(names) => names.iter().map(|name| table.column(name)).collect::<Option<_>>().ok_or_else(misfit)?,
        None if widths.contains(&0) => Vec::new(),
        None => (0..table.columns.len()).filter(|&column| !table.columns[column].invisible).collect(),
    };
    if widths.iter().all(|&width| width == columns.len()) { Ok(columns) } else { Err(misfit()) }
}

/// Chooses a column that an upsert can assign to itself through `IF()` with no effect. It must be one that the
/// statement writes anyway: MariaDB would not miss the default of another, and the client may have no privilege on it.
fn carrier(input: &Input, layout: &Layout, insert: &Insert, given: &[usize]) -> Option<usize> {
    let Conflict::Update(assignments) = &insert.conflict else { return None };
    let table = &layout.table;
    let is_ambiguous = matches!(insert.source, Source::Query(_))
        && (input.statement.queried_tables().iter())
            .any(|other| other.alias.as_ref().unwrap_or(&other.table).eq_ignore_ascii_case(&insert.table.table));
    if input.cautious || input.variables.simultaneous_assignment || layout.is_keyless || is_ambiguous {
        return None;
    }
    let is_inert = |&column: &usize| {
        let Column { kind, auto_increment, generated, .. } = &table.columns[column];
        // Assigning a `TEXT` or a `BLOB` spoils its `VALUES()`. Only a string that is indexed whole is sure to be neither.
        let mut indexed = table.unique_keys.iter().filter(|key| key.index.is_some()).flat_map(|key| &key.parts);
        let keeps_its_value = match kind {
            Kind::Integer { .. } | Kind::Decimal { .. } | Kind::Float { double: true, scale: None } => true,
            Kind::Text { .. } | Kind::Bytes { .. } => {
                indexed.any(|part| part.column == Some(column) && part.prefix.is_none())
            }
            _ => false,
        };
        keeps_its_value && !auto_increment && generated.is_none()
    };
    let assigned = assignments.iter().filter_map(|assignment| table.column(&assignment.column.name));
    // Assigning `NULL` clears bytes that the server compares, and so would make an unchanged row a changed one.
    assigned.chain(given.iter().copied().filter(|&column| !table.columns[column].nullable)).find(is_inert)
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

/// Returns the columns that the expression of a generated column or of a functional key part reads.
fn columns_in(table: &Table, expression: &str, server: Server) -> BTreeSet<usize> {
    let expression = scan(expression, server);
    expression.span().filter_map(|at| table.column(&expression.column_at(at)?.0.name)).collect()
}

/// Cuts an expression from table metadata into tokens.
pub(super) fn scan(expression: &str, server: Server) -> Statement<'_> {
    Statement::first(expression.as_bytes(), Dialect::new(server, "", Charset::UTF8)).0
}
