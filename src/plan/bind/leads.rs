//! Where to look for an insert's rows after the write.

use std::collections::BTreeSet;

use super::bound::Bound;
use crate::plan::builder::Sql;
use crate::plan::layout::Layout;
use crate::plan::queries::Index;
use crate::plan::row::{Packed, pick};
use crate::schema::Cell;
use crate::types::quote;

/// What is known of an insert's rows before it runs. Each lead makes side reads that start with
/// `Layout::select_digests`, or none.
#[derive(Default)]
pub struct Leads {
    /// The predicted rows. A value that is generated or unforeseeable is `NULL`.
    pub predicted: Vec<Packed>,
    /// The place of a column in which new rows probably lie above this value.
    pub above: Option<(usize, Cell)>,
    /// The places by which to seek rows that no key leads to.
    pub searched: Vec<usize>,
    /// The rows are sure to have the predicted values at those places, unless the statement warns.
    pub are_sure: bool,
}

impl Leads {
    /// Seeks the rows by their unique values.
    pub fn by_key(&self, bound: &Bound, layout: &Layout) -> Vec<Sql> {
        layout.duplicate_lookups(&layout.select_digests(Index::Any), &self.predicted, &bound.tail(""))
    }

    /// Seeks the rows by their other values.
    pub fn by_values(&self, bound: &Bound, layout: &Layout) -> Vec<Sql> {
        let rows = self.predicted.iter().filter(|_| !self.searched.is_empty());
        let tuples: BTreeSet<_> = rows.map(|row| pick(&row.unpack(), &self.searched)).collect();
        layout.lookups(&layout.select_digests(Index::Any), &self.searched, &tuples, &bound.tail(""))
    }

    /// Seeks `count` consecutive ids from the first that the reply gave. Unlike `ascending`, this seldom finds other
    /// transactions' rows.
    pub fn by_first_id(&self, bound: &Bound, layout: &Layout, first: u64, count: u64) -> Vec<Sql> {
        let Some(place) = layout.auto_increment().filter(|_| self.above.is_some() && first > 0 && count > 0) else {
            return Vec::new();
        };
        let range = format!(" BETWEEN {first} AND {}", first.saturating_add(count - 1));
        let mut sql = layout.select_digests(Index::Any);
        sql.push(&quote(&layout.column(place).name)).push(&range).push(&bound.tail(""));
        vec![sql]
    }

    /// Seeks all the rows that lie above.
    pub fn ascending(&self, bound: &Bound, layout: &Layout) -> Vec<Sql> {
        let Some((place, highest)) = &self.above else { return Vec::new() };
        let column = layout.column(*place);
        let mut sql = layout.select_digests(Index::Any);
        sql.push(&quote(&column.name)).push(">").literal(&column.kind, highest).push(&bound.tail(""));
        vec![sql]
    }
}
