//! What the client's last statement left for `ROW_COUNT()`, `FOUND_ROWS()` and `SHOW WARNINGS`.
//!
//! The proxy's own statements overwrite these in the database. Until the client's next statements would have
//! overwritten them too, they are kept here and put into the statements that ask for them.

use super::batch::SMALL_RESULT_BYTES;
use super::batch::text_of;
use super::client::Client;
use super::error::Result;
use super::request::{Request, Via};
use super::verb::{Verb, mentions};
use crate::plan::Row;
use crate::proxy::connection::{Connection, Outcome, Reply};
use crate::sql::{Diagnostics, Lexer, Statement, TokenKind};
use crate::wire::{Cell, Column, ErrPacket, ResultSet};

/// The proxy's copy of the session's diagnostics area. A field is `None` while the database's own is right.
#[derive(Default)]
pub struct DiagnosticsArea {
    row_count: Option<i64>,
    found_rows: Option<i64>,
    warnings: Option<Warnings>,
    /// MariaDB keeps warnings through statements that use no table.
    sticky_warnings: bool,
    /// The last `SELECT` had `SQL_CALC_FOUND_ROWS`.
    counted_rows: bool,
}

struct Warnings {
    /// May be more than the list holds.
    count: usize,
    /// Level, code and message.
    list: Vec<Row>,
}

impl Warnings {
    fn errors(&self) -> impl Iterator<Item = &Row> {
        self.list.iter().filter(|row| row.first().is_some_and(|level| text_of(level) == "Error"))
    }
}

impl DiagnosticsArea {
    /// Whether the text may read a value that is kept here. It is a quick test with no false negatives.
    pub fn may_be_read_by(&self, sql: &[u8]) -> bool {
        (self.row_count.is_some() && mentions(sql, b"w_count"))
            || (self.found_rows.is_some() && mentions(sql, b"found_rows"))
            || (self.warnings.is_some() && (mentions(sql, b"warning") || mentions(sql, b"error")))
    }

    /// Whether the statement reads a count that is about to be overwritten.
    pub fn is_needed_by(&self, statement: &Statement) -> bool {
        let calls = |name| statement.span().any(|at| statement.are(at, &[name, "(", ")"]));
        (self.row_count.is_none() && calls("ROW_COUNT")) || (self.found_rows.is_none() && calls("FOUND_ROWS"))
    }

    /// Whether the client has asked the server to count rows, and so may yet read `FOUND_ROWS()`.
    pub fn has_counted_rows(&self) -> bool {
        self.counted_rows
    }

    /// Whether `FOUND_ROWS()` is saved, so that the proxy's queries may overwrite it.
    pub fn has_found_rows(&self) -> bool {
        self.found_rows.is_some()
    }

    /// Keeps counts that were read before the proxy's first statement.
    pub fn save_counts(&mut self, row_count: Option<i64>, found_rows: Option<i64>) {
        self.row_count = self.row_count.or(row_count);
        self.found_rows = self.found_rows.or(found_rows);
    }

    /// Follows a statement whose reply the proxy gave.
    pub fn note_reply(&mut self, reply: &Reply, list: Vec<Row>, mariadb: bool) {
        let (row_count, count) = match reply {
            Reply::Ok(ok) => (i64::try_from(ok.affected_rows).unwrap_or(-1), ok.warnings.into()),
            Reply::Rows(set) => (-1, set.warnings.into()),
            _ => (-1, list.len()),
        };
        self.row_count = Some(row_count);
        self.warnings = Some(Warnings { count, list });
        self.sticky_warnings = mariadb;
    }

    /// Follows a function that the proxy answered with one row.
    pub fn note_one_row(&mut self, reply: &Reply, mariadb: bool) {
        self.note_reply(reply, Vec::new(), mariadb);
        self.found_rows = Some(1);
    }

    /// Follows a statement that the proxy has failed with `error`.
    pub fn note_error(&mut self, error: &ErrPacket, mariadb: bool) {
        let row = vec![Some("Error".into()), Some(error.code.to_string().into()), Some(error.message.clone())];
        self.note_reply(&Reply::Err(error.clone()), vec![row], mariadb);
    }

    /// Follows a statement whose reply the database gave.
    pub fn note_relayed(&mut self, sql: &[u8], verb: Verb, outcome: Outcome) {
        self.row_count = None;
        if matches!(verb, Verb::Select | Verb::With) && !outcome.failed {
            self.found_rows = None;
            self.counted_rows = mentions(sql, b"_calc_found_rows");
        }
        if self.warnings.is_some() {
            let quiet = !outcome.failed && outcome.warnings == 0 && !verb.may_write() && !mentions(sql, b"from");
            if !(self.sticky_warnings && quiet) {
                self.warnings = None;
            }
        }
    }

