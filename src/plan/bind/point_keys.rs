//! The point-lookup keys of a predicate. Their global locks are taken before any row lock, so a wait blocks nobody.

use super::bound::Bound;
use super::text::{PartialRow, Value};
use crate::plan::builder::Sql;
use crate::plan::key_predicate::KeyPredicate;
use crate::plan::layout::Layout;
use crate::sql::Span;
use crate::types::quote;

/// A predicate that names more keys than this is treated like a range.
const MAX_KEYS: usize = 1000;

/// Whole unique keys, such that every row that passes a predicate has one of them. There are none if some row could
/// pass without.
pub struct PointKeys(pub Vec<PartialRow>);

impl PointKeys {
    /// Finds the keys that a predicate names with these values.
    pub fn new(bound: &Bound, layout: &Layout, predicate: &KeyPredicate) -> Self {
        let whole_key = |mut row: PartialRow| {
            let mut keys = layout.unique_keys().iter().filter_map(|key| key.places());
            let places = keys.find(|places| places.iter().all(|place| row.contains_key(place)))?;
            row.retain(|place, _| places.contains(place));
            Some(row)
        };
        let keys: Option<_> = constants(bound, layout, predicate).into_iter().map(whole_key).collect();
        Self(keys.unwrap_or_default())
    }

    /// Whether there are keys, and each is a row key.
    pub fn are_row_keys(&self, layout: &Layout) -> bool {
        !self.0.is_empty() && self.0.iter().all(|row| layout.key.iter().all(|place| row.contains_key(place)))
    }

    /// Makes a condition on the row key alone that just these rows pass, or returns `None` unless they are row keys.
    pub fn row_key_condition(&self, bound: &Bound, layout: &Layout) -> Option<Sql> {
        if !self.are_row_keys(layout) {
            return None;
        }
        let mut sql = bound.text.sql();
        sql.join(&self.0, " OR ", |sql, row| {
            sql.join(&layout.key, " AND ", |sql, place| {
                sql.push(&quote(&layout.column(*place).name)).push("=").append(&bound.text.value(&row[place]));
            });
        });
        Some(sql)
    }

    /// Returns the keyed values that the rows will have once they are given these constants.
    pub fn updated(&self, constants: &[(usize, Span)]) -> Vec<PartialRow> {
        let update = |key: &PartialRow| {
            let mut row = key.clone();
            row.extend(constants.iter().map(|(place, span)| (*place, Value::Span(span.clone()))));
            row
        };
        self.0.iter().map(update).collect()
    }
}

/// Returns sets of constants for key columns, such that every row that passes the predicate has one of the sets. One
/// empty set says nothing of the rows.
fn constants(bound: &Bound, layout: &Layout, predicate: &KeyPredicate) -> Vec<PartialRow> {
    let unknown = || vec![PartialRow::new()];
    let sets = match predicate {
        KeyPredicate::Any(parts) => parts.iter().flat_map(|part| constants(bound, layout, part)).collect(),
        KeyPredicate::All(parts) => {
            parts.iter().fold(unknown(), |sets, part| combine(sets, &constants(bound, layout, part)))
        }
        KeyPredicate::OneOf(rows) => {
            let set = |row: &Vec<(usize, Span)>| {
                let exact =
                    row.iter().filter(|(place, value)| bound.text.names_one(&layout.column(*place).kind, value));
                exact.map(|(place, value)| (*place, Value::Span(value.clone()))).collect()
            };
            rows.iter().map(set).collect()
        }
        KeyPredicate::Other => unknown(),
    };
    if sets.is_empty() || sets.len() > MAX_KEYS || sets.iter().any(PartialRow::is_empty) { unknown() } else { sets }
}

/// Combines each of `sets` with each of `more`, unless that makes too many. Where both have a column, `sets` wins.
fn combine(sets: Vec<PartialRow>, more: &[PartialRow]) -> Vec<PartialRow> {
    if sets.len() * more.len() > MAX_KEYS {
        return sets;
    }
    let merge = |set: &PartialRow, other: &PartialRow| other.clone().into_iter().chain(set.clone()).collect();
    sets.iter().flat_map(|set| more.iter().map(move |other| merge(set, other))).collect()
}
