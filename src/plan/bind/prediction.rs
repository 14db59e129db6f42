//! Predicts the key values of rows that a statement names or is about to write.

use std::collections::BTreeSet;

use super::bound::Bound;
use super::text::{PartialRow, Text, Value};
use crate::plan::builder::Sql;
use crate::plan::conversion;
use crate::plan::insert::KeyColumns;
use crate::plan::layout::Layout;
use crate::plan::row::Packed;
use crate::schema::Kind;
use crate::sql::Span;
use crate::types::quote;

/// Rows per query.
const BATCH: usize = 200;

/// The prediction of some rows. They come in the layout's form, with `NULL` wherever no value is given.
#[derive(Default)]
pub struct Prediction {
    /// The rows that take no query. Whole numbers, the commonest keys by far, take none.
    pub known: Vec<Packed>,
    /// The queries that have the server convert the values of the other rows.
    pub queries: Vec<Sql>,
    /// The queries read the tables that the statement reads, under share locks where it would take those.
    pub reads_tables: bool,
}

impl Prediction {
    /// Predicts what the columns would store for these values, and the `computed` columns and key parts from those.
    pub fn of_values(
        bound: &Bound,
        layout: &Layout,
        computed: Option<&KeyColumns>,
        rows: impl IntoIterator<Item = PartialRow>,
    ) -> Self {
        let computed = computed.filter(|columns| !columns.generated.is_empty() || columns.expressions);
        let mut prediction = Self::default();
        let mut batch = Vec::new();
        let mut rows = rows.into_iter().peekable();
        while let Some(row) = rows.next() {
            match integers(bound.text, layout, &row).filter(|_| computed.is_none()) {
                Some(known) => prediction.known.push(known),
                None => batch.push(row),
            }
            if batch.len() == BATCH || (rows.peek().is_none() && !batch.is_empty()) {
                prediction.queries.push(query(bound, layout, computed, &std::mem::take(&mut batch), ""));
            }
        }
        prediction
    }

    /// Predicts the rows of a query with `width` columns. `row` gives their values, in terms of `source_column`s.
    pub(super) fn of_query(
        bound: &Bound,
        layout: &Layout,
        computed: Option<&KeyColumns>,
        (source, width): (&Span, usize),
        row: PartialRow,
    ) -> Self {
        let text = Text { keeps_bytes: true, ..bound.text };
        let mut sql = text.sql();
        sql.push("WITH `rowback source` (").join(0..width, ",", |sql, at| _ = sql.push(&source_column(at)));
        sql.push(") AS (").append(&text.limited_query(source.clone(), bound.input.limits.rows + 1)).push(") ");
        sql.append(&query(bound, layout, computed, &[row], " FROM `rowback source`"));
        Self { known: Vec::new(), queries: vec![sql], reads_tables: true }
    }
}

/// Returns the name of a column of the query that `Prediction::of_query` reads.
pub(super) fn source_column(position: usize) -> String {
    format!("`rowback {position}`")
}

/// Predicts a row whose values are all whole numbers or `NULL`.
fn integers(text: Text, layout: &Layout, values: &PartialRow) -> Option<Packed> {
    let mut row = vec![None; layout.width()];
    for (&place, value) in values {
        let Value::Span(span) = value else { return None };
        if text.is_null(span) {
            continue;
        }
        let Kind::Integer { bits, unsigned } = layout.column(place).kind else { return None };
        let (low, high) = conversion::integer_range(bits, unsigned);
        row[place] = Some(text.integer(span)?.clamp(low, high).to_string().into());
    }
    Some(Packed::new(&row))
}

/// Makes the query for some rows, whose values are selected `from` a table if that is not empty.
fn query(bound: &Bound, layout: &Layout, computed: Option<&KeyColumns>, rows: &[PartialRow], from: &str) -> Sql {
    let text = bound.text;
    let mut places: BTreeSet<_> = rows.iter().flat_map(PartialRow::keys).copied().collect();
    places.extend(computed.iter().flat_map(|columns| &columns.stored).filter_map(|&column| layout.place(column)));
    let mut source = text.sql();
    source.join(rows, " UNION ALL ", |sql, row| {
        sql.push("SELECT 1 AS `rowback row`");
        for &place in &places {
            let column = layout.column(place);
            match row.get(&place) {
                Some(value) => sql.push(",").wrap(&conversion::typed(&column.kind), &text.value(value)),
                None => sql.push(",NULL"),
            };
            sql.push(" AS ").push(&quote(&column.name));
        }
        sql.push(from);
    });
    for &column in computed.iter().flat_map(|columns| &columns.generated) {
        places.extend(layout.place(column));
        let column = &layout.table.columns[column];
        let mut expression = text.sql();
        expression.push(column.generated.as_deref().unwrap_or("NULL"));
        let mut wider = text.sql();
        wider.push("SELECT *,").wrap(&conversion::typed(&column.kind), &expression);
        wider.push(" AS ").push(&quote(&column.name)).wrap(" FROM (\0) AS given", &source);
        source = wider;
    }
    let numbered = |place: usize| {
        let column = layout.column(place);
        let mut sql = text.sql();
        places
            .contains(&place)
            .then(|| sql.push(&conversion::numbered(&column.kind).replace('\0', &quote(&column.name))).clone())
    };
    let mut sql = text.sql();
    layout.cells(sql.push("SELECT "), numbered, computed.is_some_and(|columns| columns.expressions));
    sql.wrap(" FROM (\0) AS given", &source).push(&bound.tail(""));
    sql
}
