//! SQL for the client's connection, spliced from the client's bytes and ours.

use std::borrow::Cow;
use std::collections::BTreeMap;

use bytes::Bytes;

use super::Refused;
use crate::schema::{Cell, Kind};
use crate::sql::{Charset, ColumnRef, Span, Statement, TokenKind};

/// A prepared statement's parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Argument {
    Null,
    /// An SQL number.
    Number(String),
    /// A date or a time, as SQL.
    Temporal(String),
    /// In the client's character set.
    Text(Bytes),
    Binary(Bytes),
}

#[derive(Clone, Debug)]
pub struct Sql {
    bytes: Vec<u8>,
    charset: Charset,
    /// Which of the client's parameters each `?` stands for.
    pub parameters: Vec<usize>,
    fault: Option<Refused>,
}

impl Sql {
    pub fn new(charset: Charset) -> Self {
        Self { bytes: Vec::new(), charset, parameters: Vec::new(), fault: None }
    }

    /// A new one for the same connection.
    pub fn emptied(&self) -> Self {
        Self::new(self.charset)
    }

    pub fn push(&mut self, text: &str) -> &mut Self {
        match self.charset.encode(text) {
            Some(bytes) => self.bytes.extend_from_slice(&bytes),
            None => {
                let cause = "the connection's character set cannot spell a name or a value in one of its tables";
                self.fault = Some(Refused::new(cause, "connect with utf8mb4"));
            }
        }
        self
    }

    pub fn push_bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    pub fn append(&mut self, other: &Self) -> &mut Self {
        self.parameters.extend(&other.parameters);
        self.fault = self.fault.take().or_else(|| other.fault.clone());
        self.push_bytes(&other.bytes)
    }

    pub fn literal(&mut self, kind: &Kind, cell: &Cell) -> &mut Self {
        let mut text = String::new();
        if let Err(cause) = kind.literal(cell, &mut text) {
            self.fault = Some(Refused::new(cause, Refused::RUN_OUTSIDE));
        }
        self.push(&text)
    }

    /// Appends each item, with `separator` between them.
    pub fn join<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        separator: &str,
        mut each: impl FnMut(&mut Self, T),
    ) -> &mut Self {
        for (place, item) in items.into_iter().enumerate() {
            self.push(if place > 0 { separator } else { "" });
            each(self, item);
        }
        self
    }

    /// Appends `template` with `inner` in place of each `\0`, which no name can hold.
    pub fn wrap(&mut self, template: &str, inner: &Self) -> &mut Self {
        let mut pieces = template.split('\0');
        self.push(pieces.next().unwrap_or_default());
        for piece in pieces {
            self.append(inner).push(piece);
        }
        self
    }

    pub fn finish(&self) -> Result<&[u8], Refused> {
        self.fault.clone().map_or(Ok(&self.bytes), Err)
    }
}

/// Gives the SQL that stands in for a column, or `None` to leave it.
pub type Substitute<'a> = &'a dyn Fn(&ColumnRef) -> Option<Sql>;

/// Operands that our reads cast, by their first token: where each ends, and the type.
pub type Casts = BTreeMap<usize, (usize, &'static str)>;

/// The client's statement as a source of fragments.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    pub statement: &'a Statement<'a>,
    pub arguments: &'a [Argument],
    /// A write's subqueries read current rows under share locks, so the same subqueries in our reads must too.
    pub subqueries_lock: bool,
    pub casts: Option<&'a Casts>,
}

