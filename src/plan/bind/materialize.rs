//! Materializes the values of an insert that would differ the next time, such as `UUID()`: they are evaluated before
//! the write, and the results take their place.

use super::insert::{BoundInsert, InsertRows};
use super::text::Value;
use crate::plan::builder::Sql;
use crate::plan::insert::{ExpressionTest, VARIES, default_is};
use crate::plan::row::Row;
use crate::plan::{certain, conversion};
use crate::sql::{Span, TokenKind};

/// Values per query.
const BATCH: usize = 500;

/// Tests whether an expression has `NOW()` or one of its kin in it.
const TELLS_THE_TIME: ExpressionTest = |statement, span| statement.tells_the_time(span);

/// Where a value stands among an insert's rows. They sort in the order in which the server evaluates them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    row: usize,
    position: usize,
}

/// The values of an insert that must be evaluated before it.
pub struct Materialization<'p> {
    insert: BoundInsert<'p>,
    slots: Vec<Slot>,
    /// The results only forecast what the client's own expressions will give. The variables that they assign are put
    /// back, and the statement then runs as it is, to fail or warn where it would.
    pub is_forecast: bool,
}

impl<'p> Materialization<'p> {
    /// Chooses the values, or returns `None` if every needed one stays the same when it is evaluated again. A default
    /// that is chosen is added to `rows`.
    pub fn new(insert: &BoundInsert<'p>, rows: &mut InsertRows) -> Option<Self> {
        let text = insert.bound.text;
        let statement = text.statement;
        let mut chosen = Self { insert: *insert, slots: Vec::new(), is_forecast: false };
        chosen.choose_needed(rows);
        if chosen.slots.is_empty() {
            return None;
        }
        if chosen.slots.iter().any(|&slot| chosen.tells_the_time(rows, slot)) {
            chosen.choose_other_times(rows);
        }
        if statement.has_effects(&statement.span()) {
            chosen.choose_shared_state(rows);
        }
        chosen.slots.sort_unstable();
        chosen.slots.dedup();
        let repeats = |slot: &Slot| match &rows.rows[slot.row][slot.position] {
            Value::Span(span) => !text.is_default(span) && statement.repeats_given_its_variables(span),
            Value::Sql(_) => false,
        };
        chosen.is_forecast = !insert.bound.input.cautious && chosen.slots.iter().all(repeats);
        Some(chosen)
    }

    /// Chooses the values of needed columns that vary. A cautious plan also chooses those that are not certain.
    fn choose_needed(&mut self, rows: &mut InsertRows) {
        let insert = self.insert;
        let text = insert.bound.text;
        let statement = text.statement;
        for &column in &insert.needed.stored {
            self.choose(rows, column, VARIES, |span| {
                let doubtful = || !statement.is_constant(span) && !certain::is_certain(text, insert.kind(column), span);
                VARIES(statement, span)
                    || (statement.assigns_variables && reads_variable(&insert, span))
                    || (insert.bound.input.cautious && doubtful())
            });
        }
    }

    /// Chooses the values of the other columns that tell the time, since a statement sees one time throughout.
    fn choose_other_times(&mut self, rows: &mut InsertRows) {
        let insert = self.insert;
        let statement = insert.bound.input.statement;
        for column in (0..insert.layout().table.columns.len()).filter(|column| !insert.needed.stored.contains(column)) {
            self.choose(rows, column, TELLS_THE_TIME, |span| statement.tells_the_time(span));
        }
    }

    /// Chooses all values that use variables or sequences, since those must keep their order.
    fn choose_shared_state(&mut self, rows: &InsertRows) {
        let statement = self.insert.bound.input.statement;
        for (row, values) in rows.rows.iter().enumerate() {
            for (position, value) in values.iter().enumerate() {
                let Value::Span(span) = value else { continue };
                if statement.has_effects(span) || reads_variable(&self.insert, span) {
                    self.slots.push(Slot { row, position });
                }
            }
        }
    }

    /// Chooses the client's expressions for a column that `picks` accepts, and its default if that passes `test`. Such
    /// a default is added to the rows if the statement leaves the column out.
    fn choose(&mut self, rows: &mut InsertRows, column: usize, test: ExpressionTest, picks: impl Fn(&Span) -> bool) {
        let insert = self.insert;
        let by_default = self.default_is(column, test);
        let given = rows.columns.iter().position(|&given| given == column);
        let Some(position) = given.or(by_default.then_some(rows.columns.len())) else { return };
        if given.is_none() {
            rows.columns.push(column);
            for row in &mut rows.rows {
                row.push(Value::Sql(insert.default(column)));
            }
        }
        let picked = |&row: &usize| match &rows.rows[row][position] {
            value if given.is_none() || insert.asks_for_default(value) => by_default,
            Value::Span(span) => picks(span),
            Value::Sql(_) => false,
        };
        self.slots.extend((0..rows.count()).filter(picked).map(|row| Slot { row, position }));
    }

    /// Whether a chosen value tells the time.
    fn tells_the_time(&self, rows: &InsertRows, slot: Slot) -> bool {
        let text = self.insert.bound.text;
        match &rows.rows[slot.row][slot.position] {
            Value::Span(span) if !text.is_default(span) => text.statement.tells_the_time(span),
            _ => self.default_is(rows.columns[slot.position], TELLS_THE_TIME),
        }
    }

    /// Whether a column of the table has a default that passes the test.
    fn default_is(&self, column: usize, test: ExpressionTest) -> bool {
        let server = self.insert.bound.input.statement.dialect.server;
        default_is(&self.insert.layout().table.columns[column], server, test)
    }

    /// Makes the queries that evaluate the chosen values.
    pub fn queries(&self, rows: &InsertRows) -> Vec<Sql> {
        let insert = &self.insert;
        let query = |batch: &[Slot]| {
            let mut sql = insert.bound.text.sql();
            sql.push("SELECT ").join(batch, ",", |sql, slot| {
                let template = conversion::materialize(insert.kind(rows.columns[slot.position]));
                sql.wrap(&template, &insert.expression(&rows.columns, &rows.rows[slot.row], slot.position, 0));
            });
            sql.push(" LIMIT 1");
            sql
        };
        self.slots.chunks(BATCH).map(query).collect()
    }

    /// Puts the results of `queries` in the place of the chosen values.
    pub fn apply(&self, rows: &mut InsertRows, results: &[Vec<Row>]) {
        let insert = &self.insert;
        let statement = insert.bound.input.statement;
        for (slot, cell) in self.slots.iter().zip(results.iter().flatten().flatten()) {
            let column = rows.columns[slot.position];
            let kind = insert.kind(column);
            let mut literal = insert.bound.text.sql();
            conversion::push_materialized(kind, cell, &mut literal);
            rows.rows[slot.row][slot.position] = Value::Sql(literal);
            // The text does not tell whether the client's own expression gives a number or a string.
            let ambiguous = self.is_forecast && certain::depends_on_type(kind);
            let predictable = !ambiguous && certain::is_predictable(kind, cell.as_deref());
            rows.certain &= predictable || !insert.needed.stored.contains(&column);
        }
        rows.forecast = self.is_forecast;
        rows.materialized = !self.is_forecast;
        rows.certain &= !self.is_forecast || !statement.span().any(|at| statement.is(at, "SELECT"));
    }
}

/// Whether an expression has a variable in it.
fn reads_variable(insert: &BoundInsert, span: &Span) -> bool {
    span.clone().any(|at| insert.bound.input.statement.kind(at) == Some(TokenKind::Variable))
}
