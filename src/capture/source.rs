//! The rows that an `INSERT` or `REPLACE` offers, as far as their keys go.

use std::collections::{BTreeMap, BTreeSet};

use super::candidates::{Partial, Value, mentioned};
use super::certain::{depends_on_type, is_predictable};
use super::context::Step;
use super::layout::Layout;
use super::text::Text;
use super::{Capture, Io, Refused, Row, Sql, Stop, store};
use crate::schema::{Cell, Kind};
use crate::sql::{Charset, ColumnRef, Dialect, Insert, Source, Span, Statement, TokenKind};
use crate::types::quote;

/// What the statement gives each column, by row. It is rewritten when a value had to be fixed beforehand.
pub struct Offer {
    /// The table's columns, in the statement's order.
    pub columns: Vec<usize>,
    pub rows: Vec<Vec<Value>>,
    rewritten: bool,
    /// Some values are forecasts of what the client's own expressions will give.
    pub forecast: bool,
    /// The values that were evaluated beforehand are sure to be the ones that are stored.
    pub certain: bool,
}

type Test = fn(&Statement, &Span) -> bool;
const VARIES: Test = |statement, span| statement.is_unrepeatable(span);
const TELLS_THE_TIME: Test = |statement, span| statement.tells_the_time(span);

/// The columns whose values must be known.
#[derive(Default)]
pub struct Needs {
    pub stored: BTreeSet<usize>,
    pub generated: BTreeSet<usize>,
    pub expressions: bool,
}

impl Needs {
    /// What it takes to know the first `keys` unique keys.
    pub fn of(layout: &Layout, keys: usize, dialect: Dialect) -> Self {
        let (table, mut needs, mut pending) = (&layout.table, Self::default(), Vec::new());
        for part in table.unique_keys[..keys].iter().flat_map(|key| &key.parts) {
            pending.extend(part.column);
            pending.extend(part.expression.iter().flat_map(|expression| mentioned(table, expression, dialect)));
            needs.expressions |= part.column.is_none();
        }
        while let Some(column) = pending.pop() {
            match &table.columns[column].generated {
                Some(expression) if needs.generated.insert(column) => {
                    pending.extend(mentioned(table, expression, dialect))
                }
                Some(_) => {}
                None => _ = needs.stored.insert(column),
            }
        }
        needs
    }
}