impl Text<'_> {
    pub fn sql(&self) -> Sql {
        Sql::new(self.statement.dialect.charset)
    }

    fn token(&self, at: usize, sql: &mut Sql) {
        sql.push(if self.statement.is_spaced(at) { " " } else { "" }).push_bytes(self.statement.token(at));
    }

    /// A fragment for a rewritten statement: its parameters stay parameters.
    pub fn copy(&self, span: Span) -> Sql {
        let mut sql = self.sql();
        for at in span {
            for hint in self.statement.hints_before(at) {
                sql.push(" ").push_bytes(hint);
            }
            self.token(at, &mut sql);
            sql.parameters.extend(self.statement.parameter(at));
        }
        sql.push(" ");
        sql
    }

    /// The statement up to a token, with the client's own spaces and comments.
    pub fn head(&self, end: usize) -> Sql {
        let span = 0..end;
        let mut sql = self.sql();
        sql.push_bytes(&self.statement.text[..self.statement.offsets(&span).end]);
        sql.parameters.extend(span.filter_map(|at| self.statement.parameter(at)));
        sql
    }

    /// A fragment for one of our reads: its parameters become literals.
    pub fn fragment(&self, span: Span) -> Sql {
        self.substituted(span, &|_| None)
    }

    pub fn substituted(&self, span: Span, substitute: Substitute) -> Sql {
        let mut sql = self.sql();
        self.render(span, substitute, &mut sql);
        sql.push(" ");
        sql
    }

    /// A query with a `LIMIT`, which keeps its order and has it evaluated once when it is a derived table.
    pub fn limited_query(&self, query: Span, rows: usize) -> Sql {
        let mut sql = self.fragment(query.clone());
        if !self.statement.top(query).any(|at| self.statement.is_any(at, &["LIMIT", "FETCH"])) {
            let text = sql.bytes.trim_ascii_end();
            let locks = [&b"LOCK IN SHARE MODE"[..], b"FOR UPDATE", b"FOR SHARE"];
            let ends_with = |lock: &&[u8]| text[text.len().saturating_sub(lock.len())..].eq_ignore_ascii_case(lock);
            let at = text.len() - locks.into_iter().find(ends_with).map_or(0, <[u8]>::len);
            sql.bytes.splice(at..at, format!(" LIMIT {rows} ").into_bytes());
        }
        sql
    }

    fn render(&self, span: Span, substitute: Substitute, sql: &mut Sql) {
        let (statement, mut at) = (self.statement, span.start);
        while at < span.end {
            if statement.is(at, "SELECT") {
                let block = statement.block(at, span.end);
                at = block.end;
                self.render_block(block, sql);
            } else if let Some((value, end)) = statement.column_at(at).and_then(|(c, end)| Some((substitute(&c)?, end)))
            {
                sql.wrap(" (\0)", &value);
                at = end;
            } else if let Some(&(end, target)) = self.casts.and_then(|casts| casts.get(&at)) {
                sql.push(" CAST(");
                (at..end).for_each(|at| self.render_token(at, sql));
                sql.push(" AS ").push(target).push(") ");
                at = end;
            } else {
                self.render_token(at, sql);
                at += 1;
            }
        }
    }

    /// A locking clause covers only its own query block, and an operand of `UNION` can have one only in parentheses.
    fn render_block(&self, block: Span, sql: &mut Sql) {
        let statement = self.statement;
        let reads_tables = statement.top(block.clone()).any(|at| statement.is(at, "FROM"));
        let locks = self.subqueries_lock && reads_tables && statement.lock_clause(&block) == block.end;
        let last_operand = (block.start.saturating_sub(2)..block.start).any(|at| statement.is_set_operator(at))
            && !statement.follows(block.start, "(");
        let enclosed = locks && (last_operand || statement.is_set_operator(block.end));
        // After the last operand, these belong to the whole union.
        let orders = |&at: &usize| enclosed && statement.is_any(at, &["ORDER", "LIMIT"]);
        let own_end = statement.top(block.clone()).find(orders).unwrap_or(block.end);
        sql.push(if enclosed { " (SELECT " } else { " SELECT " });
        let modifiers = statement.modifiers(block.start);
        for at in modifiers.clone().filter(|&at| !statement.is_outer_hint(at)) {
            self.token(at, sql);
        }
        self.render(modifiers.end..own_end, &|_| None, sql);
        sql.push(if locks { " LOCK IN SHARE MODE" } else { "" }).push(if enclosed { ") " } else { " " });
        self.render(own_end..block.end, &|_| None, sql);
    }

    fn render_token(&self, at: usize, sql: &mut Sql) {
        let Some(argument) = self.argument(at) else { return self.token(at, sql) };
        let counts_rows = self.statement.follows(at, "LIMIT") || self.statement.follows(at, "OFFSET");
        sql.push(" ");
        match argument {
            Argument::Null => sql.push("NULL"),
            Argument::Number(text) | Argument::Temporal(text) => sql.push(text),
            Argument::Text(digits) if counts_rows && digits.iter().all(u8::is_ascii_digit) => sql.push_bytes(digits),
            Argument::Text(bytes) => self.quote(bytes, sql),
            Argument::Binary(bytes) => sql.push("_binary X'").push(&hex::encode(bytes)).push("'"),
        };
        sql.push(" ");
    }

    /// Unlike a hex literal, a quoted one has the connection's collation, as the parameter had.
    fn quote<'s>(&self, mut bytes: &[u8], sql: &'s mut Sql) -> &'s mut Sql {
        let dialect = self.statement.dialect;
        sql.push("'");
        while let [first, ..] = *bytes {
            let (character, rest) = bytes.split_at(if dialect.charset.starts_with_pair(bytes) { 2 } else { 1 });
            if first == b'\'' || (first == b'\\' && dialect.backslash_escapes) {
                sql.push_bytes(character);
            }
            sql.push_bytes(character);
            bytes = rest;
        }
        sql.push("'")
    }

    pub fn argument(&self, at: usize) -> Option<&Argument> {
        self.arguments.get(self.statement.parameter(at)?)
    }

    /// The span's value if it is plainly a whole number, quoted or not.
    pub fn integer(&self, span: &Span) -> Option<i128> {
        let statement = self.statement;
        let negative = statement.is(span.start, "-");
        let at = span.start + usize::from(negative);
        let digits: Cow<[u8]> = match (statement.kind(at).filter(|_| at + 1 == span.end)?, self.argument(at)) {
            (TokenKind::Number, _) => statement.token(at).into(),
            (TokenKind::String, _) => statement.string(at)?.into_bytes().into(),
            (_, Some(Argument::Number(text))) => text.as_bytes().into(),
            (_, Some(Argument::Text(bytes))) => bytes[..].into(),
            _ => return None,
        };
        let number: i128 = std::str::from_utf8(&digits).ok()?.parse().ok()?;
        if negative { number.checked_neg() } else { Some(number) }
    }

    pub fn is_null(&self, span: &Span) -> bool {
        span.len() == 1 && (self.statement.is(span.start, "NULL") || self.argument(span.start) == Some(&Argument::Null))
    }

    /// Whether a constant is a number, as a string of digits is not.
    pub fn is_number(&self, span: &Span) -> bool {
        let last = span.end - 1;
        self.statement.kind(last) == Some(TokenKind::Number)
            || self.statement.is_any(last, &["TRUE", "FALSE"])
            || matches!(self.argument(last), Some(Argument::Number(_)))
    }

    /// Whether comparing a column of this kind with the constant finds at most one value, through its index.
    /// A string column that is compared with a number does neither.
    pub fn names_one(&self, kind: &Kind, span: &Span) -> bool {
        match kind {
            Kind::Integer { .. } => self.integer(span).is_some(),
            Kind::Text { .. } | Kind::Bytes { .. } | Kind::Address(_) => !self.is_number(span),
            Kind::Float { .. } | Kind::Json => false,
            _ => true,
        }
    }
}
