//! The client's statement and its parameter values, as a source of SQL fragments and of constants.

use std::borrow::Cow;
use std::collections::BTreeMap;

use bytes::Bytes;

use crate::plan::builder::Sql;
use crate::schema::{Column, Kind};
use crate::sql::{ColumnRef, From, Span, Statement, TableRef, TokenKind};

/// The locking clause for share locks that both servers know.
const SHARE_MODE: &str = "LOCK IN SHARE MODE";

/// The value of a prepared statement's parameter.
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

/// What a statement gives a column.
#[derive(Clone, Debug)]
pub enum Value {
    /// The client's expression.
    Span(Span),
    /// An expression or a literal that the proxy made.
    Sql(Sql),
}

/// Some values of a row, by their place in the image.
pub type PartialRow = BTreeMap<usize, Value>;

/// Gives the SQL that stands in for a column, or `None` to leave it.
pub type Substitute<'a> = &'a dyn Fn(&ColumnRef) -> Option<Sql>;

/// The client's statement with its parameter values.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    pub statement: &'a Statement<'a>,
    pub arguments: &'a [Argument],
    /// Whether subqueries get a locking clause. A write's subqueries read current rows under share locks, so the same
    /// subqueries in the proxy's reads must too.
    pub subqueries_lock: bool,
    /// Whether a string that is not valid text, which is how some drivers send bytes, becomes a binary one. A derived
    /// table would spoil it otherwise.
    pub keeps_bytes: bool,
}

