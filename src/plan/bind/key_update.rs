//! Follows rows through a key update.
//!
//! The query that finds the rows also predicts their new keys. Images are then taken at old and new keys alike, and
//! since an update leaves as many rows as it found, a row that went anywhere else is missed by the count.

use std::collections::{BTreeMap, BTreeSet};

use super::bound::Bound;
use crate::plan::assignments::KeyUpdate;
use crate::plan::builder::Sql;
use crate::plan::conversion;
use crate::plan::error::{Cause, Refused};
use crate::plan::layout::Layout;
use crate::plan::queries::Index;
use crate::plan::row::{Key, Row};
use crate::schema::Cell;
use crate::sql::{ColumnRef, Span, TableRef};

/// How many rows may get a random key. Each adds a `WHEN` to the statement, which every row passes through.
const MAX_RANDOM: usize = 2000;

/// The longest SQL of a value that later assignments build on. Values that feed each other would grow without bound.
const MAX_VALUE_BYTES: usize = 1 << 16;

/// The old and new keys of the rows of a key update, and the SQL that predicts them.
#[derive(Default)]
pub struct KeyMoves {
    /// For each assigned place of the row key, the SQL that reads its predicted cell.
    predictions: BTreeMap<usize, Sql>,
    random: Option<RandomAssignment>,
    moved: Vec<Move>,
}

/// An assignment that would give another key the second time, and so is materialized.
struct RandomAssignment {
    place: usize,
    /// The client's expression.
    span: Span,
    /// The SQL that evaluates it.
    value: Sql,
}

/// One row's change of key.
struct Move {
    old: Key,
    new: Key,
    /// What the random assignment gave this row.
    drawn: Cell,
}

impl KeyMoves {
    /// Makes the SQL that predicts the new keys. Each assignment sees the values that those before it gave.
    pub fn new(bound: &Bound, layout: &Layout, reference: &TableRef, update: &KeyUpdate) -> Self {
        let Bound { input, text } = bound;
        let statement = input.statement;
        let mut moves = Self::default();
        let mut values: BTreeMap<usize, Sql> = BTreeMap::new();
        for &(place, ref span) in &update.0 {
            let column = layout.column(place);
            let earlier = |column: &ColumnRef| {
                let value = values.get(&input.place(layout, reference, column)?);
                value.filter(|_| !input.variables.simultaneous_assignment).cloned()
            };
            let mut value = text.substituted(span.clone(), &earlier);
            if span.len() == 1 && statement.is(span.start, "DEFAULT") {
                value = text.sql();
                value.push(conversion::default(column));
            }
            let mut stored = text.sql();
            stored.wrap(&conversion::stored(column), &value);
            let mut cell = text.sql();
            if layout.key.contains(&place) && statement.is_unrepeatable(span) && moves.random.is_none() {
                cell.wrap(&conversion::materialize(&column.kind), &value);
                moves.random = Some(RandomAssignment { place, span: span.clone(), value: cell });
            } else if layout.key.contains(&place) {
                cell.wrap(&column.kind.read("(\0)"), &stored);
                moves.predictions.insert(place, cell);
            }
            if stored.finish().is_ok_and(|sql| sql.len() < MAX_VALUE_BYTES) {
                values.insert(place, stored);
            }
        }
        moves
    }

    /// Adds the cells of the new key to a select list.
    pub(super) fn select(&self, sql: &mut Sql) {
        for cell in self.predictions.values().chain(self.random.iter().map(|random| &random.value)) {
            sql.push(",").append(cell);
        }
    }

    /// Makes the locking reads of the rows with these keys, each followed by the cells of its new key.
    pub fn rows_by_key(&self, bound: &Bound, layout: &Layout, keys: &BTreeSet<Key>) -> Vec<Sql> {
        let mut select = bound.text.sql();
        layout.cells(select.push("SELECT "), layout.qualified(&bound.text.sql(), |_| true), true);
        self.select(&mut select);
        layout.source(&mut select, Index::RowKey);
        layout.lookups(&select, &layout.key, keys, &bound.tail("FOR UPDATE"))
    }

    /// Notes where a row will move, and takes the cells of its new key off `cells`.
    pub fn note(&mut self, layout: &Layout, row: &Row, cells: &mut impl Iterator<Item = Cell>) {
        if self.predictions.is_empty() && self.random.is_none() {
            return;
        }
        let mut new = row.clone();
        for &place in self.predictions.keys() {
            new[place] = conversion::rounded(&layout.column(place).kind, cells.next().flatten());
        }
        let mut drawn = None;
        if let Some(random) = &self.random {
            drawn = cells.next().flatten();
            new[random.place].clone_from(&drawn);
        }
        self.moved.push(Move { old: layout.key_of(row), new: layout.key_of(&new), drawn });
    }

    /// Lists the new keys that have no `NULL` in them.
    pub fn new_keys(&self) -> impl Iterator<Item = &Key> {
        self.moved.iter().map(|moved| &moved.new).filter(|key| key.iter().all(Option::is_some))
    }

    /// Returns the span of the random assignment's value, and an expression for its place that gives each row what was
    /// drawn for it.
    pub(super) fn materialized(
        &self,
        bound: &Bound,
        layout: &Layout,
        qualifier: &Sql,
    ) -> Result<Option<(Span, Sql)>, Refused> {
        let Some(random) = self.random.as_ref().filter(|_| !self.moved.is_empty()) else { return Ok(None) };
        if self.moved.len() > MAX_RANDOM {
            let cause = format!("it gives more than {MAX_RANDOM} rows keys that cannot be predicted");
            return Err(Refused::new(cause, "update fewer rows at a time").of(Cause::Limit));
        }
        let mut sql = bound.text.sql();
        // The expression is never evaluated, but is still there for the warnings that parsing it gives.
        sql.wrap(" CASE WHEN IF(1,0,(\0) IS NULL) THEN NULL", &bound.text.copy(random.span.clone()));
        for moved in &self.moved {
            layout.pin(sql.push(" WHEN "), qualifier, &BTreeSet::from([moved.old.clone()]));
            conversion::push_materialized(&layout.column(random.place).kind, &moved.drawn, sql.push(" THEN "));
        }
        sql.push(" END ");
        Ok(Some((random.span.clone(), sql)))
    }
}
