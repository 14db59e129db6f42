//! The values of an `INSERT` or a `REPLACE`, and the choices that depend on them.

use std::collections::BTreeMap;

use super::bound::Bound;
use super::prediction::{Prediction, source_column};
use super::text::{PartialRow, Value};
use super::witness::Witness;
use crate::plan::builder::{Rewritten, Sql};
use crate::plan::conversion;
use crate::plan::insert::{InsertPlan, scan};
use crate::plan::layout::Layout;
use crate::plan::queries::Index;
use crate::plan::row::Packed;
use crate::schema::{Cell, Column, Kind};
use crate::sql::{ColumnRef, Conflict, Source, Span, Statement};
use crate::types::quote;

/// Generated keys per query.
const BATCH: usize = 400;

/// How deep a value is followed through the earlier columns of its row that it reads.
const MAX_DEPTH: usize = 4;

/// The longest literal that rows are sought by.
const MAX_SEARCHED_BYTES: usize = 1024;

/// The plan of an insert, with the values of one execution.
pub struct BoundInsert<'p> {
    pub(super) bound: Bound<'p>,
    pub plan: &'p InsertPlan<'p>,
    /// The random values that were drawn beforehand, by row and by column of the table.
    pub(super) drawn: BTreeMap<(usize, usize), Cell>,
    /// The server generates an auto-increment value for every row.
    pub generates_ids: bool,
}

/// One row of `VALUES`, or the row of `SET`.
pub(super) struct ListedRow {
    pub number: usize,
    pub values: Vec<Span>,
}

