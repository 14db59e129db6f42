//! Predicts the key values of rows that a statement names or is about to write.

use std::collections::BTreeSet;

use super::bound::Bound;
use super::text::{PartialRow, Value};
use crate::plan::builder::Sql;
use crate::plan::conversion;
use crate::plan::insert::KeyColumns;
use crate::plan::layout::Layout;
use crate::plan::row::Row;
use crate::schema::Kind;
use crate::types::quote;

/// Rows per query.
const BATCH: usize = 200;

/// The prediction of some rows. They come in the layout's form, with `NULL` wherever no value is given.
pub struct Prediction<'p> {
    bound: Bound<'p>,
    layout: &'p Layout,
    rows: &'p [PartialRow],
    /// The generated columns to compute from the values, in the table's order.
    computed: Vec<usize>,
    /// Functional key parts are computed too.
    expressions: bool,
}

impl<'p> Prediction<'p> {
    /// Starts to predict what the columns would store for these values.
    pub fn new(bound: &Bound<'p>, layout: &'p Layout, rows: &'p [PartialRow]) -> Self {
        Self { bound: *bound, layout, rows, computed: Vec::new(), expressions: false }
    }

    /// Also predicts the generated columns and the functional key parts that these keys need.
    pub(super) fn with_computed(self, columns: &KeyColumns) -> Self {
        Self { computed: columns.generated.iter().copied().collect(), expressions: columns.expressions, ..self }
    }

    /// Returns the rows if that takes no query. Whole numbers, the commonest keys by far, take none.
    pub fn without_query(&self) -> Option<Vec<Row>> {
        let plain = self.computed.is_empty() && !self.expressions;
        self.rows.iter().map(|row| self.integers(row).filter(|_| plain)).collect()
    }

    /// Makes the queries that have the server convert the values.
    pub fn queries(&self) -> Vec<Sql> {
        let places = self.given_places();
        self.rows.chunks(BATCH).map(|batch| self.query(batch, &places)).collect()
    }

    /// Returns the rows, from the results of `queries`.
    pub fn finish(&self, results: Vec<Vec<Row>>) -> Vec<Row> {
        let places = self.given_places();
        let mut rows: Vec<Row> = results.into_iter().flatten().collect();
        for row in &mut rows {
            for &place in &places {
                row[place] = conversion::rounded(&self.layout.column(place).kind, row[place].take());
            }
        }
        rows
    }

    /// Returns the places for which some row has a value.
    fn given_places(&self) -> BTreeSet<usize> {
        self.rows.iter().flat_map(PartialRow::keys).copied().collect()
    }

    /// Predicts a row whose values are all whole numbers or `NULL`.
    fn integers(&self, values: &PartialRow) -> Option<Row> {
        let text = self.bound.text;
        let mut row = vec![None; self.layout.width()];
        for (&place, value) in values {
            let column = self.layout.column(place);
            let Value::Span(span) = value else { return None };
            if text.is_null(span) && column.nullable {
                continue;
            }
            let Kind::Integer { bits, unsigned } = column.kind else { return None };
            let (low, high) = conversion::integer_range(bits, unsigned);
            row[place] = Some(text.integer(span)?.clamp(low, high).to_string().into());
        }
        Some(row)
    }

    /// Makes the query for one batch of rows.
    fn query(&self, rows: &[PartialRow], places: &BTreeSet<usize>) -> Sql {
        let text = self.bound.text;
        let layout = self.layout;
        let mut source = text.sql();
        source.join(rows, " UNION ALL ", |sql, row| {
            sql.push("SELECT 1 AS `rowback row`");
            for &place in places {
                let column = layout.column(place);
                match row.get(&place) {
                    Some(value) => sql.push(",").wrap(&conversion::stored(column), &text.value(value)),
                    None => sql.push(",NULL"),
                };
                sql.push(" AS ").push(&quote(&column.name));
            }
        });
        for &column in &self.computed {
            let column = &layout.table.columns[column];
            let mut expression = text.sql();
            expression.push(column.generated.as_deref().unwrap_or("NULL"));
            let mut wider = text.sql();
            wider.push("SELECT *,").wrap(&conversion::stored(column), &expression);
            wider.push(" AS ").push(&quote(&column.name)).wrap(" FROM (\0) AS given", &source);
            source = wider;
        }
        let known = |place| places.contains(&place) || self.computed.contains(&layout.columns[place]);
        let mut sql = text.sql();
        layout.cells(sql.push("SELECT "), layout.qualified(&text.sql(), known), self.expressions);
        sql.wrap(" FROM (\0) AS given", &source).push(&self.bound.tail(""));
        sql
    }
}
