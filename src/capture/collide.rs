//! Inserts whose rows may meet others, or whose keys are not plain: `IGNORE`, `ON DUPLICATE KEY UPDATE`, `REPLACE`,
//! `INSERT … SELECT`.
//!
//! A locking read of an absent key locks its gap, and a plain read would fix the client's snapshot. So the proxy's own
//! connection looks for rows, and the client's then reads just those, by key. After the write, the committed view
//! tells which rows are new: it cannot change under rows that this transaction has locked.

use std::collections::BTreeSet;

use super::account::accounts_for;
use super::cascade::Effect;
use super::certain::stored_as_given;
use super::context::{Step, unproved};
use super::images::Tally;
use super::insert::{Plan, TARGET};
use super::layout::{Key, Layout};
use super::moves::Moves;
use super::{Capture, Io, Row, Sql};
use crate::sql::{Assignment, Charset, Conflict, Insert};
use crate::types::View;
use crate::types::{Holding, quote};

impl<I: Io> Capture<'_, I> {
    pub(super) async fn collide(&mut self, insert: &Insert, plan: Plan) -> Step<(), I> {
        let layout = self.layout(TARGET);
        let holders = self.holders(&layout, &plan.candidates);
        let (mut follows, mut arrivals) = (Vec::new(), Vec::new());
        let overwrites = self.overwrite(&layout, insert);
        if let Some((effect, mut moves)) = overwrites {
            self.expect(TARGET, &effect)?;
            self.image_holders(&layout, holders.clone(), &mut moves).await?;
            let keys = self.images.tables[TARGET].before.keys().cloned().collect();
            arrivals = self.image_arrivals(TARGET, &moves).await?;
            follows = self.cascade(vec![(TARGET, effect, keys)]).await?;
        }
        let generated = if plan.generates { self.above_the_highest_id(&layout).await? } else { None };
        let written = self.write_and_reread(plan.rewritten, &[]).await?;
        // An upsert reports 2 for each row that it changed, so then it may have done nothing else.
        let Tally { added, changed, removed } = self.images.tables[TARGET].tally();
        let only_updated = matches!(insert.conflict, Conflict::Update(_))
            && !insert.returning
            && (added, removed, written.affected) == (0, 0, 2 * changed)
            && self.images.tables.len() == 1;
        if !only_updated {
            self.find_new_rows(&layout, insert, holders, generated, arrivals).await?;
            let certain = plan.certain.is_some_and(|columns| stored_as_given(&layout, &columns, &written));
            let images = &self.images.tables[TARGET];
            if self.needs_proof() && !accounts_for(images, insert, &plan.candidates, certain, &written) {
                return Err(unproved(&layout));
            }
        }
        self.follow(&follows, TARGET + 1).await
    }

    /// What happens to a row that holds an offered key, if anything.
    fn overwrite(&self, layout: &Layout, insert: &Insert) -> Option<(Effect, Moves)> {
        let statement = self.text.statement;
        let assignments: Vec<_> = match &insert.conflict {
            Conflict::Fail | Conflict::Ignore => return None,
            Conflict::Replace => return Some((Effect::Delete, Moves::default())),
            Conflict::Update(assignments) => assignments.iter().collect(),
        };
        // A key that is taken from the offered row is a candidate already. Any other is predicted from the old row.
        let offered = |at| {
            (statement.is_any(at, &["VALUES", "VALUE"]) && statement.is(at + 1, "("))
                || statement.column_at(at).is_some_and(|(column, _)| {
                    self.place(layout, &insert.table, &column).is_none()
                        && (!column.qualifier.is_empty() || insert.row_alias.contains(&column.name))
                })
        };
        let from_old_row = |assignment: &&Assignment| {
            !assignment.value.clone().any(offered) && !statement.is_unrepeatable(&assignment.value)
        };
        let predictable: Vec<_> = assignments.iter().copied().filter(from_old_row).collect();
        Some((
            self.assigned(layout, &insert.table, &assignments).0,
            self.assigned(layout, &insert.table, &predictable).1,
        ))
    }

    async fn image_holders(&mut self, layout: &Layout, holders: Vec<Sql>, moves: &mut Moves) -> Step<(), I> {
        let found = self.peek(View::Uncommitted, holders).await?;
        self.lock_named(found.iter().filter_map(|row| layout.row_lock(row)).collect()).await?;
        let keys: BTreeSet<_> = found.iter().map(|row| layout.key_of(row)).collect();
        let mut select = self.text.sql();
        layout.cells(select.push("SELECT "), layout.qualified(&self.text.sql(), |_| true), true);
        moves.select(&mut select);
        layout.source(&mut select, true);
        let rows = self.read(layout.lookups(&select, &layout.key, &keys, &self.tail("FOR UPDATE"))).await?;
        for mut row in rows {
            let predicted = row.split_off(layout.width());
            moves.note(layout, &row, &mut predicted.into_iter());
            self.images.tables[TARGET].add_before([row]);
        }
        self.check_size()?;
        self.lock(self.images.row_locks(), Holding::TheseRows).await
    }

    /// A query for the keys of rows with an auto-increment value above all that there are now.
    async fn above_the_highest_id(&mut self, layout: &Layout) -> Step<Option<Sql>, I> {
        let Some(column) = layout.auto_increment().map(|place| layout.column(place)) else { return Ok(None) };
        let (name, mut query) = (quote(&column.name), Sql::new(Charset::UTF8));
        let highest = column.kind.read(&format!("GREATEST(IFNULL(MAX({name}),0),0)"));
        query.push(&format!("SELECT {highest} FROM {}", layout.table.name.quoted()));
        let highest = self.peek(View::Uncommitted, vec![query]).await?.concat().pop().flatten();
        let mut query = layout.select(Charset::UTF8, false, false);
        query.push(&name).push(">").literal(&column.kind, &highest).push(&self.tail(""));
        Ok(Some(query))
    }

    async fn find_new_rows(
        &mut self,
        layout: &Layout,
        insert: &Insert,
        holders: Vec<Sql>,
        generated: Option<Sql>,
        arrivals: Vec<(usize, Key)>,
    ) -> Step<(), I> {
        let key_select = layout.select(Charset::UTF8, false, true);
        let by_key = |keys: &BTreeSet<Key>| layout.lookups(&key_select, &layout.key, keys, "");
        let keys_of = |rows: Vec<Row>| rows.iter().map(|row| layout.key_of(row)).collect::<BTreeSet<_>>();
        let arrivals = by_key(&arrivals.into_iter().map(|(_, key)| key).collect());
        let queries = holders.iter().cloned().chain(generated).chain(arrivals).collect();
        let mut unknown = keys_of(self.peek(View::Uncommitted, queries).await?);
        let (branch, name) = (self.branch, &layout.table.name);
        unknown.retain(|key| {
            !self.images.tables[TARGET].before.contains_key(key) && branch.has_row(name, key) != Some(true)
        });
        if insert.conflict == Conflict::Ignore {
            // The statement has not locked the rows that made it ignore its own, so neither must we.
            let old = keys_of(self.peek(View::Committed, by_key(&unknown)).await?);
            unknown.retain(|key| !old.contains(key) || branch.has_row(name, key).is_some());
        }
        // What another transaction has added and not committed is locked, and so is skipped.
        let lock = if self.text.statement.dialect.server.mariadb { "LOCK IN SHARE MODE" } else { "FOR SHARE" };
        let rows = self.read(self.by_key(layout, &unknown, &format!("{lock} SKIP LOCKED"))).await?;
        let mut committed = keys_of(self.peek(View::Committed, by_key(&unknown)).await?);
        committed.retain(|key| branch.has_row(name, key).is_none());
        if self.needs_proof() && matches!(insert.conflict, Conflict::Replace | Conflict::Update(_)) {
            // A row that came between our look and the write may have been overwritten unseen.
            let met = keys_of(self.peek(View::Committed, holders).await?);
            if met
                .iter()
                .any(|key| !self.images.tables[TARGET].before.contains_key(key) && branch.has_row(name, key).is_none())
            {
                return Err(unproved(layout));
            }
        }
        let new = rows.into_iter().filter(|row| !committed.contains(&layout.key_of(row)));
        self.images.tables[TARGET].add_after(new);
        Ok(())
    }
}
