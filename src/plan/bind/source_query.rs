//! Reads the rows of `INSERT … SELECT` before the write.
//!
//! The query is read as a derived table, which alters some values that the statement would store as they are: text that
//! is not valid, which is how drivers send bytes, and the number that `0x10` or `b'1'` also is.

use std::collections::BTreeMap;

use super::insert::{BoundInsert, InsertRows};
use super::text::{Argument, Casts, Text, Value};
use crate::plan::builder::Sql;
use crate::plan::conversion;
use crate::plan::error::Refused;
use crate::plan::row::Row;
use crate::schema::Kind;
use crate::sql::{Span, Statement, TokenKind};

/// Strings per query.
const BATCH: usize = 200;

/// Asks the server which strings of a query a derived table would spoil. Only the server knows its character sets.
pub struct TextProbe<'p> {
    text: Text<'p>,
    /// The tokens whose text may come out in the query's rows.
    tokens: Vec<usize>,
    /// The strings and variables among those that are not plainly valid.
    doubtful: Vec<Span>,
}

impl<'p> TextProbe<'p> {
    /// Finds the strings to ask about. Refuses a query that is to be materialized and would lose digits by that.
    pub fn new(insert: &BoundInsert<'p>, query: &Span) -> Result<Self, Refused> {
        let text = insert.bound.text;
        if insert.plan.materializes_query && text.statement.selects_a_quotient(query) {
            let cause = "its rows must be read beforehand, which would cut the digits of a division or AVG()";
            return Err(Refused::new(cause, "put ROUND() or CAST() around that"));
        }
        let tokens = text.statement.text_tokens(query.clone());
        let doubtful = tokens.iter().filter_map(|&at| doubtful_text(text, at)).collect();
        Ok(Self { text, tokens, doubtful })
    }

    /// Makes queries for a checksum of each doubtful string: first as it is, and then through a derived table.
    pub fn queries(&self) -> Vec<Sql> {
        let text = self.text;
        let direct = |batch: &[Span]| {
            let mut sql = text.sql();
            sql.push("SELECT ").join(batch, ",", |sql, value| _ = sql.wrap("CRC32(\0)", &text.fragment(value.clone())));
            sql.push(" LIMIT 1");
            sql
        };
        let derived = |batch: &[Span]| {
            let mut sql = text.sql();
            sql.push("SELECT ").join(0..batch.len(), ",", |sql, n| {
                sql.push(&format!("IF(CHARSET(c{n})='binary',NULL,CRC32(c{n}))"));
            });
            sql.push(" FROM (SELECT ").join(batch.iter().enumerate(), ",", |sql, (n, value)| {
                sql.append(&text.fragment(value.clone())).push(&format!("AS c{n}"));
            });
            sql.push(" LIMIT 1) AS given LIMIT 1");
            sql
        };
        self.doubtful.chunks(BATCH).map(direct).chain(self.doubtful.chunks(BATCH).map(derived)).collect()
    }

    /// Returns where the spoilt strings start and end, from the results of `queries`.
    fn spoilt(&self, results: &[Vec<Row>]) -> BTreeMap<usize, usize> {
        let direct = results.iter().flatten().flatten();
        let derived = direct.clone().skip(self.doubtful.len());
        let changed = direct.zip(derived).map(|(was, is)| is.is_some() && is != was);
        let spoilt = self.doubtful.iter().zip(changed).filter(|(_, changed)| *changed);
        spoilt.map(|(value, _)| (value.start, value.end)).collect()
    }
}

/// The read of the rows of `INSERT … SELECT`.
pub struct SourceQuery<'p> {
    insert: BoundInsert<'p>,
    query: Span,
    /// With these, the items that go straight into a column come through as it would take them.
    casts: Casts,
    /// Every value comes through the derived table as the statement would store it.
    faithful: bool,
}

