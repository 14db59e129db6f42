//! The rows of an `INSERT` or a `REPLACE`, and the choices that depend on their values.

use std::collections::{BTreeMap, BTreeSet};

use super::bound::Bound;
use super::prediction::Prediction;
use super::text::{PartialRow, Value};
use crate::plan::builder::Sql;
use crate::plan::insert::{InsertPlan, KeyColumns, Keys};
use crate::plan::layout::Layout;
use crate::plan::queries::Index;
use crate::plan::row::Row;
use crate::plan::{certain, conversion};
use crate::schema::Kind;
use crate::sql::{ColumnRef, Source, Span};
use crate::types::quote;

/// Generated keys per query.
const BATCH: usize = 400;

/// How deep a value is followed through the earlier columns of its row that it reads.
const MAX_DEPTH: usize = 4;

/// The columns that generated keys are predicted from.
static NO_COLUMNS: KeyColumns = KeyColumns { stored: BTreeSet::new(), generated: BTreeSet::new(), expressions: false };

/// The plan of an insert, with the values of one execution.
#[derive(Clone, Copy)]
pub struct BoundInsert<'p> {
    pub(super) bound: Bound<'p>,
    pub plan: &'p InsertPlan<'p>,
    /// The server generates an auto-increment value for every row.
    pub generates_keys: bool,
    /// The columns whose values must be known before the write.
    pub(super) needed: &'p KeyColumns,
}

/// What an insert gives each column, by row.
pub struct InsertRows {
    /// The table's columns, in the statement's order.
    pub(super) columns: Vec<usize>,
    pub(super) rows: Vec<Vec<Value>>,
    /// These rows take the place of the statement's own, since some value was materialized.
    pub(super) materialized: bool,
    /// Some values are forecasts of what the client's own expressions will give.
    pub(super) forecast: bool,
    /// The values that were evaluated beforehand are sure to be the ones that are stored.
    pub(super) certain: bool,
}

impl InsertRows {
    /// Takes the rows of `VALUES` or `SET` as they are written.
    pub fn as_written(plan: &InsertPlan, rows: &[Vec<Span>]) -> Self {
        let rows = rows.iter().map(|row| row.iter().cloned().map(Value::Span).collect()).collect();
        Self { columns: plan.columns.clone(), rows, materialized: false, forecast: false, certain: true }
    }

    /// Counts the rows.
    pub fn count(&self) -> usize {
        self.rows.len()
    }
}

impl<'p> BoundInsert<'p> {
    /// Binds the plan, which settles whether its keys are given or generated.
    pub fn new(bound: &Bound<'p>, plan: &'p InsertPlan<'p>) -> Self {
        let text = bound.text;
        let is_zero = |span| text.is_default(span) || text.integer(span) == Some(0);
        let generates = |span| text.is_null(span) || (bound.input.variables.zero_generates && is_zero(span));
        let generates_keys = match (plan.keys, &plan.insert.source) {
            (Keys::GivenOrGenerated(position), Source::Rows(rows)) => rows.iter().all(|row| generates(&row[position])),
            (keys, _) => keys == Keys::Generated,
        };
        let needed = if generates_keys { &NO_COLUMNS } else { &plan.key_columns };
        Self { bound: *bound, plan, generates_keys, needed }
    }

