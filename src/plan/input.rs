//! What a plan is made from, and how the names in a statement are resolved against it.

use std::sync::Arc;

use super::error::Refused;
use super::layout::Layout;
use super::limits::Limits;
use super::policy::TablePolicy;
use crate::schema::Table;
use crate::sql::{ColumnRef, Parsed, Span, Statement, TableRef};
use crate::types::TableName;

/// All that a plan depends on, besides table metadata.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub statement: &'a Statement<'a>,
    pub parsed: &'a Parsed,
    pub variables: &'a SessionVariables,
    pub limits: Limits,
    /// The policy of a statement under an xid. A plain write in `strict` mode has none: its images only name its locks.
    pub policy: Option<&'a TablePolicy>,
    /// An earlier attempt at this statement could not prove its images.
    pub cautious: bool,
    /// The statement calls a stored function that uses user variables, sequences or random values.
    pub calls_stateful_function: bool,
}

/// The session variables that change what a statement means.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionVariables {
    /// The default schema.
    pub schema: Option<String>,
    /// A 0 in an auto-increment column asks for a new value, as it does without `NO_AUTO_VALUE_ON_ZERO`.
    pub zero_generates: bool,
    /// `sql_auto_is_null` is on.
    pub null_finds_last_id: bool,
    /// MariaDB's `SIMULTANEOUS_ASSIGNMENT` is on.
    pub simultaneous_assignment: bool,
    /// The transaction's isolation level may be `REPEATABLE READ` or stricter.
    pub may_repeat_reads: bool,
    /// The transaction's isolation level is sure to be `REPEATABLE READ` or stricter.
    pub locks_gaps: bool,
    /// The time zone is the one that rollbacks run in.
    pub in_utc: bool,
    /// `lower_case_table_names` is not 0.
    pub folds_table_names: bool,
}

/// The metadata of the tables that a statement names, by the names that it gives them.
#[derive(Default)]
pub struct Tables(Vec<(TableName, Arc<Table>)>);

impl Tables {
    /// Adds the metadata that was found for a name.
    pub fn add(&mut self, name: TableName, table: Arc<Table>) {
        self.0.push((name, table));
    }

    /// Returns the metadata for a name.
    fn get(&self, name: &TableName) -> Option<&Arc<Table>> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, table)| table)
    }
}

impl Input<'_> {
    /// Lists the tables whose metadata the plan needs, in the statement's order.
    pub fn table_names(&self) -> Vec<TableName> {
        let references: Vec<&TableRef> = match self.parsed {
            Parsed::Insert(insert) => vec![&insert.table],
            Parsed::Change(change) => change.from.tables.iter().collect(),
            Parsed::Read { locking } => locking.iter().flat_map(|block| &block.from.tables).collect(),
            _ => Vec::new(),
        };
        references.into_iter().filter_map(|reference| self.table_name(reference)).collect()
    }

    /// Returns the full name of a table reference, or `None` if it needs a default schema and there is none.
    pub fn table_name(&self, reference: &TableRef) -> Option<TableName> {
        let schema = reference.schema.as_ref().or(self.variables.schema.as_ref())?;
        Some(TableName { schema: schema.clone(), table: reference.table.clone() })
    }

    /// Whether an expression must be evaluated by the statement alone.
    pub fn runs_once(&self, span: &Span) -> bool {
        self.statement.has_lasting_effects(span)
            || (self.calls_stateful_function && self.statement.calls_foreign_code(span))
    }

    /// Whether a query cannot tell what an expression will be.
    pub(super) fn is_unforeseeable(&self, span: &Span) -> bool {
        self.statement.is_unforeseeable(span) || self.runs_once(span)
    }

    /// Whether the images go into an undo record, and so must be proved complete.
    pub fn needs_proof(&self) -> bool {
        self.policy.is_some()
    }

    /// Returns the metadata of a table reference. Refuses a statement that `sql_auto_is_null` makes unrepeatable.
    pub(super) fn find(&self, tables: &Tables, reference: &TableRef) -> Result<Option<Arc<Table>>, Refused> {
        let table = self.table_name(reference).and_then(|name| tables.get(&name));
        if self.variables.null_finds_last_id && table.is_some_and(|table| self.may_test_id_for_null(table, reference)) {
            let cause = "under sql_auto_is_null, its IS NULL may find other rows each time that it is evaluated";
            return Err(Refused::new(cause, "compare with LAST_INSERT_ID(), or turn sql_auto_is_null off"));
        }
        Ok(table.cloned())
    }

    /// Whether `t` or `schema.t` means this table reference.
    pub(super) fn refers_to(&self, qualifier: &[String], reference: &TableRef) -> bool {
        let same =
            |a: &str, b: &str| a == b || (self.variables.folds_table_names && a.to_lowercase() == b.to_lowercase());
        let schema = reference.schema.as_ref().or(self.variables.schema.as_ref());
        let own_name = reference.alias.as_ref().unwrap_or(&reference.table);
        match qualifier {
            [name] => same(name, own_name),
            [within, name] => same(name, own_name) && schema.is_some_and(|schema| same(schema, within)),
            _ => false,
        }
    }

    /// Returns the place in the image of a column, if it is one of this table reference. An unqualified name that
    /// another table has too is an error in the statement, unless a join made the two equal.
    pub(super) fn place(&self, layout: &Layout, reference: &TableRef, column: &ColumnRef) -> Option<usize> {
        let ours = column.qualifier.is_empty() || self.refers_to(&column.qualifier, reference);
        layout.place_of(&column.name).filter(|_| ours)
    }
}
