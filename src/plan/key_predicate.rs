//! What a `WHERE` clause says of a table's unique keys.

use super::input::Input;
use super::layout::Layout;
use crate::sql::{Span, TableRef};

/// A predicate, reduced to its comparisons of unique key columns with constants. Binding it gives point-lookup keys.
pub enum KeyPredicate {
    /// `OR`
    Any(Vec<Self>),
    /// `AND`
    All(Vec<Self>),
    /// `=` or `IN`: the row has one of these lists of constants, each by its place in the image.
    OneOf(Vec<Vec<(usize, Span)>>),
    /// Anything else, which a row with any key may pass.
    Other,
}

impl KeyPredicate {
    /// Reduces a predicate to what it says of this table reference.
    pub(super) fn new(input: &Input, layout: &Layout, reference: &TableRef, predicate: Span) -> Self {
        let statement = input.statement;
        let reduce =
            |parts: Vec<Span>| parts.into_iter().map(|part| Self::new(input, layout, reference, part)).collect();
        let disjuncts = statement.disjuncts(predicate.clone());
        if disjuncts.len() > 1 {
            return Self::Any(reduce(disjuncts));
        }
        let conjuncts = statement.conjuncts(predicate.clone());
        if conjuncts.len() > 1 {
            return Self::All(reduce(conjuncts));
        }
        let Some(equality) = statement.equality(predicate) else { return Self::Other };
        let is_unique = |place: &usize| {
            layout.unique_keys().iter().flat_map(|key| &key.parts).any(|part| part.place == Some(*place))
        };
        let places: Vec<_> =
            equality.columns.iter().map(|column| input.place(layout, reference, column).filter(is_unique)).collect();
        if places.iter().all(Option::is_none) {
            return Self::Other;
        }
        let constants =
            |row: Vec<Span>| places.iter().zip(row).filter_map(|(place, value)| Some(((*place)?, value))).collect();
        Self::OneOf(equality.rows.into_iter().map(constants).collect())
    }

    /// Whether every row that passes has constants at all of these places.
    pub(super) fn fixes(&self, places: &[usize]) -> bool {
        places.iter().all(|&place| self.fixes_one(place))
    }

    /// Whether every row that passes has a constant at this place.
    fn fixes_one(&self, place: usize) -> bool {
        match self {
            Self::Any(parts) => parts.iter().all(|part| part.fixes_one(place)),
            Self::All(parts) => parts.iter().any(|part| part.fixes_one(place)),
            Self::OneOf(rows) => rows.iter().all(|row| row.iter().any(|(own, _)| *own == place)),
            Self::Other => false,
        }
    }
}
