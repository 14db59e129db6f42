//! The session's limits on `SELECT`, and how the proxy's own reads get round them.
//!
//! A write is not bound by `max_execution_time`, nor mostly by `max_join_size`, so the reads of its images must not be.

use std::borrow::Cow;

use crate::sql::{Dialect, Statement, Timeouts};

/// Which limits a session has.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadLimits {
    /// MySQL's `max_execution_time`. MariaDB's `max_statement_time` binds writes too, and so is left in force.
    pub time: bool,
    /// `max_join_size`, which is in force while `sql_big_selects` is off.
    pub join_size: bool,
    /// Those of the statement's `SET STATEMENT`. The proxy's reads wait for rows in its place, so they get these too.
    pub timeouts: Timeouts,
}

impl ReadLimits {
    /// Gives one of the proxy's queries with these limits lifted for it alone.
    pub fn lift(self, query: &[u8], dialect: Dialect) -> Cow<'_, [u8]> {
        if !self.time && !self.join_size && self.timeouts == Timeouts::default() {
            return query.into();
        }
        if dialect.server.mariadb {
            let timeouts: String = self.timeouts.assignments().map(|timeout| format!(",{timeout}")).collect();
            return [b"SET STATEMENT sql_big_selects=1", timeouts.as_bytes(), b" FOR ", query].concat().into();
        }
        let (statement, _) = Statement::first(query, dialect);
        // A hint belongs to the outermost `SELECT`, which a `WITH` may come before.
        let mut outermost_first = statement.top(statement.span()).chain(statement.span());
        let Some(select) = outermost_first.find(|&at| statement.is(at, "SELECT")) else { return query.into() };
        let (head, tail) = query.split_at(statement.offsets(&(select..select + 1)).end);
        let time: &[u8] = if self.time { b" SET_VAR(max_execution_time=0)" } else { b"" };
        [head, b" /*+ SET_VAR(sql_big_selects=1)", time, b" */", tail].concat().into()
    }
}
