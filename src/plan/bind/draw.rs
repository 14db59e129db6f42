//! Draws an insert's random keys, such as `UUID()`, before the write. The results take their place.
//!
//! Only a value that stands alone and whose type is known is drawn, so the statement means what it did.

use std::collections::BTreeSet;

use super::insert::{BoundInsert, Given};
use crate::plan::builder::Sql;
use crate::plan::conversion;
use crate::plan::row::Packed;
use crate::schema::Kind;
use crate::sql::{Span, Statement, TokenKind};
use crate::types::quote;

/// Values per query.
const BATCH: usize = 500;

/// Functions that give a string, and are used to make random keys.
const STRING_FUNCTIONS: &str = "UUID UUID_V4 UUID_V7 SYS_GUID RANDOM_BYTES UUID_TO_BIN HEX UNHEX TO_BASE64 MD5 SHA1 \
    SHA2 CONCAT REPLACE LOWER UPPER LEFT RIGHT SUBSTR SUBSTRING";

/// The values of an insert that are to be drawn.
pub struct Draw {
    /// The row and the table's column of each.
    slots: Vec<(usize, usize)>,
    /// The queries that evaluate them, in that order.
    pub queries: Vec<Sql>,
}

impl BoundInsert<'_> {
    /// Chooses the values to draw, or returns `None` if there are none.
    pub fn draw(&self) -> Option<Draw> {
        let text = self.bound.text;
        // A sequence is drawn from only where nothing else can come before it or fail first.
        let sequences = text.statement.span().filter(|&at| text.statement.has_lasting_effects(&(at..at + 1))).count()
            + (0..self.layout().table.columns.len())
                .filter(|&column| self.default_is(column, |statement, span| statement.has_lasting_effects(span)))
                .count();
        let is_lone_sequence = sequences == 1 && self.count() == Some(1);
        let mut slots = Vec::new();
        let mut values = Vec::new();
        for row in self.rows().filter(|_| self.predicts_keys()) {
            for &column in &self.plan.key_columns.stored {
                let kind = &self.column(column).kind;
                let is_drawn = |statement: &Statement, span: &Span| match kind {
                    Kind::Integer { .. } => is_next_number(statement, span, is_lone_sequence),
                    Kind::Text { .. } | Kind::Bytes { .. } | Kind::Address(_) => is_random_string(statement, span),
                    _ => false,
                };
                let value = match self.given(&row, column) {
                    Given::Expression(span) if is_drawn(text.statement, span) => text.fragment(span.clone()),
                    Given::Default if self.default_is(column, is_drawn) => {
                        text.sql().push(&conversion::default(self.column(column))).clone()
                    }
                    _ => continue,
                };
                let template = match kind {
                    Kind::Text { charset, .. } => format!("CAST(CONVERT(\0 USING {charset}) AS BINARY)"),
                    Kind::Address(_) => "CAST(LOWER(CONVERT(\0 USING ascii)) AS BINARY)".into(),
                    _ => "CAST(\0 AS BINARY)".into(),
                };
                slots.push((row.number, column));
                values.push(text.sql().wrap(&template, &value).clone());
            }
        }
        let query = |batch: &[Sql]| {
            text.sql().push("SELECT ").join(batch, ",", |sql, value| _ = sql.append(value)).push(" LIMIT 1").clone()
        };
        (!slots.is_empty()).then(|| Draw { slots, queries: values.chunks(BATCH).map(query).collect() })
    }

    /// Puts the results of a draw's queries in the place of its values.
    pub fn set_drawn(&mut self, draw: Draw, results: &[Packed]) {
        self.drawn.extend(draw.slots.into_iter().zip(results.iter().flat_map(Packed::unpack)));
    }

    /// Rewrites the statement up to the end of its rows. A column whose default was drawn is added to them.
    pub(super) fn with_drawn_values(&self) -> Sql {
        let text = self.bound.text;
        let given = &self.plan.columns;
        let added: BTreeSet<_> =
            self.drawn.keys().map(|&(_, column)| column).filter(|column| !given.contains(column)).collect();
        let columns = || given.iter().chain(&added).copied();
        let mut sql = text.copy(0..self.plan.insert.body.start);
        sql.push("(").join(columns(), ",", |sql, column| _ = sql.push(&quote(&self.column(column).name)));
        sql.push(") VALUES (").join(self.rows(), "),(", |sql, row| {
            sql.join(columns().enumerate(), ",", |sql, (position, column)| {
                match (self.drawn.get(&(row.number, column)), row.values.get(position)) {
                    (Some(cell), _) => sql.literal(&self.column(column).kind, cell),
                    (None, Some(span)) => sql.append(&text.copy(span.clone())),
                    (None, None) => sql.push("DEFAULT"),
                };
            });
        });
        sql.push(") ");
        sql
    }
}

/// Whether an expression is random, and is made of nothing but string functions, `RAND()` and ASCII constants.
fn is_random_string(statement: &Statement, span: &Span) -> bool {
    let span = statement.unwrapped(span.clone());
    let is_string_function =
        |at| statement.is(at + 1, "(") && STRING_FUNCTIONS.split(' ').any(|name| statement.is(at, name));
    let is_allowed = |at: usize| match statement.kind(at) {
        Some(TokenKind::Number | TokenKind::Parameter) => true,
        Some(TokenKind::String) => statement.token(at).is_ascii(),
        _ => {
            is_string_function(at)
                || statement.is_any(at, &["(", ")", ",", "TRUE", "FALSE", "_utf8mb4", "_utf8mb3", "_latin1"])
                || statement.are(at, &["RAND", "(", ")"])
        }
    };
    statement.is_random(&span)
        && is_string_function(span.start)
        && statement.after(span.start + 1) == span.end
        && span.clone().all(is_allowed)
}

/// Whether an expression is just `UUID_SHORT()`, or just the next value of a sequence where that `may_advance`.
fn is_next_number(statement: &Statement, span: &Span, may_advance: bool) -> bool {
    let span = statement.unwrapped(span.clone());
    let is_call = |name| statement.are(span.start, &[name, "("]) && statement.after(span.start + 1) == span.end;
    let is_spelled_out = statement.are(span.start, &["NEXT", "VALUE", "FOR"])
        && (span.len() == 4 || span.len() == 6 && statement.is(span.start + 4, "."));
    is_call("UUID_SHORT") || (may_advance && (is_call("NEXTVAL") || is_spelled_out))
}