impl<I: Io> Capture<'_, I> {
    pub(super) fn given_columns(&self, layout: &Layout, insert: &Insert) -> Step<Vec<usize>, I> {
        let table = &layout.table;
        let unknown = || Stop::Retry(Refused::new("its values do not fit its table's columns", "list the columns"));
        let empty_rows = matches!(&insert.source, Source::Rows(rows) if rows[0].is_empty());
        let columns: Vec<_> = match insert.columns.as_ref().filter(|names| !names.is_empty()) {
            Some(names) => names.iter().map(|name| table.column(name)).collect::<Option<_>>().ok_or_else(unknown)?,
            None => {
                (0..table.columns.len()).filter(|&column| !table.columns[column].invisible && !empty_rows).collect()
            }
        };
        match &insert.source {
            Source::Rows(rows) if rows.iter().any(|row| row.len() != columns.len()) => Err(unknown()),
            _ => Ok(columns),
        }
    }

    /// The offered rows, with every needed value one that stays the same when it is evaluated again.
    pub(super) async fn offer(&mut self, layout: &Layout, insert: &Insert, needs: &Needs) -> Step<Offer, I> {
        let columns = self.given_columns(layout, insert)?;
        let mut offer = match &insert.source {
            Source::Rows(rows) => {
                let rows = rows.iter().map(|row| row.iter().cloned().map(Value::Span).collect()).collect();
                Offer { columns, rows, rewritten: false, forecast: false, certain: true }
            }
            Source::Query(query) => self.run_source(layout, columns, query, needs).await?,
        };
        self.limits.check(offer.rows.len(), 0)?;
        self.fix_values(layout, &mut offer, needs).await?;
        Ok(offer)
    }

    fn default_is(&self, layout: &Layout, column: usize, test: Test) -> bool {
        let dialect = Dialect::new(self.text.statement.dialect.server, "", Charset::UTF8);
        layout.table.columns[column].default.as_ref().is_some_and(|default| {
            let (statement, _) = Statement::first(default.as_bytes(), dialect);
            test(&statement, &statement.span())
        })
    }

    /// Runs the query of `INSERT … SELECT`. If it may not give the same rows twice, they take its place.
    async fn run_source(
        &mut self,
        layout: &Layout,
        columns: Vec<usize>,
        query: &Span,
        needs: &Needs,
    ) -> Step<Offer, I> {
        let (statement, table) = (self.text.statement, &layout.table);
        let defaulted = needs.stored.iter().filter(|column| !columns.contains(column));
        let rewritten = self.cautious
            || statement.is_random(query)
            || defaulted.into_iter().any(|&column| self.default_is(layout, column, VARIES));
        if rewritten {
            self.refuse_stale_views().await?;
            if statement.selects_a_quotient(query) {
                let cause = "its rows must be read beforehand, which would cut the digits of a division or AVG()";
                return Err(Refused::new(cause, "put ROUND() or CAST() around that").into());
            }
        }
        let passage = self.passage(layout, &columns, query).await?;
        if rewritten && passage.spoils {
            let cause = "its rows must be read beforehand, which would spoil a selected string that is not valid text";
            return Err(Refused::new(cause, "put CAST(… AS BINARY) around that string").into());
        }
        let text = Text { casts: Some(&passage.casts), ..self.text };
        // What a BIT column makes of a value depends on a type that the derived table may not keep.
        let needs_bits = needs.stored.iter().any(|&column| table.columns[column].kind == Kind::Bit);
        let faithful = !(passage.spoils || passage.hybrid || needs_bits);
        // Only these locks keep the rows as they were read.
        let repeats = self.settings.locks_gaps && !statement.is_unrepeatable(query);
        let mut certain = rewritten || (repeats && faithful && !self.reads_a_view().await?);
        let wanted = |column: &usize| rewritten || needs.stored.contains(column);
        let name = |place: usize| format!("c{place}");
        let mut sql = self.text.sql();
        sql.push("WITH `rowback source` (").join(0..columns.len(), ",", |sql, place| _ = sql.push(&name(place)));
        sql.push(") AS (").append(&text.limited_query(query.clone(), self.limits.rows + 1)).push(") SELECT ");
        sql.join(columns.iter().enumerate(), ",", |sql, (place, column)| {
            let cell = store::freeze_column(&table.columns[*column].kind).replace('\0', &name(place));
            sql.push(if wanted(column) { &cell } else { "NULL" });
        });
        sql.push(" FROM `rowback source`").push(&self.tail(""));
        let mut value = |(column, cell): (&usize, Cell)| {
            let (kind, mut sql) = (&table.columns[*column].kind, Sql::new(statement.dialect.charset));
            let predictable = store::frozen_column(kind, &cell, &mut sql);
            certain &= predictable || !needs.stored.contains(column);
            Value::Sql(sql)
        };
        let rows = self.read(vec![sql]).await?;
        let rows = rows.into_iter().map(|row| columns.iter().zip(row).map(&mut value).collect()).collect();
        Ok(Offer { columns, rows, rewritten, forecast: false, certain })
    }

    fn reads_assigned_variable(&self, span: &Span) -> bool {
        let statement = self.text.statement;
        span.clone().any(|at| statement.kind(at) == Some(TokenKind::Variable)) && statement.assigns_variables
    }

    pub(super) fn is_default(&self, span: &Span) -> bool {
        span.len() == 1 && self.text.statement.is_any(span.start, &["DEFAULT", "IGNORE"])
    }

    fn asks_for_default(&self, value: &Value) -> bool {
        matches!(value, Value::Span(span) if self.is_default(span))
    }

    /// The value at a place of a row as a query can evaluate it. It may read the row's earlier columns.
    fn expression(&self, layout: &Layout, offer: &Offer, row: &[Value], place: usize, depth: usize) -> Sql {
        let column_value =
            |column: usize, before: usize| match offer.columns[..before].iter().position(|&given| given == column) {
                Some(earlier) if depth < 4 => self.expression(layout, offer, row, earlier, depth + 1),
                _ => self.default(layout, column),
            };
        match &row[place] {
            value if self.asks_for_default(value) => self.default(layout, offer.columns[place]),
            Value::Sql(sql) => sql.clone(),
            Value::Span(span) => {
                let earlier = |column: &ColumnRef| Some(column_value(layout.table.column(&column.name)?, place));
                self.text.substituted(span.clone(), &earlier)
            }
        }
    }

    fn default(&self, layout: &Layout, column: usize) -> Sql {
        let mut sql = self.text.sql();
        sql.push(store::default(&layout.table.columns[column]));
        sql
    }

    /// The rows and places of a column's values that `picks` chooses. A default is chosen if it passes `test`, and is
    /// then added to the offer if the statement leaves the column out.
    fn cells(
        &self,
        layout: &Layout,
        offer: &mut Offer,
        column: usize,
        test: Test,
        picks: impl Fn(&Span) -> bool,
    ) -> Vec<(usize, usize)> {
        let by_default = self.default_is(layout, column, test);
        let given = offer.columns.iter().position(|&given| given == column);
        let Some(place) = given.or(by_default.then_some(offer.columns.len())) else { return Vec::new() };
        if given.is_none() {
            offer.columns.push(column);
            offer.rows.iter_mut().for_each(|row| row.push(Value::Sql(self.default(layout, column))));
        }
        let picked = |value: &Value| match value {
            _ if given.is_none() || self.asks_for_default(value) => by_default,
            Value::Span(span) => picks(span),
            Value::Sql(_) => false,
        };
        (0..offer.rows.len()).filter(|&row| picked(&offer.rows[row][place])).map(|row| (row, place)).collect()
    }

    /// Evaluates values such as `UUID()` now, and puts the results in their place.
    async fn fix_values(&mut self, layout: &Layout, offer: &mut Offer, needs: &Needs) -> Step<(), I> {
        let (statement, mut cells, mut timed) = (self.text.statement, Vec::new(), false);
        for &column in &needs.stored {
            let kind = &layout.table.columns[column].kind;
            let doubtful = |span: &Span| self.cautious && !statement.is_constant(span) && !self.is_certain(kind, span);
            let varies = |span: &Span| VARIES(statement, span) || self.reads_assigned_variable(span) || doubtful(span);
            let found = self.cells(layout, offer, column, VARIES, varies);
            timed |= found.iter().any(|&(row, place)| match &offer.rows[row][place] {
                Value::Span(span) if !self.is_default(span) => statement.tells_the_time(span),
                _ => self.default_is(layout, column, TELLS_THE_TIME),
            });
            cells.extend(found);
        }
        // A statement sees one time throughout.
        for column in (0..layout.table.columns.len()).filter(|column| timed && !needs.stored.contains(column)) {
            cells.extend(self.cells(layout, offer, column, TELLS_THE_TIME, |span| statement.tells_the_time(span)));
        }
        if cells.is_empty() {
            return Ok(());
        }
        // Values that share variables or sequences must keep their order.
        if statement.has_effects(&statement.span()) {
            let shares = |span: &Span| {
                statement.has_effects(span) || span.clone().any(|at| statement.kind(at) == Some(TokenKind::Variable))
            };
            for (row, values) in offer.rows.iter().enumerate() {
                let places =
                    (0..values.len()).filter(|&place| matches!(&values[place], Value::Span(span) if shares(span)));
                cells.extend(places.map(|place| (row, place)));
            }
        }
        cells.sort_unstable();
        cells.dedup();
        // Variables can be put back, and the statement then run as it is, to fail or warn where it would.
        let repeats = |&(row, place): &(usize, usize)| match &offer.rows[row][place] {
            Value::Span(span) => !self.is_default(span) && statement.repeats_given_its_variables(span),
            Value::Sql(_) => false,
        };
        offer.forecast = !self.cautious && cells.iter().all(repeats);
        let kind = |offer: &Offer, place: usize| &layout.table.columns[offer.columns[place]].kind;
        let query = |batch: &[(usize, usize)]| {
            let mut sql = self.text.sql();
            sql.push("SELECT ").join(batch, ",", |sql, &(row, place)| {
                sql.wrap(
                    &store::freeze(kind(offer, place)),
                    &self.expression(layout, offer, &offer.rows[row], place, 0),
                );
            });
            sql.push(" LIMIT 1");
            sql
        };
        let values = self.io.evaluate(cells.chunks(500).map(query).collect()).await?;
        for (&(row, place), cell) in cells.iter().zip(values.iter().flatten().flatten()) {
            let mut sql = self.text.sql();
            store::frozen(kind(offer, place), cell, &mut sql);
            // The text does not tell whether the client's own expression gives a number or a string.
            let ambiguous = offer.forecast && depends_on_type(kind(offer, place));
            let predictable = !ambiguous && is_predictable(kind(offer, place), cell.as_deref());
            offer.certain &= predictable || !needs.stored.contains(&offer.columns[place]);
            offer.rows[row][place] = Value::Sql(sql);
        }
        offer.rewritten = !offer.forecast;
        offer.certain &= !offer.forecast || !statement.span().any(|at| statement.is(at, "SELECT"));
        if offer.forecast { self.io.restore_variables().await } else { Ok(()) }
    }

    /// The needed values of each row, and the constants that it gives other keyed columns.
    pub(super) fn partials(&self, layout: &Layout, offer: &Offer, needs: &Needs) -> Vec<Partial> {
        let given: BTreeMap<_, _> = offer.columns.iter().enumerate().map(|(place, &column)| (column, place)).collect();
        let stored = (0..layout.columns.len()).filter(|&place| layout.column(place).generated.is_none());
        let places: Vec<_> =
            stored.filter(|&place| needs.stored.contains(&layout.columns[place]) || layout.is_keyed(place)).collect();
        let value = |row: &[Value], place: usize| {
            let (column, shape) = (layout.columns[place], layout.column(place));
            let value = given.get(&column).map(|&at| (at, &row[at])).filter(|(_, value)| !self.asks_for_default(value));
            match value {
                // `DEFAULT` is 0 here, which only some modes take as a call for a new value.
                None if shape.auto_increment && (self.settings.zero_generates || !given.contains_key(&column)) => None,
                Some((_, Value::Span(span))) if shape.auto_increment && self.text.is_null(span) => None,
                Some((_, Value::Sql(value))) if shape.auto_increment && value.finish() == Ok(b"NULL") => None,
                Some((_, Value::Span(span))) if self.text.statement.is_constant(span) => {
                    Some(Value::Span(span.clone()))
                }
                _ if !needs.stored.contains(&column) => None,
                Some((at, _)) => Some(Value::Sql(self.expression(layout, offer, row, at, 0))),
                None => Some(Value::Sql(self.default(layout, column))),
            }
        };
        offer
            .rows
            .iter()
            .map(|row| places.iter().filter_map(|&place| Some((place, value(row, place)?))).collect())
            .collect()
    }

    /// The predicted rows. An auto-increment column is `NULL` where the server will pick its value.
    pub(super) async fn candidates(
        &mut self,
        layout: &Layout,
        partials: &[Partial],
        needs: &Needs,
    ) -> Step<Vec<Row>, I> {
        let generated: Vec<_> = needs.generated.iter().copied().collect();
        let mut rows = self.predict(layout, partials, &generated, needs.expressions).await?;
        if let Some(place) = layout.auto_increment().filter(|_| self.settings.zero_generates) {
            rows.iter_mut().for_each(|row| _ = row[place].take_if(|id| id[..] == *b"0"));
        }
        Ok(rows)
    }

    pub(super) fn rewrite(&self, layout: &Layout, insert: &Insert, offer: &Offer) -> Option<Sql> {
        if !offer.rewritten {
            return None;
        }
        let mut sql = self.text.copy(0..insert.body.start);
        sql.push("(")
            .join(&offer.columns, ",", |sql, &column| _ = sql.push(&quote(&layout.table.columns[column].name)));
        if offer.rows.is_empty() {
            sql.push(") SELECT ").join(&offer.columns, ",", |sql, _| _ = sql.push("NULL")).push(" LIMIT 0 ");
        } else {
            sql.push(") VALUES (").join(&offer.rows, "),(", |sql, row| {
                sql.join(row, ",", |sql, value| match value {
                    Value::Span(span) => _ = sql.append(&self.text.copy(span.clone())),
                    Value::Sql(value) => _ = sql.append(value),
                });
            });
            sql.push(") ");
        }
        sql.append(&self.text.copy(insert.body.end..self.text.statement.span().end));
        Some(sql)
    }
}
