//! The lock pre-scan: a side read of the rows that a predicate is about to lock.
//!
//! A local transaction cannot let go of a row in order to wait for its global lock. So where the predicate names no
//! key, the proxy's own connection says which locks to wait for first. Its answer is only a forecast: the rows that the
//! statement then finds are locked as ever.

use super::bound::Bound;
use super::text::Argument;
use crate::plan::builder::Sql;
use crate::plan::layout::Layout;
use crate::plan::queries::Index;
use crate::sql::{Assignment, Charset, Span, TableRef, TokenKind};
use crate::types::quote;

/// The keywords that a pre-scanned predicate may have.
const WORDS: &[&str] = &["AND", "OR", "NOT", "IN", "BETWEEN", "LIKE", "IS", "NULL", "TRUE", "FALSE"];

/// The symbols that a pre-scanned predicate may have.
const SYMBOLS: &[&str] = &["=", "<", ">", "<=", ">=", "<>", "!=", "<=>", "(", ")", ",", "-"];

/// The queries of a lock pre-scan.
pub struct PreScan {
    /// Fails on the client's connection if the client may not read the table. The proxy's account must not test columns
    /// for such a client.
    pub privilege_check: Sql,
    /// The side read for the keys of the rows that now pass the predicate.
    pub query: Sql,
}

impl PreScan {
    /// Makes the pre-scan of a predicate, or returns `None` if that would be unsafe or of no use.
    pub fn new(
        bound: &Bound,
        layout: &Layout,
        reference: &TableRef,
        predicate: Span,
        assignments: &[&Assignment],
    ) -> Option<Self> {
        let (condition, tested) = respell(bound, layout, reference, predicate)?;
        // Rows that are picked only by what such statements change will be other rows by the end of a wait.
        let assigned = |place: &usize| assignments.iter().any(|set| layout.place_of(&set.column.name) == Some(*place));
        if !tested.is_empty() && tested.iter().all(assigned) {
            return None;
        }
        let mut privilege_check = bound.select_rows(layout, Index::Any);
        privilege_check.push("0");
        let mut query = layout.select_keys(Index::Any);
        query.append(&condition).push(&bound.tail(""));
        Some(Self { privilege_check, query })
    }
}

/// Spells a predicate anew, and returns it with the places that it tests. It will run with the proxy's privileges, so
/// this returns `None` unless it only compares columns and constants.
fn respell(bound: &Bound, layout: &Layout, reference: &TableRef, predicate: Span) -> Option<(Sql, Vec<usize>)> {
    let statement = bound.input.statement;
    let string = |text: &str| format!("_utf8mb4 X'{}'", hex::encode(text));
    let mut sql = Sql::new(Charset::UTF8);
    let mut tested = Vec::new();
    let mut at = predicate.start;
    sql.push(if predicate.is_empty() { "1" } else { "" });
    while at < predicate.end {
        let mut next = at + 1;
        let word = match statement.kind(at)? {
            _ if statement.is_any(at, WORDS) || statement.is_any(at, SYMBOLS) => {
                String::from_utf8_lossy(statement.token(at)).into_owned()
            }
            TokenKind::Number => String::from_utf8_lossy(statement.token(at)).into_owned(),
            TokenKind::String => string(&statement.string(at)?),
            TokenKind::Parameter => match bound.text.argument(at)? {
                Argument::Null => "NULL".into(),
                Argument::Number(text) | Argument::Temporal(text) => text.clone(),
                Argument::Text(bytes) => string(&statement.dialect.charset.decode(bytes)?),
                Argument::Binary(bytes) => format!("X'{}'", hex::encode(bytes)),
            },
            _ => {
                let (column, end) = statement.column_at(at)?;
                let place = bound.input.place(layout, reference, &column)?;
                tested.push(place);
                next = end;
                quote(&layout.column(place).name)
            }
        };
        sql.push(&word).push(" ");
        at = next;
    }
    Some((sql, tested))
}