impl<'p> SourceQuery<'p> {
    /// Prepares the read from the probe's results. Refuses a query that is to be materialized and would be spoilt.
    pub fn new(
        insert: &BoundInsert<'p>,
        query: &Span,
        probe: &TextProbe,
        results: &[Vec<Row>],
    ) -> Result<Self, Refused> {
        let statement = insert.bound.input.statement;
        let columns = &insert.plan.columns;
        let mut spoilt = probe.spoilt(results);
        let mut casts = Casts::new();
        for (position, item) in statement.lone_items(query.clone(), columns.len()) {
            let target = match insert.kind(columns[position]) {
                Kind::Bytes { .. } | Kind::Bit if spoilt.get(&item.start) == Some(&item.end) => "BINARY",
                Kind::Integer { .. } | Kind::Decimal { .. } | Kind::Float { .. } | Kind::Year
                    if item.len() == 1 && is_also_a_number(statement, item.start) =>
                {
                    "UNSIGNED"
                }
                _ => continue,
            };
            spoilt.remove(&item.start);
            casts.insert(item.start, (item.end, target));
        }
        if insert.plan.materializes_query && !spoilt.is_empty() {
            let cause = "its rows must be read beforehand, which would spoil a selected string that is not valid text";
            return Err(Refused::new(cause, "put CAST(… AS BINARY) around that string"));
        }
        let loses_a_number = probe.tokens.iter().any(|at| is_also_a_number(statement, *at) && !casts.contains_key(at));
        // What a BIT column makes of a value depends on a type that the derived table may not keep.
        let needs_bits = insert.needed.stored.iter().any(|&column| *insert.kind(column) == Kind::Bit);
        let faithful = spoilt.is_empty() && !loses_a_number && !needs_bits;
        Ok(Self { insert: *insert, query: query.clone(), casts, faithful })
    }

    /// Whether the statement's own query will give just the rows that this read does, unless it reads a view. Only gap
    /// locks keep the rows as they were read.
    pub fn repeats(&self) -> bool {
        let input = self.insert.bound.input;
        self.faithful && input.variables.locks_gaps && !input.statement.is_unrepeatable(&self.query)
    }

    /// Makes the locking read. Unless the query is materialized, it fills in only the needed columns.
    pub fn query(&self) -> Sql {
        let BoundInsert { bound, plan, needed, .. } = self.insert;
        let text = Text { casts: Some(&self.casts), ..bound.text };
        let name = |position: usize| format!("c{position}");
        let mut sql = text.sql();
        sql.push("WITH `rowback source` (").join(0..plan.columns.len(), ",", |sql, at| _ = sql.push(&name(at)));
        sql.push(") AS (").append(&text.limited_query(self.query.clone(), bound.input.limits.rows + 1));
        sql.push(") SELECT ").join(plan.columns.iter().enumerate(), ",", |sql, (at, column)| {
            if plan.materializes_query || needed.stored.contains(column) {
                sql.push(&conversion::materialize_column(self.insert.kind(*column)).replace('\0', &name(at)));
            } else {
                sql.push("NULL");
            }
        });
        sql.push(" FROM `rowback source`").push(&bound.tail(""));
        sql
    }

    /// Makes the insert's rows from the result of `query`. `certain` says that the statement will insert just these.
    pub fn rows(&self, result: Vec<Row>, mut certain: bool) -> InsertRows {
        let BoundInsert { bound, plan, needed, .. } = self.insert;
        let mut rows = Vec::new();
        for row in result {
            let mut values = Vec::new();
            for (column, cell) in plan.columns.iter().zip(row) {
                let mut literal = bound.text.sql();
                let predictable = conversion::push_materialized_column(self.insert.kind(*column), &cell, &mut literal);
                certain &= predictable || !needed.stored.contains(column);
                values.push(Value::Sql(literal));
            }
            rows.push(values);
        }
        let materialized = plan.materializes_query;
        InsertRows { columns: plan.columns.clone(), rows, materialized, forecast: false, certain }
    }
}

/// Whether the token is a hex or bit literal that is both a string and a number. MariaDB's `x'10'` is only a string.
fn is_also_a_number(statement: &Statement, at: usize) -> bool {
    statement.kind(at) == Some(TokenKind::Bits)
        && !statement.introduces(at - 1)
        && !(statement.dialect.server.mariadb && matches!(statement.token(at), [b'x' | b'X', ..]))
}

/// Returns the string or variable that ends with this token, unless it is plainly valid.
fn doubtful_text(text: Text, at: usize) -> Option<Span> {
    let statement = text.statement;
    let introduced = statement.introduces(at - 1);
    let doubtful = match (statement.kind(at)?, text.argument(at)) {
        _ if introduced => !statement.is(at - 1, "_binary"),
        (TokenKind::String, _) => !statement.token(at).is_ascii(),
        (TokenKind::Variable, _) => !statement.token(at).starts_with(b"@@"),
        (_, Some(Argument::Text(bytes))) => !bytes.is_ascii(),
        _ => false,
    };
    doubtful.then(|| at - usize::from(introduced)..at + 1)
}
