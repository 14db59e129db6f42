//! Predicts the key values of rows that a statement names or is about to write.

use std::collections::{BTreeMap, BTreeSet};

use super::context::Step;
use super::layout::Layout;
use super::{Capture, Io, Row, Sql, store};
use crate::schema::{Kind, Table};
use crate::sql::{Charset, Dialect, Span, Statement};
use crate::types::quote;

/// Rows per query.
const BATCH: usize = 200;

/// What a statement gives a column.
#[derive(Clone, Debug)]
pub enum Value {
    /// The client's expression.
    Span(Span),
    /// One of ours.
    Sql(Sql),
}

/// Values by their place in the image.
pub type Partial = BTreeMap<usize, Value>;

/// The columns that a generated column's or a functional key's expression reads.
pub fn mentioned(table: &Table, expression: &str, dialect: Dialect) -> BTreeSet<usize> {
    let (statement, _) = Statement::first(expression.as_bytes(), Dialect::new(dialect.server, "", Charset::UTF8));
    statement.span().filter_map(|at| table.column(&statement.column_at(at)?.0.name)).collect()
}

impl<I: Io> Capture<'_, I> {
    /// Rows in the layout's form, with `NULL` wherever a value is not given. `computed` lists the table's generated
    /// columns to derive from the values, in the table's order, and `expressions` asks for functional key parts too.
    pub(super) async fn predict(
        &mut self,
        layout: &Layout,
        rows: &[Partial],
        computed: &[usize],
        expressions: bool,
    ) -> Step<Vec<Row>, I> {
        let plain = computed.is_empty() && !expressions;
        if let Some(rows) = rows.iter().map(|row| self.integers(layout, row).filter(|_| plain)).collect() {
            return Ok(rows);
        }
        let places: BTreeSet<usize> = rows.iter().flat_map(Partial::keys).copied().collect();
        let queries = rows.chunks(BATCH).map(|batch| self.prediction(layout, batch, &places, computed, expressions));
        let mut predicted = self.io.evaluate(queries.collect()).await?.concat();
        for row in &mut predicted {
            for &place in &places {
                row[place] = store::rounded(&layout.column(place).kind, row[place].take());
            }
        }
        Ok(predicted)
    }

    /// Whole numbers, the commonest keys by far, need no round trip.
    fn integers(&self, layout: &Layout, values: &Partial) -> Option<Row> {
        let mut row = vec![None; layout.width()];
        for (&place, value) in values {
            let (column, Value::Span(span)) = (layout.column(place), value) else { return None };
            if self.text.is_null(span) && column.nullable {
                continue;
            }
            let Kind::Integer { bits, unsigned } = column.kind else { return None };
            let (low, high) = store::integer_range(bits, unsigned);
            row[place] = Some(self.text.integer(span)?.clamp(low, high).to_string().into());
        }
        Some(row)
    }

    fn prediction(
        &self,
        layout: &Layout,
        rows: &[Partial],
        places: &BTreeSet<usize>,
        computed: &[usize],
        expressions: bool,
    ) -> Sql {
        let mut source = self.text.sql();
        source.join(rows, " UNION ALL ", |sql, row| {
            sql.push("SELECT 1 AS `rowback row`");
            for &place in places {
                let column = layout.column(place);
                match row.get(&place) {
                    Some(Value::Span(span)) => {
                        sql.push(",").wrap(&store::stored(column), &self.text.fragment(span.clone()))
                    }
                    Some(Value::Sql(value)) => sql.push(",").wrap(&store::stored(column), value),
                    None => sql.push(",NULL"),
                };
                sql.push(" AS ").push(&quote(&column.name));
            }
        });
        for &column in computed {
            let (column, mut expression, mut wider) = (&layout.table.columns[column], self.text.sql(), self.text.sql());
            expression.push(column.generated.as_deref().unwrap_or("NULL"));
            wider.push("SELECT *,").wrap(&store::stored(column), &expression).push(" AS ").push(&quote(&column.name));
            wider.wrap(" FROM (\0) AS given", &source);
            source = wider;
        }
        let (mut sql, bare) = (self.text.sql(), self.text.sql());
        sql.push("SELECT ");
        let known = |place| places.contains(&place) || computed.contains(&layout.columns[place]);
        layout.cells(&mut sql, layout.qualified(&bare, known), expressions);
        sql.wrap(" FROM (\0) AS given", &source).push(&self.tail(""));
        sql
    }
}
