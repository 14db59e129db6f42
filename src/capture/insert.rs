//! `INSERT` and `REPLACE`: the choice of method, and the quick one for plain rows.

use std::collections::BTreeSet;

use super::candidates::Value;
use super::context::{Fires, Step, missing, unproved};
use super::layout::Layout;
use super::locks::Role;
use super::source::{Needs, Offer};
use super::undo_off::Actions;
use super::{Capture, Images, Io, Row, Sql};
use crate::schema::Kind;
use crate::sql::{Conflict, Insert, Source};
use crate::types::quote;

/// The inserted table is the first that is imaged.
pub const TARGET: usize = 0;

/// What is known of the rows before they are written.
pub struct Plan {
    pub candidates: Vec<Row>,
    /// The server picks the auto-increment value of some row.
    pub generates: bool,
    pub rewritten: Option<Sql>,
    /// The columns that the candidates were predicted from, if the statement is certain to offer those values.
    pub certain: Option<BTreeSet<usize>>,
}

impl<I: Io> Capture<'_, I> {
    pub async fn insert(mut self, insert: &Insert) -> Step<Images, I> {
        let table = self.find(&insert.table).await?.ok_or_else(|| missing(&insert.table))?;
        let written = std::slice::from_ref(&table);
        if let Some(policy) = self.skipping(written) {
            return self.write_without_undo(policy, written, Actions::of_insert(&insert.conflict)).await;
        }
        self.enter(table, Fires { update: false, insert_and_delete: true })?;
        let layout = self.layout(TARGET);
        let replaces = matches!(insert.conflict, Conflict::Replace | Conflict::Update(_));
        // A new row is found by its auto-increment value or its row key, an old one by any unique key.
        let counted = !replaces && self.always_generates(&layout, insert)?;
        let keys = if replaces { layout.table.unique_keys.len() } else { usize::from(!counted) };
        let needs = Needs::of(&layout, keys, self.text.statement.dialect);
        if counted && matches!(insert.source, Source::Query(_)) {
            self.collide(insert, Plan { candidates: Vec::new(), generates: true, rewritten: None, certain: None })
                .await?;
            return self.finish().await;
        }
        let offer = self.offer(&layout, insert, &needs).await?;
        let candidates = self.candidates(&layout, &self.partials(&layout, &offer, &needs), &needs).await?;
        // A row that is already there goes on existing, so its children need not wait.
        let keeps = matches!(insert.conflict, Conflict::Ignore | Conflict::Update(_));
        let roles = if keeps { &[Role::Key, Role::Refers][..] } else { &[Role::Key, Role::Refers, Role::Exists] };
        self.lock_named(candidates.iter().flat_map(|row| layout.locks_of(row, roles)).collect()).await?;
        let rewritten = self.rewrite(&layout, insert, &offer);
        match self.new_rows(&layout, insert, &offer, &candidates, counted) {
            Some(queries) => {
                let written = self.io.write(Vec::new(), rewritten, queries).await?;
                self.images.tables[TARGET].add_after(written.after.into_iter().flatten());
                // `LAST_INSERT_ID()` finds older rows if this statement generated nothing after all.
                let (after, first) =
                    (&self.images.tables[TARGET].after, vec![Some(written.insert_id.to_string().into())]);
                if after.len() as u64 != written.affected || (counted && !after.contains_key(&first)) {
                    return Err(unproved(&layout));
                }
            }
            None => {
                let generates =
                    layout.auto_increment().is_some_and(|place| candidates.iter().any(|row| row[place].is_none()));
                let certain =
                    self.offers_certain_keys(&layout, &offer, &needs).then(|| &needs.stored | &needs.generated);
                self.collide(insert, Plan { candidates, generates, rewritten, certain }).await?;
            }
        }
        self.finish().await
    }

    fn always_generates(&self, layout: &Layout, insert: &Insert) -> Step<bool, I> {
        let Some(place) = layout.auto_increment() else { return Ok(false) };
        let given = self.given_columns(layout, insert)?.iter().position(|&column| column == layout.columns[place]);
        let generates = |span| {
            self.text.is_null(span)
                || (self.settings.zero_generates && (self.is_default(span) || self.text.integer(span) == Some(0)))
        };
        Ok(match (given, &insert.source) {
            (None, _) => true,
            (Some(at), Source::Rows(rows)) => rows.iter().all(|row| generates(&row[at])),
            (Some(_), Source::Query(_)) => false,
        })
    }

    /// Queries that can find no row but those that a plain `INSERT … VALUES` has just added.
    fn new_rows(
        &self,
        layout: &Layout,
        insert: &Insert,
        offer: &Offer,
        candidates: &[Row],
        counted: bool,
    ) -> Option<Vec<Sql>> {
        let statement = self.text.statement;
        // An allowed trigger may set the key.
        let unsure = self.cautious
            || offer.forecast
            || layout.table.triggers.insert
            || layout.table.triggers.hidden
            || (counted && insert.returning);
        if unsure || insert.conflict != Conflict::Fail || matches!(insert.source, Source::Query(_)) {
            return None;
        }
        if !counted {
            // Had a row with such a key been there, the statement would have failed.
            let exact = |row: &[Value], place: usize| {
                let column = layout.column(place);
                let at = offer.columns.iter().position(|&given| given == layout.columns[place]);
                let plain = matches!(column.kind, Kind::Integer { .. } | Kind::Text { .. } | Kind::Bytes { .. });
                plain
                    && at.is_some_and(|at| match &row[at] {
                        Value::Span(span) => statement.is_constant(span) && self.text.names_one(&column.kind, span),
                        Value::Sql(_) => true,
                    })
            };
            let keys: Vec<_> = candidates.iter().map(|row| layout.key_of(row)).collect();
            let known = keys.iter().flatten().all(Option::is_some)
                && offer.rows.iter().all(|row| layout.key.iter().all(|&place| exact(row, place)));
            return known.then(|| self.by_key(layout, &keys, "LOCK IN SHARE MODE"));
        }
        // One statement with a known number of rows gets consecutive values.
        let alone = layout.auto_increment().is_some_and(|place| layout.key == [place]);
        if !alone || statement.span().any(|at| statement.is(at, "LAST_INSERT_ID") && !statement.is(at + 2, ")")) {
            return None;
        }
        // The server is asked for the step, as a cluster or a stored function can change it unseen.
        let steps: Vec<_> = (0..offer.rows.len()).collect();
        let query = |steps: &[usize]| {
            let mut sql = layout.select(self.charset(), true, true);
            sql.push(&quote(&layout.column(layout.key[0]).name)).push(" IN (");
            sql.join(steps, ",", |sql, step| match step {
                0 => _ = sql.push("LAST_INSERT_ID()+0"),
                _ => _ = sql.push(&format!("LAST_INSERT_ID()+{step}*@@auto_increment_increment")),
            });
            sql.push(")").push(&self.tail("LOCK IN SHARE MODE"));
            sql
        };
        Some(steps.chunks(400).map(query).collect())
    }
}
