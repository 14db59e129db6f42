//! Predicts where a key update takes its rows. The query that finds the rows also computes their new keys.

use std::collections::{BTreeMap, BTreeSet};

use super::bound::Bound;
use crate::plan::builder::Sql;
use crate::plan::conversion;
use crate::plan::effect::Effect;
use crate::plan::layout::Layout;
use crate::plan::queries::Index;
use crate::plan::row::{Key, Row, pick};
use crate::plan::write::Target;
use crate::schema::Cell;
use crate::sql::ColumnRef;

/// The longest SQL of a value that later assignments build on. Values that feed each other would grow without bound.
const MAX_VALUE_BYTES: usize = 1 << 16;

/// What is known of the new keys of a key update, and the SQL that predicts them.
#[derive(Default)]
pub struct KeyMoves {
    /// For assigned places of the row key, the SQL that reads the predicted cell.
    predictions: BTreeMap<usize, Sql>,
    /// The places of the row key that are predicted, or stay as they are.
    places: Vec<usize>,
    /// The new cells at those places.
    tuples: BTreeSet<Key>,
    /// Some prediction has `NOW()` or one of its kin in it.
    pub tells_the_time: bool,
}

impl KeyMoves {
    /// Makes the SQL that predicts the new keys. Each assignment sees the values that those before it gave.
    pub fn new(bound: &Bound, target: &Target) -> Self {
        let Bound { input, text } = bound;
        let Target { layout, reference, effect, .. } = target;
        let statement = input.statement;
        let mut moves = Self::default();
        let Effect::Update(changing) = effect else { return moves };
        let mut values: BTreeMap<usize, Sql> = BTreeMap::new();
        for &(place, ref span) in &target.key_update.0 {
            let column = layout.column(place);
            let earlier = |column: &ColumnRef| {
                let value = values.get(&input.place(layout, reference, column)?);
                value.filter(|_| !input.variables.simultaneous_assignment).cloned()
            };
            moves.predictions.remove(&place);
            if input.is_unforeseeable(span) || text.is_default(span) {
                continue;
            }
            let typed =
                text.sql().wrap(&conversion::typed(&column.kind), &text.substituted(span.clone(), &earlier)).clone();
            if layout.key.contains(&place) && conversion::is_predictable(&column.kind) {
                let cell = column.kind.read(&conversion::numbered(&column.kind));
                moves.predictions.insert(place, text.sql().wrap(&cell, &typed).clone());
                moves.tells_the_time |= statement.tells_the_time(span);
            }
            if typed.finish().is_ok_and(|sql| sql.len() < MAX_VALUE_BYTES) {
                values.insert(place, typed);
            }
        }
        if effect.moves_keys(layout) {
            let is_known = |place: &usize| {
                moves.predictions.contains_key(place)
                    || !changing.contains(place) && conversion::is_predictable(&layout.column(*place).kind)
            };
            moves.places = layout.key.iter().copied().filter(is_known).collect();
        }
        moves
    }

    /// Adds the cells of the new key to a select list.
    pub(super) fn select(&self, sql: &mut Sql) {
        for cell in self.predictions.values() {
            sql.push(",").append(cell);
        }
    }

    /// Notes where a row will move, and takes the cells of its new key off `cells`.
    pub(super) fn note(&mut self, row: &Row, cells: &mut impl Iterator<Item = Cell>) {
        if self.places.is_empty() {
            return;
        }
        let mut row = row.clone();
        for &place in self.predictions.keys() {
            row[place] = cells.next().flatten();
        }
        self.tuples.insert(pick(&row, &self.places));
    }

    /// Makes the side reads that seek the rows at their new keys.
    pub fn searches(&self, bound: &Bound, layout: &Layout) -> Vec<Sql> {
        layout.lookups(&layout.select_digests(Index::Any), &self.places, &self.tuples, &bound.tail(""))
    }
}
