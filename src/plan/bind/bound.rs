//! A statement together with its parameter values.

use super::text::{Argument, Text};
use crate::plan::builder::Sql;
use crate::plan::input::Input;
use crate::plan::layout::Layout;
use crate::plan::queries::Index;
use crate::plan::row::Key;
use crate::sql::Parsed;

/// What a plan was made from, and the parameter values of one execution.
#[derive(Clone, Copy)]
pub struct Bound<'a> {
    pub input: Input<'a>,
    pub(super) text: Text<'a>,
}

impl<'a> Bound<'a> {
    /// Joins a statement with its parameter values.
    pub fn new(input: &Input<'a>, arguments: &'a [Argument]) -> Self {
        let is_write = !matches!(input.parsed, Parsed::Read { .. });
        let subqueries_lock = is_write && input.variables.may_repeat_reads;
        Self {
            input: *input,
            text: Text { statement: input.statement, arguments, subqueries_lock, keeps_bytes: false },
        }
    }

    /// Returns the end of a read, with this locking clause. Its limit overrides `sql_select_limit`, and stops a read
    /// that is too large early.
    pub fn tail(&self, lock: &str) -> String {
        format!(" LIMIT {} {lock}", self.input.limits.rows + 1)
    }

    /// Starts a query for whole rows on the client's connection, up to its `WHERE`.
    pub fn select_rows(&self, layout: &Layout, index: Index) -> Sql {
        layout.select_rows(self.input.statement.dialect.charset, index)
    }

    /// Returns the locking clause that takes share locks, and leaves out the rows that others have locked.
    pub fn skip_locked(&self) -> &'static str {
        let mariadb = self.input.statement.dialect.server.mariadb;
        if mariadb { "LOCK IN SHARE MODE SKIP LOCKED" } else { "FOR SHARE SKIP LOCKED" }
    }

    /// Makes the queries that read the rows with these keys, under this locking clause.
    pub fn rows_by_key<'k>(&self, layout: &Layout, keys: impl IntoIterator<Item = &'k Key>, lock: &str) -> Vec<Sql> {
        layout.lookups(&self.select_rows(layout, Index::RowKey), &layout.key, keys, &self.tail(lock))
    }
}
