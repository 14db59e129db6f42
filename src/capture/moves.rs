//! Assignments that change a row's key.
//!
//! The query that finds the rows also predicts their new keys. Images are then taken at old and new keys alike, and
//! since an update leaves as many rows as it found, a row that went anywhere else is missed by the count.

use std::collections::{BTreeMap, BTreeSet};

use super::cascade::Effect;
use super::context::Step;
use super::layout::{Key, Layout};
use super::text::Text;
use super::{Capture, Cause, Io, Refused, Row, Sql, store};
use crate::schema::Cell;
use crate::sql::{Assignment, Charset, ColumnRef, Span, TableRef};
use crate::types::View;

/// Each row with a random new key adds a `WHEN` to the statement, which every row passes through.
const MAX_RANDOM: usize = 2000;

#[derive(Default)]
pub struct Moves {
    /// For each assigned place of the row key, the SQL that reads its predicted cell.
    predictions: BTreeMap<usize, Sql>,
    /// An assignment that would give another key the second time, with its place and the SQL that evaluates it.
    random: Option<(Span, usize, Sql)>,
    /// The new key of each old one, and the random value behind it.
    moved: Vec<(Key, Key, Cell)>,
}

impl Moves {
    pub fn is_empty(&self) -> bool {
        self.predictions.is_empty() && self.random.is_none()
    }

    /// Adds to a select list.
    pub fn select(&self, sql: &mut Sql) {
        for cell in self.predictions.values().chain(self.random.iter().map(|(_, _, value)| value)) {
            sql.push(",").append(cell);
        }
    }

    /// Takes the cells that `select` added.
    pub fn note(&mut self, layout: &Layout, row: &Row, cells: &mut impl Iterator<Item = Cell>) {
        if self.is_empty() {
            return;
        }
        let mut new = row.clone();
        for &place in self.predictions.keys() {
            new[place] = store::rounded(&layout.column(place).kind, cells.next().flatten());
        }
        let mut value = None;
        if let Some((_, place, _)) = self.random {
            value = cells.next().flatten();
            new[place].clone_from(&value);
        }
        self.moved.push((layout.key_of(row), layout.key_of(&new), value));
    }

    /// The random assignment's value, and an expression that gives each row what was drawn for it.
    pub fn frozen(&self, text: Text, layout: &Layout, qualifier: &Sql) -> Result<Option<(Span, Sql)>, Refused> {
        let Some((span, place, _)) = self.random.as_ref().filter(|_| !self.moved.is_empty()) else { return Ok(None) };
        if self.moved.len() > MAX_RANDOM {
            let cause = format!("it gives more than {MAX_RANDOM} rows keys that cannot be predicted");
            return Err(Refused::new(cause, "update fewer rows at a time").of(Cause::Limit));
        }
        let mut sql = qualifier.emptied();
        // The expression is never evaluated, but is still there for the warnings that parsing it gives.
        sql.wrap(" CASE WHEN IF(1,0,(\0) IS NULL) THEN NULL", &text.copy(span.clone()));
        for (old, _, value) in &self.moved {
            layout.pin(sql.push(" WHEN "), qualifier, &BTreeSet::from([old.clone()]));
            store::frozen(&layout.column(*place).kind, value, sql.push(" THEN "));
        }
        sql.push(" END ");
        Ok(Some((span.clone(), sql)))
    }
}

impl<I: Io> Capture<'_, I> {
    /// What assignments do to the rows of a reference. Each sees the values that those before it gave.
    pub(super) fn assigned(
        &self,
        layout: &Layout,
        reference: &TableRef,
        assignments: &[&Assignment],
    ) -> (Effect, Moves) {
        let statement = self.text.statement;
        let place = |column: &ColumnRef| self.place(layout, reference, column);
        // `id = id` and `id = LAST_INSERT_ID(id)` are idioms that change nothing.
        let changes = |assignment: &&&Assignment| {
            let mut value = assignment.value.clone();
            if statement.is(value.start, "LAST_INSERT_ID") {
                value.start += 1;
            }
            statement
                .column(statement.unwrapped(value))
                .is_none_or(|column| place(&column) != place(&assignment.column))
        };
        let assigned: Vec<_> =
            assignments.iter().filter(changes).filter_map(|a| Some((place(&a.column)?, &a.value))).collect();
        let effect = Effect::update(layout, assigned.iter().map(|(place, _)| *place));
        let mut moves = Moves::default();
        let last_key = assigned.iter().rposition(|(place, _)| layout.key.contains(place)).map_or(0, |last| last + 1);
        let mut values: BTreeMap<usize, Sql> = BTreeMap::new();
        for &(target, span) in &assigned[..last_key] {
            let column = layout.column(target);
            let earlier = |column: &ColumnRef| {
                values.get(&place(column)?).filter(|_| !self.settings.simultaneous_assignment).cloned()
            };
            let mut value = self.text.substituted(span.clone(), &earlier);
            if span.len() == 1 && statement.is(span.start, "DEFAULT") {
                value = self.text.sql();
                value.push(store::default(column));
            }
            let (mut stored, mut cell) = (self.text.sql(), self.text.sql());
            stored.wrap(&store::stored(column), &value);
            if layout.key.contains(&target) && statement.is_unrepeatable(span) && moves.random.is_none() {
                cell.wrap(&store::freeze(&column.kind), &value);
                moves.random = Some((span.clone(), target, cell));
            } else if layout.key.contains(&target) {
                cell.wrap(&column.kind.read("(\0)"), &stored);
                moves.predictions.insert(target, cell);
            }
            // A value that is built on itself again and again would grow without bound.
            if stored.finish().is_ok_and(|sql| sql.len() < 1 << 16) {
                values.insert(target, stored);
            }
        }
        (effect, moves)
    }

    /// Images the rows that already stand at new keys, and gives those keys. Absent keys are not locked, as that would
    /// lock their gaps.
    pub(super) async fn image_arrivals(&mut self, table: usize, moves: &Moves) -> Step<Vec<(usize, Key)>, I> {
        let layout = self.layout(table);
        let new = moves.moved.iter().map(|(_, new, _)| new).filter(|key| key.iter().all(Option::is_some));
        let new: BTreeSet<_> = new.filter(|key| !self.images.tables[table].before.contains_key(*key)).collect();
        let queries = layout.lookups(&layout.select(Charset::UTF8, false, true), &layout.key, new.iter().copied(), "");
        let taken: Vec<_> = self.peek(View::Uncommitted, queries).await?.iter().map(|row| layout.key_of(row)).collect();
        let rows = self.read(self.by_key(&layout, &taken, "LOCK IN SHARE MODE")).await?;
        self.images.tables[table].add_before(rows);
        Ok(new.into_iter().map(|key| (table, key.clone())).collect())
    }
}
