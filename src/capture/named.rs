//! The keys that a predicate names. Their global locks are taken before any row lock, so a wait blocks nobody.

use super::candidates::{Partial, Value};
use super::context::Step;
use super::layout::{Layout, pick};
use super::locks::Role;
use super::{Capture, Io, Row, Sql};
use crate::sql::{Charset, ColumnRef, Span, TableRef};
use crate::types::View;
use crate::types::{Lock, quote};

/// A predicate that names more keys than this is treated like a range.
const MAX_NAMED: usize = 1000;

impl<I: Io> Capture<'_, I> {
    /// The place in the image of a column of this reference. An unqualified name that another table has too is an
    /// error in the statement, unless a join made the two equal.
    pub(super) fn place(&self, layout: &Layout, reference: &TableRef, column: &ColumnRef) -> Option<usize> {
        let ours = column.qualifier.is_empty() || self.refers_to(&column.qualifier, reference);
        layout.place_of(&column.name).filter(|_| ours)
    }

    /// Constants for key columns, such that every row that passes the predicate has one of the sets.
    fn bindings(&self, layout: &Layout, reference: &TableRef, predicate: Span) -> Vec<Partial> {
        let statement = self.text.statement;
        let (disjuncts, conjuncts) = (statement.disjuncts(predicate.clone()), statement.conjuncts(predicate.clone()));
        let mut sets = vec![Partial::new()];
        if disjuncts.len() > 1 {
            sets = disjuncts.into_iter().flat_map(|part| self.bindings(layout, reference, part)).collect();
        } else if conjuncts.len() > 1 {
            for part in conjuncts {
                let more = self.bindings(layout, reference, part);
                if sets.len() * more.len() <= MAX_NAMED {
                    let merge = |set: &Partial, other: &Partial| other.clone().into_iter().chain(set.clone()).collect();
                    sets = sets.iter().flat_map(|set| more.iter().map(move |other| merge(set, other))).collect();
                }
            }
        } else if let Some(equality) = statement.equality(predicate) {
            let keyed = |place: &usize| {
                layout.unique_keys().iter().flat_map(|key| &key.parts).any(|part| part.place == Some(*place))
            };
            let places: Vec<_> =
                equality.columns.iter().map(|column| self.place(layout, reference, column).filter(keyed)).collect();
            let set = |row: Vec<Span>| {
                let values = places.iter().zip(row).filter_map(|(place, value)| Some(((*place)?, value)));
                let exact = values.filter(|(place, value)| self.text.names_one(&layout.column(*place).kind, value));
                exact.map(|(place, value)| (place, Value::Span(value))).collect()
            };
            sets = equality.rows.into_iter().map(set).collect();
        }
        if sets.is_empty() || sets.len() > MAX_NAMED || sets.iter().any(Partial::is_empty) {
            vec![Partial::new()]
        } else {
            sets
        }
    }

    /// The whole unique keys that the predicate names, or none if some row could pass without one.
    pub(super) fn named(&self, layout: &Layout, reference: &TableRef, predicate: Span) -> Vec<Partial> {
        let whole_key = |mut set: Partial| {
            let mut keys = layout.unique_keys().iter().filter_map(|key| key.places());
            let places = keys.find(|places| places.iter().all(|place| set.contains_key(place)))?;
            set.retain(|place, _| places.contains(place));
            Some(set)
        };
        self.bindings(layout, reference, predicate)
            .into_iter()
            .map(whole_key)
            .collect::<Option<_>>()
            .unwrap_or_default()
    }

    /// The locks of named keys, and of the rows that now have those that are not the row key.
    pub(super) async fn named_locks(
        &mut self,
        layout: &Layout,
        named: &[Partial],
        roles: &[Role],
    ) -> Step<Vec<Lock>, I> {
        let rows = self.predict(layout, named, &[], false).await?;
        let mut locks: Vec<_> = rows.iter().flat_map(|row| layout.locks_of(row, roles)).collect();
        let indirect: Vec<_> = rows.into_iter().filter(|row| layout.locks[0].key(layout, row).is_none()).collect();
        let found = self.peek(View::Uncommitted, self.holders(layout, &indirect)).await?;
        locks.extend(found.iter().flat_map(|row| layout.locks_of(row, roles)));
        Ok(locks)
    }

    /// Queries, for the proxy's own connection, for the keys of rows that share a unique value with one of these.
    pub(super) fn holders(&self, layout: &Layout, rows: &[Row]) -> Vec<Sql> {
        let (select, tail) = (layout.select(Charset::UTF8, false, false), self.tail(""));
        let mut queries = Vec::new();
        for (key, spec) in layout.table.unique_keys.iter().zip(layout.unique_keys()) {
            let rows: Vec<_> = rows.iter().filter(|row| spec.key(layout, row).is_some()).collect();
            if let Some(places) = spec.places().filter(|_| spec.parts.iter().all(|part| part.prefix.is_none())) {
                let tuples: Vec<_> = rows.iter().map(|row| pick(row, &places)).collect();
                queries.extend(layout.lookups(&select, &places, &tuples, &tail));
                continue;
            }
            // Prefixes and expressions are compared as the index compares them, which may take a scan.
            for batch in rows.chunks(200) {
                let mut sql = select.clone();
                sql.join(batch, " OR ", |sql, row| {
                    sql.join(key.parts.iter().zip(&spec.parts), " AND ", |sql, (indexed, part)| {
                        let Some(place) = part.place else {
                            let expression = indexed.expression.as_deref().unwrap_or("NULL");
                            let value = hex::encode(row[part.cell].as_deref().unwrap_or_default());
                            sql.push(&format!("{}=X'{value}'", super::layout::expression_cell(expression)));
                            return;
                        };
                        let (column, mut value) = (layout.column(place), sql.emptied());
                        value.literal(&column.kind, &row[place]);
                        let cut =
                            |text: &str| part.prefix.map_or(text.into(), |length| format!("LEFT({text},{length})"));
                        sql.push(&cut(&quote(&column.name))).push("=").wrap(&cut("\0"), &value);
                    });
                });
                sql.push(&tail);
                queries.push(sql);
            }
        }
        queries
    }

    /// A condition on the row key alone that the named rows pass, if every set of constants is a row key.
    pub(super) fn row_key_condition(&self, layout: &Layout, named: &[Partial]) -> Option<Sql> {
        let is_row_key = |set: &Partial| layout.key.iter().all(|place| set.contains_key(place));
        if named.is_empty() || !named.iter().all(is_row_key) {
            return None;
        }
        let mut sql = self.text.sql();
        sql.join(named, " OR ", |sql, set| {
            sql.join(&layout.key, " AND ", |sql, place| {
                sql.push(&quote(&layout.column(*place).name)).push("=");
                match &set[place] {
                    Value::Span(span) => sql.append(&self.text.fragment(span.clone())),
                    Value::Sql(value) => sql.append(value),
                };
            });
        });
        Some(sql)
    }
}