/// What a listed row gives a column.
pub(super) enum Given<'v> {
    Expression(&'v Span),
    Drawn(&'v Cell),
    /// It leaves the column out, or asks for its default.
    Default,
    /// It asks for a new auto-increment value.
    Generated,
}

impl<'p> BoundInsert<'p> {
    /// Binds the plan, which settles whether its ids are given or generated.
    pub fn new(bound: &Bound<'p>, plan: &'p InsertPlan<'p>) -> Self {
        let mut insert = Self { bound: *bound, plan, drawn: BTreeMap::new(), generates_ids: false };
        insert.generates_ids = plan.layout.auto_increment().is_some_and(|place| {
            let id = plan.layout.columns[place];
            !plan.columns.contains(&id) || insert.gives_all(id, |given| matches!(given, Given::Generated))
        });
        insert
    }

    /// Returns the layout of the table.
    pub(super) fn layout(&self) -> &'p Layout {
        &self.plan.layout
    }

    /// Returns a column of the table.
    pub(super) fn column(&self, column: usize) -> &'p Column {
        &self.layout().table.columns[column]
    }

    /// Counts the rows, unless they come from a query.
    pub fn count(&self) -> Option<usize> {
        if let Source::Rows(rows) = &self.plan.insert.source { Some(rows.count()) } else { None }
    }

    /// Lists the rows. A query has none.
    pub(super) fn rows(&self) -> impl Iterator<Item = ListedRow> {
        let rows = if let Source::Rows(rows) = &self.plan.insert.source { Some(rows) } else { None };
        let values = rows.into_iter().flat_map(|rows| rows.iter(self.bound.input.statement));
        values.enumerate().map(|(number, values)| ListedRow { number, values })
    }

    /// Returns what a row gives a column of the table.
    pub(super) fn given<'v>(&'v self, row: &'v ListedRow, column: usize) -> Given<'v> {
        let text = self.bound.text;
        let is_id = self.column(column).auto_increment;
        let is_zero = |span| text.is_default(span) || text.integer(span) == Some(0);
        if let Some(cell) = self.drawn.get(&(row.number, column)) {
            return Given::Drawn(cell);
        }
        match self.plan.columns.iter().position(|&given| given == column).map(|at| &row.values[at]) {
            None if is_id => Given::Generated,
            Some(span)
                if is_id && (text.is_null(span) || self.bound.input.variables.zero_generates && is_zero(span)) =>
            {
                Given::Generated
            }
            Some(span) if !text.is_default(span) => Given::Expression(span),
            _ => Given::Default,
        }
    }

    /// Whether the rows are listed, and what each gives the column passes a test.
    fn gives_all(&self, column: usize, test: impl Fn(Given) -> bool) -> bool {
        self.count().is_some() && self.rows().all(|row| test(self.given(&row, column)))
    }

    /// Whether every row gives the column a value that the server does not convert, or has it generate an id.
    fn gives_literals(&self, column: usize) -> bool {
        let described = self.column(column);
        let is_literal = |given: Given| match given {
            Given::Expression(span) => self.bound.text.is_literal_of(described, span),
            Given::Drawn(_) | Given::Generated => true,
            Given::Default => match (&described.default, &described.kind) {
                (None, _) => described.nullable,
                (Some(sql), kind) => matches!(kind, Kind::Integer { .. }) && sql.parse::<i128>().is_ok(),
            },
        };
        described.generated.is_none() && !self.plan.may_fire_trigger() && self.gives_all(column, is_literal)
    }

    /// Whether the rows spell out all their unique values, generated ids aside. Unless the statement warns, the server's
    /// own comparison with those finds every row that it can meet or add.
    pub fn has_literal_keys(&self) -> bool {
        let mut parts = self.layout().table.unique_keys.iter().flat_map(|key| &key.parts);
        !self.layout().is_keyless
            && parts.all(|part| part.prefix.is_none() && part.column.is_some_and(|column| self.gives_literals(column)))
    }

    /// Whether keys are predicted. A generated id alone leads to a row that overwrites nothing.
    pub(super) fn predicts_keys(&self) -> bool {
        self.plan.overwrite.is_some() || !self.generates_ids
    }

    /// Whether an expression that some key is predicted from passes a test.
    fn any_key_value(&self, test: fn(&Statement, &Span) -> bool) -> bool {
        self.predicts_keys() && self.plan.key_columns.stored.iter().any(|&column| self.any_value(column, test))
    }

    /// Whether an expression that gives the column a value passes a test.
    fn any_value(&self, column: usize, test: fn(&Statement, &Span) -> bool) -> bool {
        let statement = self.bound.input.statement;
        match &self.plan.insert.source {
            _ if !self.plan.columns.contains(&column) && self.drawn.is_empty() => self.default_is(column, test),
            Source::Query(query) => test(statement, query),
            Source::Rows(_) => self.rows().any(|row| match self.given(&row, column) {
                Given::Expression(span) => test(statement, span),
                Given::Default => self.default_is(column, test),
                Given::Drawn(_) | Given::Generated => false,
            }),
        }
    }

    /// Whether a column has a default that passes a test.
    pub(super) fn default_is(&self, column: usize, test: impl Fn(&Statement, &Span) -> bool) -> bool {
        self.column(column).default.as_ref().is_some_and(|default| {
            let default = scan(default, self.bound.input.statement.dialect.server);
            test(&default, &default.span())
        })
    }

    /// Whether a key, or a value at one of the `searched` places, is predicted from `NOW()` or one of its kin.
    pub fn predicts_the_time(&self, searched: &[usize]) -> bool {
        let test = |statement: &Statement, span: &Span| statement.tells_the_time(span);
        self.any_key_value(test) || searched.iter().any(|&place| self.any_value(self.layout().columns[place], test))
    }

    /// Whether some key cannot be predicted.
    pub fn has_unforeseeable_keys(&self) -> bool {
        self.any_key_value(|statement, span| statement.is_unforeseeable(span)) || self.keys_call_stateful_function()
    }

    /// Whether a key may come from a stored function that the proxy must not evaluate.
    fn keys_call_stateful_function(&self) -> bool {
        self.bound.input.calls_stateful_function
            && self.any_key_value(|statement, span| statement.calls_foreign_code(span))
    }

    /// Returns the place of a column in which new rows probably lie above all others: the auto-increment column, or a
    /// row key from a sequence.
    pub fn ascending_column(&self, predicted: &[Packed]) -> Option<usize> {
        let layout = self.layout();
        let is_open = |place: usize| predicted.is_empty() || predicted.iter().any(|row| row.unpack()[place].is_none());
        let single_integer = match layout.key[..] {
            [place] if matches!(layout.column(place).kind, Kind::Integer { .. }) => Some(place),
            _ => None,
        };
        let counts = |_: &usize| {
            self.any_key_value(|statement, span| statement.has_lasting_effects(span))
                || self.keys_call_stateful_function()
        };
        layout.auto_increment().filter(|&place| is_open(place)).or_else(|| single_integer.filter(counts))
    }

    /// Whether a search can rely on what every row gives the column: a short literal, or the time as the column holds it.
    fn gives_searchable(&self, column: usize) -> bool {
        let text = self.bound.text;
        let kind = &self.column(column).kind;
        let is_short =
            |given: Given| matches!(given, Given::Expression(span) if text.bytes_of(span) <= MAX_SEARCHED_BYTES);
        let is_time = |given: Given| match given {
            Given::Expression(span) => is_time_for(kind, text.statement, span),
            Given::Default => self.default_is(column, |statement, span| is_time_for(kind, statement, span)),
            Given::Drawn(_) | Given::Generated => false,
        };
        *kind != Kind::GEOMETRY && self.gives_literals(column) && self.gives_all(column, is_short)
            || !self.plan.may_fire_trigger() && self.gives_all(column, is_time)
    }

    /// Chooses the places by which to seek rows that no key leads to, and says whether the rows are sure to have the
    /// predicted values there.
    pub fn searched_places(&self) -> (Vec<usize>, bool) {
        let layout = self.layout();
        let those =
            |test: &dyn Fn(usize) -> bool| Vec::from_iter((0..layout.columns.len()).filter(|&place| test(place)));
        let sure = those(&|place| self.gives_searchable(layout.columns[place]));
        if !sure.is_empty() {
            return (sure, true);
        }
        // A random value is most likely in the row key, and least likely in a foreign key.
        let is_usable = |place: usize| {
            let column = layout.column(place);
            self.plan.columns.contains(&layout.columns[place])
                && conversion::is_predictable(&column.kind)
                && !column.auto_increment
                && column.generated.is_none()
                && (layout.is_keyless || !layout.key.contains(&place))
        };
        let keyed = those(&|place| is_usable(place) && layout.is_keyed(place));
        (if keyed.is_empty() { those(&is_usable) } else { keyed }, false)
    }

    /// Predicts the rows' keys, their values at the `searched` places, and the constants that name their other locks.
    pub fn prediction(&self, searched: &[usize]) -> Prediction {
        let layout = self.layout();
        let statement = self.bound.input.statement;
        let keys = Some(&self.plan.key_columns).filter(|_| self.predicts_keys());
        let is_needed = |place: usize| {
            searched.contains(&place) || keys.is_some_and(|keys| keys.stored.contains(&layout.columns[place]))
        };
        let stored = (0..layout.columns.len()).filter(|&place| layout.column(place).generated.is_none());
        let places: Vec<_> = stored.filter(|&place| is_needed(place) || layout.is_keyed(place)).collect();
        if let Source::Query(query) = &self.plan.insert.source {
            let is_given = |place: &usize| self.plan.columns.contains(&layout.columns[*place]);
            let is_of_use = self.predicts_keys()
                || places.iter().any(|place| is_given(place) && layout.auto_increment() != Some(*place));
            if !is_of_use || self.bound.input.runs_once(query) {
                return Prediction::default();
            }
            let value = |&place: &usize| {
                let column = layout.columns[place];
                let mut sql = self.bound.text.sql();
                match self.plan.columns.iter().position(|&given| given == column) {
                    Some(position) => Some((place, Value::Sql(sql.push(&source_column(position)).clone()))),
                    None if self.column(column).auto_increment => None,
                    None => Some((place, Value::Sql(self.default(column)))),
                }
            };
            let row = places.iter().filter(|&place| is_needed(*place) || is_given(place)).filter_map(value).collect();
            let source = (query, self.plan.columns.len());
            return Prediction::of_query(&self.bound, layout, keys, source, row);
        }
        let partial = |row: ListedRow| -> PartialRow {
            let value = |&place: &usize| match self.given(&row, layout.columns[place]) {
                Given::Generated => None,
                Given::Expression(span) if statement.is_constant(span) => Some((place, Value::Span(span.clone()))),
                _ => is_needed(place).then(|| (place, Value::Sql(self.expression(&row, layout.columns[place], 0)))),
            };
            places.iter().filter_map(value).collect()
        };
        Prediction::of_values(&self.bound, layout, keys, self.rows().map(partial))
    }

    /// Returns a column's default as a query can evaluate it, which is `NULL` if it is unforeseeable.
    fn default(&self, column: usize) -> Sql {
        let is_foreseeable = !self.default_is(column, |statement, span| statement.is_unforeseeable(span));
        let default = if is_foreseeable { conversion::default(self.column(column)) } else { "NULL".into() };
        self.bound.text.sql().push(&default).clone()
    }

    /// Returns what a row gives a column as a query can evaluate it. It may read the row's earlier columns.
    fn expression(&self, row: &ListedRow, column: usize, depth: usize) -> Sql {
        let text = self.bound.text;
        let position = |column: usize| self.plan.columns.iter().position(|&given| given == column);
        let earlier_value = |name: &ColumnRef| {
            let other = self.layout().table.column(&name.name)?;
            let is_earlier = position(other).is_some() && position(other) < position(column) && depth < MAX_DEPTH;
            Some(if is_earlier { self.expression(row, other, depth + 1) } else { self.default(other) })
        };
        match self.given(row, column) {
            Given::Expression(span) if !self.bound.input.is_unforeseeable(span) => {
                text.substituted(span.clone(), &earlier_value)
            }
            Given::Drawn(cell) => text.sql().literal(&self.column(column).kind, cell).clone(),
            Given::Default => self.default(column),
            Given::Expression(_) | Given::Generated => text.sql().push("NULL").clone(),
        }
    }

    /// Sets the auto-increment column of predicted rows to `NULL` where its 0 asks for a generated value.
    pub fn clear_zero_ids(&self, predicted: &mut [Packed]) {
        let Some(place) = self.layout().auto_increment().filter(|_| self.bound.input.variables.zero_generates) else {
            return;
        };
        for packed in predicted {
            let mut row = packed.unpack();
            if row[place].take_if(|id| id[..] == *b"0").is_some() {
                *packed = Packed::new(&row);
            }
        }
    }

    /// Rewrites the statement with its drawn values and its witness, or returns `None` if it has neither.
    pub fn rewritten(&self, witness: Option<&Witness>) -> Option<Rewritten> {
        let text = self.bound.text;
        let body = &self.plan.insert.body;
        let mut sql = match witness {
            _ if !self.drawn.is_empty() => self.with_drawn_values(),
            Some(_) => text.copy(0..body.end),
            None => return None,
        };
        let rest = body.end..text.statement.span().end;
        sql.append(&witness.map_or_else(|| text.copy(rest.clone()), |witness| witness.inserted_in(text, rest.clone())));
        let own_assignments = witness.map_or(0, Witness::assignments);
        Some(Rewritten { sql, own_assignments, fits_any_table: self.drawn.is_empty() })
    }

    /// Makes queries that can find no row but those that the statement has just added, unless it warns. Returns `None`
    /// if there are no such queries, so that the rows must be searched for.
    pub fn read_back(&self, predicted: &[Packed]) -> Option<Vec<Sql>> {
        let layout = self.layout();
        let count = self.count()?;
        if self.plan.insert.conflict != Conflict::Fail || layout.is_keyless || self.plan.may_fire_trigger() {
            return None;
        }
        if self.generates_ids {
            return self.read_back_generated(count);
        }
        // Had a row with a literal's key been there, the statement would have failed.
        let keys: Vec<_> = predicted.iter().map(|row| layout.key_of(&row.unpack())).collect();
        let are_literal = keys.len() == count
            && keys.iter().flatten().all(Option::is_some)
            && layout.key.iter().all(|&place| self.gives_literals(layout.columns[place]));
        are_literal.then(|| self.bound.rows_by_key(layout, &keys, "LOCK IN SHARE MODE"))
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

/// Whether an expression is just `NOW()`, with no more digits than a column of this kind holds.
fn is_time_for(kind: &Kind, statement: &Statement, span: &Span) -> bool {
    let (Kind::DateTime { digits } | Kind::Timestamp { digits }) = *kind else { return false };
    let fits = match span.len() {
        1 => statement.is(span.start, "CURRENT_TIMESTAMP"),
        3 => statement.are(span.start + 1, &["(", ")"]),
        4 => matches!(statement.token(span.start + 2), &[digit] if (b'0'..=b'0' + digits).contains(&digit)),
        _ => false,
    };
    fits && statement.is_any(span.start, &["NOW", "CURRENT_TIMESTAMP"])
}
