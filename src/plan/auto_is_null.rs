//! Under `sql_auto_is_null`, `id IS NULL` finds the row that was inserted last, and only the first time it is evaluated.
//! An image read would use that match up.

use super::Input;
use crate::schema::Table;
use crate::sql::{Statement, TableRef};

impl Input<'_> {
    /// Whether the statement may apply `IS NULL` to an auto-increment column, of this table or of a subquery's.
    pub(super) fn may_test_id_for_null(&self, table: &Table, reference: &TableRef) -> bool {
        let statement = self.statement;
        let in_query = within_queries(statement);
        let has_query = in_query.contains(&true);
        let is_other_column = |at: usize| {
            let Some(name) = statement.is_name(at).then(|| statement.name(at).ok()).flatten() else { return false };
            let is_id = table.column(&name).map(|place| table.columns[place].auto_increment);
            if !has_query {
                return is_id != Some(true) && !name.eq_ignore_ascii_case("_rowid");
            }
            // Any column but this table's own may stand for one of a subquery's table.
            let is_own = |qualifier: usize| {
                statement.name(qualifier).is_ok_and(|name| self.refers_to(&[name.into_owned()], reference))
            };
            is_id == Some(false)
                && !in_query[at]
                && (!statement.follows(at, ".") || at.checked_sub(2).is_some_and(is_own))
        };
        statement.span().any(|at| {
            let is_operator = statement.are(at + 1, &["IS", "NULL"]) && !is_other_column(at);
            let is_call =
                statement.are(at, &["ISNULL", "("]) && !(statement.is(at + 3, ")") && is_other_column(at + 2));
            is_operator || is_call
        })
    }
}

/// Says of each token whether it lies in a nested `SELECT`, which reaches to its closing parenthesis or to the end.
fn within_queries(statement: &Statement) -> Vec<bool> {
    let mut query_end = 0;
    let is_within = |at: usize| {
        if at > 0 && at >= query_end && statement.is(at, "SELECT") {
            query_end = if statement.follows(at, "(") { statement.after(at - 1) } else { usize::MAX };
        }
        at < query_end
    };
    statement.span().map(is_within).collect()
}