    fn value(&self, statement: &Statement, at: usize) -> Option<(String, usize)> {
        // The branch that is not taken gives the result its type.
        let function = |name, value: Option<i64>| {
            let called = statement.are(at, &[name, "(", ")"]) && !statement.follows(at, ".");
            value.filter(|_| called).map(|value| (format!("IF(1,{value},{name}())"), at + 3))
        };
        let variable = || {
            let name = statement.token(at).to_ascii_lowercase();
            let warnings = self.warnings.as_ref().filter(|_| statement.kind(at) == Some(TokenKind::Variable))?;
            let count = match name.strip_prefix(b"@@session.").or(name.strip_prefix(b"@@"))? {
                b"warning_count" => warnings.count,
                b"error_count" => warnings.errors().count(),
                _ => return None,
            };
            Some((format!("IF(1,CAST({count} AS UNSIGNED),@@warning_count)"), at + 1))
        };
        function("ROW_COUNT", self.row_count).or_else(|| function("FOUND_ROWS", self.found_rows)).or_else(variable)
    }

    /// Returns the statement with kept values in place of the calls that would read them, if it has any.
    pub fn substitute(&self, statement: &Statement) -> Option<Vec<u8>> {
        // A stored program reads them when it runs, not when it is defined.
        let runs_now = ["SELECT", "SET", "DO", "INSERT", "REPLACE", "UPDATE", "DELETE", "WITH", "CALL", "("];
        if !self.may_be_read_by(statement.text) || !statement.is_any(0, &runs_now) {
            return None;
        }
        let mut edits: Vec<_> = statement
            .span()
            .filter_map(|at| {
                self.value(statement, at).map(|(value, end)| (statement.offsets(&(at..end)), value.into_bytes()))
            })
            .collect();
        // A column without an alias is named by its text.
        for item in statement.unnamed_columns() {
            let text = statement.offsets(&item);
            if edits.iter().any(|(edited, _)| text.contains(&edited.start))
                && !statement.text[text.clone()].contains(&b'`')
            {
                edits.push((text.end..text.end, [b" AS `", &statement.text[text], b"`"].concat()));
            }
        }
        edits.sort_by_key(|(edited, _)| edited.start);
        let mut sql = Vec::new();
        let mut copied = 0;
        for (edited, text) in &edits {
            sql.extend_from_slice(&statement.text[copied..edited.start]);
            sql.extend_from_slice(text);
            copied = edited.end;
        }
        sql.extend_from_slice(&statement.text[copied..]);
        (!edits.is_empty()).then_some(sql)
    }

    /// Puts the kept warnings into the database's own reply to `SHOW WARNINGS` or its kin.
    fn answer(&mut self, connection: &Connection, asked: &Diagnostics, real: ResultSet, binary: bool) -> ResultSet {
        let Some(warnings) = &self.warnings else { return real };
        let mut list: Vec<_> =
            if asked.errors_only { warnings.errors().collect() } else { warnings.list.iter().collect() };
        let count = if asked.errors_only { list.len() } else { warnings.count };
        list = list.into_iter().skip(asked.skip).take(asked.take).collect();
        let rows = if asked.count_only {
            connection.result_set(&[Column::Integer(b"")], &[&[Cell::Integer(count as i64)]]).rows
        } else {
            list.into_iter().map(|row| warning_row(row, binary)).collect()
        };
        self.row_count = Some(-1);
        ResultSet { rows, ..real }
    }
}

/// Whether a write may read a count that the proxy's own statements overwrite. It may be only a head.
pub fn may_read_a_count(statement: &Statement) -> bool {
    if !mentions(statement.text, b"_count") && !mentions(statement.text, b"found_rows") {
        return false;
    }
    let counts = ["ROW_COUNT", "FOUND_ROWS"];
    Lexer::new(statement.text, statement.dialect).any(|token| {
        let text = &statement.text[token.start..token.end];
        match token.kind {
            TokenKind::Word => counts.iter().any(|count| text.eq_ignore_ascii_case(count.as_bytes())),
            TokenKind::Variable => mentions(text, b"_count"),
            _ => false,
        }
    })
}

/// Answers `SHOW WARNINGS` or its kin, with the kept warnings if there are any. Returns whether it succeeded.
pub async fn show_warnings(client: &mut Client<'_>, request: Request<'_>, asked: &Diagnostics) -> Result<bool> {
    if client.server.diagnostics.warnings.is_none() {
        return Ok(!request.relay(client.connection, None).await?.failed);
    }
    let binary = !matches!(request.via, Via::Query(_));
    let reply = match request.run(client.connection, None, SMALL_RESULT_BYTES).await? {
        Reply::Rows(real) => Reply::Rows(client.server.diagnostics.answer(client.connection, asked, real, binary)),
        other => other,
    };
    request.answer(client.connection, reply).await
}

/// Encodes a row of `SHOW WARNINGS`. In the binary protocol the code is a four-byte integer.
fn warning_row(row: &Row, binary: bool) -> bytes::Bytes {
    let text = |place: usize| Cell::Text(row.get(place).and_then(Option::as_deref).unwrap_or_default());
    let encode = |cells: &[Cell]| ResultSet::build(&[], &[cells], false, Default::default()).rows.concat();
    if !binary {
        return encode(&[text(0), text(1), text(2)]).into();
    }
    let code: u32 = row.get(1).and_then(|code| text_of(code).parse().ok()).unwrap_or_default();
    [&[0, 0][..], &encode(&[text(0)]), &code.to_le_bytes(), &encode(&[text(2)])].concat().into()
}
