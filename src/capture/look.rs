//! A look, without row locks, at the rows that a predicate is about to lock.
//!
//! A local transaction cannot let go of a row in order to wait for its global lock. So where the predicate names no
//! key, the proxy's own connection says which locks to wait for first. Its answer is only a forecast: the rows that the
//! statement then finds are locked as ever.

use super::context::Step;
use super::layout::Layout;
use super::{Argument, Capture, Io, Row, Sql, Stop};
use crate::sql::{Assignment, Charset, Span, TableRef, TokenKind};
use crate::types::View;
use crate::types::quote;

const WORDS: &[&str] = &["AND", "OR", "NOT", "IN", "BETWEEN", "LIKE", "IS", "NULL", "TRUE", "FALSE"];
const SYMBOLS: &[&str] = &["=", "<", ">", "<=", ">=", "<>", "!=", "<=>", "(", ")", ",", "-"];

impl<I: Io> Capture<'_, I> {
    /// The keys of the rows that now pass the predicate, or none if it is not one to look at.
    pub(super) async fn look(
        &mut self,
        layout: &Layout,
        reference: &TableRef,
        predicate: Span,
        assignments: &[&Assignment],
    ) -> Step<Vec<Row>, I> {
        let Some((condition, tested)) = self.comparisons(layout, reference, predicate) else { return Ok(Vec::new()) };
        // Rows that are picked only by what such statements change will be other rows by the end of a wait.
        let assigned = |place: &usize| assignments.iter().any(|set| layout.place_of(&set.column.name) == Some(*place));
        if !tested.is_empty() && tested.iter().all(assigned) {
            return Ok(Vec::new());
        }
        // The proxy's account must not test columns for a client that may not read them.
        let mut allowed = layout.select(self.charset(), true, false);
        allowed.push("0");
        let mut query = layout.select(Charset::UTF8, false, false);
        query.append(&condition).push(&self.tail(""));
        let rows = match self.io.evaluate(vec![allowed]).await {
            Ok(_) => self.peek(View::Uncommitted, vec![query]).await,
            Err(stop) => Err(stop),
        };
        match rows {
            Err(Stop::Refused(_) | Stop::Retry(_)) => Ok(Vec::new()),
            rows => rows,
        }
    }

    /// The predicate and the places that it tests, if it only compares columns and constants. It will run with the
    /// proxy's privileges, so it is spelled anew and can call nothing.
    fn comparisons(&self, layout: &Layout, reference: &TableRef, predicate: Span) -> Option<(Sql, Vec<usize>)> {
        let statement = self.text.statement;
        let (mut sql, mut tested, mut at) = (Sql::new(Charset::UTF8), Vec::new(), predicate.start);
        let string = |text: &str| format!("_utf8mb4 X'{}'", hex::encode(text));
        sql.push(if predicate.is_empty() { "1" } else { "" });
        while at < predicate.end {
            let mut next = at + 1;
            let word = match statement.kind(at)? {
                _ if statement.is_any(at, WORDS) || statement.is_any(at, SYMBOLS) => {
                    String::from_utf8_lossy(statement.token(at)).into_owned()
                }
                TokenKind::Number => String::from_utf8_lossy(statement.token(at)).into_owned(),
                TokenKind::String => string(&statement.string(at)?),
                TokenKind::Parameter => match self.text.argument(at)? {
                    Argument::Null => "NULL".into(),
                    Argument::Number(text) | Argument::Temporal(text) => text.clone(),
                    Argument::Text(bytes) => string(&self.charset().decode(bytes)?),
                    Argument::Binary(bytes) => format!("X'{}'", hex::encode(bytes)),
                },
                _ => {
                    let (column, end) = statement.column_at(at)?;
                    let place = self.place(layout, reference, &column)?;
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
}