impl Text<'_> {
    /// Starts empty SQL for the client's connection.
    pub fn sql(&self) -> Sql {
        Sql::new(self.statement.dialect.charset)
    }

    /// Appends a token as the client wrote it.
    fn token(&self, at: usize, sql: &mut Sql) {
        sql.push(if self.statement.is_spaced(at) { " " } else { "" }).push_bytes(self.statement.token(at));
    }

    /// Copies a span for a rewritten statement. Its parameters stay parameters.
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

    /// Copies the statement up to a token, with the client's own spaces and comments.
    pub fn head(&self, end: usize) -> Sql {
        let span = 0..end;
        let mut sql = self.sql();
        sql.push_bytes(&self.statement.text[..self.statement.offsets(&span).end]);
        sql.parameters.extend(span.filter_map(|at| self.statement.parameter(at)));
        sql
    }

    /// Copies a span for one of the proxy's reads. Its parameters become literals.
    pub fn fragment(&self, span: Span) -> Sql {
        self.substituted(span, &|_| None)
    }

    /// Returns a value as a fragment.
    pub fn value(&self, value: &Value) -> Sql {
        match value {
            Value::Span(span) => self.fragment(span.clone()),
            Value::Sql(sql) => sql.clone(),
        }
    }

    /// Returns `alias.` for a table reference, as the client spelled it.
    pub fn qualifier(&self, reference: &TableRef) -> Sql {
        let mut sql = self.sql();
        for at in reference.qualifier.clone() {
            sql.push_bytes(self.statement.token(at));
        }
        sql.push(".");
        sql
    }

    /// Makes a fragment in which `substitute` replaces columns, except in subqueries.
    pub fn substituted(&self, span: Span, substitute: Substitute) -> Sql {
        let mut sql = self.sql();
        self.render(span, substitute, &mut sql);
        sql.push(" ");
        sql
    }

    /// Makes a fragment of a query with a `LIMIT`, which keeps its order and has it evaluated once when it is a derived
    /// table.
    pub fn limited_query(&self, query: Span, rows: usize) -> Sql {
        let mut sql = self.fragment(query.clone());
        if !self.statement.top(query).any(|at| self.statement.is_any(at, &["LIMIT", "FETCH"])) {
            // The rendered block's own locking clause comes last.
            let (rendered, _) = Statement::first(sql.bytes(), self.statement.dialect);
            let lock = rendered.lock_clause(&rendered.span());
            let at =
                if lock < rendered.span().end { rendered.offsets(&(lock..lock + 1)).start } else { sql.bytes().len() };
            sql.insert_bytes(at, format!(" LIMIT {rows} ").as_bytes());
        }
        sql
    }

    /// Appends a span with its substitutions and literals.
    fn render(&self, span: Span, substitute: Substitute, sql: &mut Sql) {
        let statement = self.statement;
        let mut at = span.start;
        while at < span.end {
            if statement.is(at, "SELECT") {
                let block = statement.block(at, span.end);
                at = block.end;
                self.render_block(block, sql);
            } else if let Some((value, end)) = statement.column_at(at).and_then(|(c, end)| Some((substitute(&c)?, end)))
            {
                sql.wrap(" (\0)", &value);
                at = end;
            } else {
                self.render_token(at, sql);
                at += 1;
            }
        }
    }

    /// Appends a query block, with a locking clause if subqueries lock. Such a clause covers only its own block, and an
    /// operand of `UNION` can have one only in parentheses.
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
        if locks {
            let has_function = statement.top(block.clone()).any(|at| statement.is(at, "JSON_TABLE"));
            let from = has_function.then(|| statement.references_of(block.start)).flatten().unwrap_or_default();
            sql.push(" ").append(&self.lock_for(&from, SHARE_MODE));
        }
        sql.push(if enclosed { ") " } else { " " });
        self.render(own_end..block.end, &|_| None, sql);
    }

    /// Returns the locking clause for a query with these table references. MySQL cannot lock a table function, and so
    /// must be told the other tables.
    pub fn lock_for(&self, from: &From, lock: &str) -> Sql {
        let statement = self.statement;
        let mut sql = self.sql();
        if statement.dialect.server.mariadb
            || !statement.top(from.span.clone()).any(|at| statement.is(at, "JSON_TABLE"))
        {
            sql.push(lock);
        } else if !from.tables.is_empty() {
            sql.push(if lock == SHARE_MODE { "FOR SHARE" } else { lock }).push(" OF ");
            sql.join(&from.tables, ",", |sql, table| _ = sql.append(&self.copy(table.qualifier.clone())));
        }
        sql
    }

    /// Appends a token, or the literal of its parameter's value.
    fn render_token(&self, at: usize, sql: &mut Sql) {
        let is_bytes = |bytes: &[u8]| self.keeps_bytes && self.statement.dialect.charset.decode(bytes).is_none();
        let Some(argument) = self.argument(at) else {
            let is_bare_string = self.statement.kind(at) == Some(TokenKind::String)
                && !self.statement.token(at.saturating_sub(1)).starts_with(b"_");
            sql.push(if is_bare_string && is_bytes(self.statement.token(at)) { " _binary" } else { "" });
            return self.token(at, sql);
        };
        let counts_rows = self.statement.follows(at, "LIMIT") || self.statement.follows(at, "OFFSET");
        sql.push(" ");
        match argument {
            Argument::Null => sql.push("NULL"),
            Argument::Number(text) | Argument::Temporal(text) => sql.push(text),
            Argument::Text(digits) if counts_rows && digits.iter().all(u8::is_ascii_digit) => sql.push_bytes(digits),
            Argument::Text(bytes) if !is_bytes(bytes) => self.quote(bytes, sql),
            Argument::Text(bytes) | Argument::Binary(bytes) => {
                sql.push("_binary X'").push(&hex::encode(bytes)).push("'")
            }
        };
        sql.push(" ");
    }

    /// Appends a quoted string. Unlike a hex literal it has the connection's collation, as the parameter had.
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

    /// Returns the value of the token, if it is a parameter.
    pub fn argument(&self, at: usize) -> Option<&Argument> {
        self.arguments.get(self.statement.parameter(at)?)
    }

    /// Returns the span's value if it is plainly a whole number, quoted or not.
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

    /// Whether the span asks for its column's default.
    pub fn is_default(&self, span: &Span) -> bool {
        span.len() == 1 && self.statement.is_any(span.start, &["DEFAULT", "IGNORE"])
    }

    /// Whether the span is `NULL`, or a parameter with that value.
    pub fn is_null(&self, span: &Span) -> bool {
        span.len() == 1 && (self.statement.is(span.start, "NULL") || self.argument(span.start) == Some(&Argument::Null))
    }

    /// Returns how long a span is, with the values of its parameters.
    pub fn bytes_of(&self, span: &Span) -> usize {
        let length = |at: usize| match self.argument(at) {
            Some(Argument::Text(bytes) | Argument::Binary(bytes)) => bytes.len(),
            _ => self.statement.token(at).len(),
        };
        span.clone().map(length).sum()
    }

    /// Whether a constant is a string, of characters or of bytes.
    pub fn is_string(&self, span: &Span) -> bool {
        let statement = self.statement;
        let span = statement.unwrapped(span.clone());
        let is_quoted = match statement.kind(span.end - 1) {
            Some(TokenKind::String | TokenKind::Bits) => true,
            _ => matches!(self.argument(span.end - 1), Some(Argument::Text(_) | Argument::Binary(_))),
        };
        let is_call = statement.is(span.end - 1, ")");
        statement.is_constant(&span)
            && (is_quoted || is_call)
            && !statement.is_any(span.start, &["-", "+", "DATE", "TIME", "TIMESTAMP", "INET_ATON"])
    }

    /// Whether comparing a column of this kind with the constant finds at most one value, through its index.
    /// A string column that is compared with a number does neither.
    pub fn names_one(&self, kind: &Kind, span: &Span) -> bool {
        match kind {
            Kind::Integer { .. } => self.integer(span).is_some(),
            Kind::Year => self.integer(span).is_some_and(|year| year > 1900),
            Kind::Text { .. } | Kind::Bytes { .. } | Kind::Address(_) | Kind::Enum { .. } | Kind::Set { .. } => {
                self.is_string(span)
            }
            Kind::Float { .. } | Kind::Json => false,
            _ => true,
        }
    }

    /// Whether the span is a constant of the column's own type, so that nothing converts it. The server stores such a
    /// value as it is, or warns.
    pub fn is_literal_of(&self, column: &Column, span: &Span) -> bool {
        if self.is_null(span) {
            return column.nullable;
        }
        let is_truth = span.len() == 1 && self.statement.is_any(span.start, &["TRUE", "FALSE"]);
        let spelled = || self.spelling(span).unwrap_or_default();
        // Whether a text has a fraction of at most so many digits, and before it passes a test.
        let fits = |text: &str, digits: u8, test: &dyn Fn(&str) -> bool| {
            let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
            test(whole) && are_digits(fraction) && fraction.trim_end_matches('0').len() <= digits.into()
        };
        let has_shape = |text: &str, shape: &str| text.replace(|c: char| c.is_ascii_digit(), "9") == shape;
        match &column.kind {
            Kind::Integer { .. } => is_truth || self.integer(span).is_some(),
            Kind::Bit => is_truth || (self.integer(span).is_some_and(|bits| bits >= 0) && !self.is_string(span)),
            Kind::Text { .. } | Kind::Bytes { .. } | Kind::Address(_) => self.is_string(span),
            Kind::Decimal { scale, .. } => {
                fits(spelled().trim_start_matches('-'), *scale, &|whole| !whole.is_empty() && are_digits(whole))
            }
            Kind::Date => has_shape(&spelled(), "9999-99-99"),
            Kind::DateTime { digits } | Kind::Timestamp { digits } => {
                fits(&spelled(), *digits, &|whole| has_shape(whole, "9999-99-99 99:99:99"))
            }
            Kind::Enum { labels } => {
                let label = spelled();
                // The first label that is equal under the column's collation wins.
                let alike = labels.iter().find(|other| !other.is_ascii() || other.eq_ignore_ascii_case(&label));
                self.is_string(span) && !label.is_empty() && alike == Some(&label)
            }
            _ => false,
        }
    }

    /// Returns the text of a lone string, number or parameter, leaving a minus sign aside.
    fn spelling(&self, span: &Span) -> Option<String> {
        let statement = self.statement;
        let is_negative = statement.is(span.start, "-") && statement.kind(span.start + 1) == Some(TokenKind::Number);
        let at = span.start + usize::from(is_negative);
        match (statement.kind(at).filter(|_| at + 1 == span.end)?, self.argument(at)) {
            (TokenKind::Number, _) => String::from_utf8(statement.token(at).into()).ok(),
            (TokenKind::String, _) => statement.string(at),
            (_, Some(Argument::Number(text) | Argument::Temporal(text))) => Some(text.trim_matches('\'').into()),
            (_, Some(Argument::Text(bytes))) => statement.dialect.charset.decode(bytes).map(Cow::into_owned),
            _ => None,
        }
    }
}

/// Whether a text has nothing but digits.
fn are_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}