    /// Returns the layout of the table.
    pub(super) fn layout(&self) -> &'p Layout {
        &self.plan.layout
    }

    /// Returns the type of a column of the table.
    pub(super) fn kind(&self, column: usize) -> &'p Kind {
        &self.layout().table.columns[column].kind
    }

    /// Whether a value is the keyword that asks for its column's default.
    pub(super) fn asks_for_default(&self, value: &Value) -> bool {
        matches!(value, Value::Span(span) if self.bound.text.is_default(span))
    }

    /// Returns the SQL of a column's default.
    pub(super) fn default(&self, column: usize) -> Sql {
        let mut sql = self.bound.text.sql();
        sql.push(conversion::default(&self.layout().table.columns[column]));
        sql
    }

    /// Returns the value at a position of a row, as a query can evaluate it. It may read the row's earlier columns.
    pub(super) fn expression(&self, columns: &[usize], row: &[Value], position: usize, depth: usize) -> Sql {
        let earlier_value = |name: &ColumnRef| {
            let column = self.layout().table.column(&name.name)?;
            Some(match columns[..position].iter().position(|&given| given == column) {
                Some(earlier) if depth < MAX_DEPTH => self.expression(columns, row, earlier, depth + 1),
                _ => self.default(column),
            })
        };
        match &row[position] {
            value if self.asks_for_default(value) => self.default(columns[position]),
            Value::Sql(sql) => sql.clone(),
            Value::Span(span) => self.bound.text.substituted(span.clone(), &earlier_value),
        }
    }

    /// Returns the needed values of each row, and the constants that it gives other keyed columns.
    pub fn keyed_values(&self, rows: &InsertRows) -> Vec<PartialRow> {
        let layout = self.layout();
        let text = self.bound.text;
        let zero_generates = self.bound.input.variables.zero_generates;
        let positions: BTreeMap<_, _> = rows.columns.iter().enumerate().map(|(at, &column)| (column, at)).collect();
        let is_needed = |place: usize| self.needed.stored.contains(&layout.columns[place]);
        let stored = (0..layout.columns.len()).filter(|&place| layout.column(place).generated.is_none());
        let places: Vec<_> = stored.filter(|&place| is_needed(place) || layout.is_keyed(place)).collect();
        let value = |row: &[Value], place: usize| {
            let column = layout.columns[place];
            let is_id = layout.column(place).auto_increment;
            let position = positions.get(&column);
            match position.map(|&at| (at, &row[at])).filter(|(_, value)| !self.asks_for_default(value)) {
                // `DEFAULT` is 0 here, which only some modes take as a call for a new value.
                None if is_id && (zero_generates || position.is_none()) => None,
                Some((_, Value::Span(span))) if is_id && text.is_null(span) => None,
                Some((_, Value::Sql(value))) if is_id && value.finish() == Ok(b"NULL") => None,
                Some((_, Value::Span(span))) if text.statement.is_constant(span) => Some(Value::Span(span.clone())),
                _ if !is_needed(place) => None,
                Some((at, _)) => Some(Value::Sql(self.expression(&rows.columns, row, at, 0))),
                None => Some(Value::Sql(self.default(column))),
            }
        };
        let keyed = |row: &Vec<Value>| places.iter().filter_map(|&place| Some((place, value(row, place)?))).collect();
        rows.rows.iter().map(keyed).collect()
    }

    /// Starts to predict the rows from their `keyed_values`.
    pub fn prediction<'v>(&'v self, values: &'v [PartialRow]) -> Prediction<'v> {
        Prediction::new(&self.bound, self.layout(), values).with_computed(self.needed)
    }

    /// Sets the auto-increment column of predicted rows to `NULL` where its 0 asks for a generated value.
    pub fn clear_zero_ids(&self, predicted: &mut [Row]) {
        if let Some(place) = self.layout().auto_increment().filter(|_| self.bound.input.variables.zero_generates) {
            for row in predicted {
                row[place].take_if(|id| id[..] == *b"0");
            }
        }
    }

    /// Returns the columns that the keys were predicted from, if the statement is certain to offer those values.
    pub fn certain_columns(&self, rows: &InsertRows) -> Option<BTreeSet<usize>> {
        let KeyColumns { stored, generated, .. } = self.needed;
        let certain =
            rows.certain && certain::are_certain(self.bound.text, self.layout(), &rows.columns, &rows.rows, stored);
        certain.then(|| stored | generated)
    }

    /// Rewrites the statement with these rows in place of its own, or returns `None` if nothing was materialized.
    pub fn rewritten(&self, rows: &InsertRows) -> Option<Sql> {
        if !rows.materialized {
            return None;
        }
        let text = self.bound.text;
        let body = &self.plan.insert.body;
        let mut sql = text.copy(0..body.start);
        sql.push("(").join(&rows.columns, ",", |sql, &column| {
            sql.push(&quote(&self.layout().table.columns[column].name));
        });
        if rows.rows.is_empty() {
            sql.push(") SELECT ").join(&rows.columns, ",", |sql, _| _ = sql.push("NULL")).push(" LIMIT 0 ");
        } else {
            sql.push(") VALUES (").join(&rows.rows, "),(", |sql, row| {
                sql.join(row, ",", |sql, value| match value {
                    Value::Span(span) => _ = sql.append(&text.copy(span.clone())),
                    Value::Sql(value) => _ = sql.append(value),
                });
            });
            sql.push(") ");
        }
        sql.append(&text.copy(body.end..text.statement.span().end));
        Some(sql)
    }

    /// Makes queries that can find no row but those that the statement has just added. Returns `None` if there are no
    /// such queries, so that the rows must be searched for.
    pub fn read_back(&self, rows: &InsertRows, predicted: &[Row]) -> Option<Vec<Sql>> {
        if !self.plan.reads_back || rows.forecast {
            None
        } else if self.generates_keys {
            self.read_back_generated(rows.count())
        } else {
            self.read_back_given(rows, predicted)
        }
    }

    /// Makes queries for the given keys, if each is exact. Had a row with such a key been there, the statement would
    /// have failed.
    fn read_back_given(&self, rows: &InsertRows, predicted: &[Row]) -> Option<Vec<Sql>> {
        let layout = self.layout();
        let text = self.bound.text;
        let is_exact = |row: &[Value], place: usize| {
            let kind = &layout.column(place).kind;
            let position = rows.columns.iter().position(|&given| given == layout.columns[place]);
            matches!(kind, Kind::Integer { .. } | Kind::Text { .. } | Kind::Bytes { .. })
                && position.is_some_and(|at| match &row[at] {
                    Value::Span(span) => text.statement.is_constant(span) && text.names_one(kind, span),
                    Value::Sql(_) => true,
                })
        };
        let keys: Vec<_> = predicted.iter().map(|row| layout.key_of(row)).collect();
        let known = keys.iter().flatten().all(Option::is_some)
            && rows.rows.iter().all(|row| layout.key.iter().all(|&place| is_exact(row, place)));
        known.then(|| self.bound.rows_by_key(layout, &keys, "LOCK IN SHARE MODE"))
    }

    /// Makes queries for `count` generated keys. One statement with a known number of rows gets consecutive values.
    fn read_back_generated(&self, count: usize) -> Option<Vec<Sql>> {
        let layout = self.layout();
        let statement = self.bound.input.statement;
        let id = layout.auto_increment().filter(|&place| layout.key == [place])?;
        let sets_last_id = statement.span().any(|at| statement.is(at, "LAST_INSERT_ID") && !statement.is(at + 2, ")"));
        if sets_last_id || self.plan.insert.returning {
            return None;
        }
        // The server is asked for the increment, as a cluster or a stored function can change it unseen.
        let query = |first: usize| {
            let mut sql = self.bound.select_rows(layout, Index::RowKey);
            sql.push(&quote(&layout.column(id).name)).push(" IN (");
            sql.join(first..count.min(first + BATCH), ",", |sql, step| match step {
                0 => _ = sql.push("LAST_INSERT_ID()+0"),
                _ => _ = sql.push(&format!("LAST_INSERT_ID()+{step}*@@auto_increment_increment")),
            });
            sql.push(")").push(&self.bound.tail("LOCK IN SHARE MODE"));
            sql
        };
        Some((0..count).step_by(BATCH).map(query).collect())
    }
}
