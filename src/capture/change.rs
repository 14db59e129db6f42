//! `UPDATE` and `DELETE`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::candidates::{Partial, Value};
use super::cascade::Effect;
use super::context::{Fires, Step, missing, unproved};
use super::layout::{Key, Layout};
use super::locks::Role;
use super::moves::Moves;
use super::undo_off::Actions;
use super::{Capture, Images, Io, Refused, Row, Sql, Written};
use crate::schema::Table;
use crate::sql::{Assignment, Change, ChangeAction, Span, TableRef};
use crate::types::{Holding, Lock};

/// A table reference whose rows the statement writes.
struct Target<'c> {
    reference: &'c TableRef,
    table: usize,
    layout: Arc<Layout>,
    effect: Effect,
    assignments: Vec<&'c Assignment>,
    moves: Moves,
    /// The rows that the predicate found. An outer join may also find none, which is a key of `NULL`s.
    found: BTreeSet<Key>,
}

/// A table reference that the statement writes, its table, and the assignments to it.
type WrittenTable<'c> = (&'c TableRef, Arc<Table>, Vec<&'c Assignment>);

impl<I: Io> Capture<'_, I> {
    pub async fn change(mut self, change: &Change) -> Step<Images, I> {
        let written = self.written_tables(change).await?;
        let tables: Vec<_> = written.iter().map(|(_, table, _)| table.clone()).collect();
        if let Some(policy) = self.skipping(&tables) {
            let deletes = matches!(change.action, ChangeAction::Delete(_));
            return self
                .write_without_undo(policy, &tables, Actions { inserts: false, updates: !deletes, deletes })
                .await;
        }
        let mut targets = self.targets(change, written)?;
        let mut locks = Vec::new();
        let (mut by_key, mut named_count) = (None, 0);
        for target in &targets {
            let named = self.named(&target.layout, target.reference, change.filter.clone());
            (by_key, named_count) = (self.row_key_condition(&target.layout, &named), named.len());
            locks.extend(self.early_locks(target, &named).await?);
            if named.is_empty() && change.from.is_single() && change.limit.is_empty() && !self.io.can_step_back() {
                let rows =
                    self.look(&target.layout, target.reference, change.filter.clone(), &target.assignments).await?;
                locks.extend(rows.iter().filter_map(|row| target.layout.row_lock(row)));
            }
        }
        // Counts cannot vouch for rows that move or cascade.
        let provable = !self.cautious
            && targets
                .iter()
                .all(|target| target.moves.is_empty() && target.effect.cascades(&target.layout).is_empty());
        let by_key = by_key.filter(|_| provable && change.from.is_single());
        // A registration takes several locks in no order, and keeps some when it fails.
        let hoping = by_key.is_some()
            && named_count == 1
            && self.is_brief(&targets[0])
            && self.io.hope(&targets[0].layout.label);
        self.lock_named(locks).await?;
        match by_key {
            Some(condition) => {
                let changed = self.change_named_rows(change, &targets[0], &condition, hoping).await?;
                // A row that is absent or fails the predicate may be so only until a rollback.
                if hoping && changed == 0 {
                    return Err(unproved(&targets[0].layout));
                }
            }
            None => self.change_found_rows(change, &mut targets, provable).await?,
        }
        self.finish().await
    }

    /// Whether the statement needs no lock but its row's, waits for nothing once it has that, and can run twice unseen.
    fn is_brief(&self, target: &Target<'_>) -> bool {
        let statement = self.text.statement;
        matches!(&target.effect, Effect::Update(places) if !places.iter().any(|place| target.layout.is_keyed(*place)))
            && !self.images.tables[target.table].triggers_allowed
            && !statement.has_effects(&statement.span())
            && !statement
                .span()
                .any(|at| statement.is_any(at, &["SELECT", "TABLE", "SLEEP", "BENCHMARK", "LAST_INSERT_ID"]))
            && statement.foreign_calls().is_ok_and(|calls| calls.is_empty())
    }

    async fn written_tables<'c>(&mut self, change: &'c Change) -> Step<Vec<WrittenTable<'c>>, I> {
        let mut tables = Vec::new();
        for reference in &change.from.tables {
            tables.push((reference, self.find(reference).await?));
        }
        let unclear = || Refused::new("rowback cannot tell which table it writes", "qualify each name with its table");
        let mut written: BTreeMap<usize, Vec<&Assignment>> = BTreeMap::new();
        match &change.action {
            ChangeAction::Delete(names) if names.is_empty() && change.from.is_single() => {
                _ = written.insert(0, Vec::new())
            }
            ChangeAction::Delete(names) => {
                for name in names {
                    let meant = |(reference, _): &(&TableRef, _)| self.refers_to(name, reference);
                    // Where schemas differ, the bare name means the table in the default one.
                    let local = tables.iter().position(|table| meant(table) && table.0.schema.is_none());
                    written.insert(local.or_else(|| tables.iter().position(meant)).ok_or_else(unclear)?, Vec::new());
                }
            }
            ChangeAction::Update(assignments) => {
                for assignment in assignments {
                    let column = &assignment.column;
                    let has = |(reference, table): &(&TableRef, Option<Arc<Table>>)| {
                        (column.qualifier.is_empty() || self.refers_to(&column.qualifier, reference))
                            && table.as_ref().is_none_or(|table| table.column(&column.name).is_some())
                    };
                    // A join can merge two columns of one name; whichever is meant is then among the targets.
                    let owners: Vec<_> = (0..tables.len()).filter(|&place| has(&tables[place])).collect();
                    if owners.is_empty() {
                        return Err(super::Stop::Retry(unclear()));
                    }
                    owners.into_iter().for_each(|owner| written.entry(owner).or_default().push(assignment));
                }
            }
        }
        let mut found = Vec::new();
        for (place, assignments) in written {
            let (reference, table) = tables[place].clone();
            found.push((reference, table.ok_or_else(|| missing(reference))?, assignments));
        }
        if found.is_empty() { Err(unclear().into()) } else { Ok(found) }
    }

    fn targets<'c>(&mut self, change: &Change, written: Vec<WrittenTable<'c>>) -> Step<Vec<Target<'c>>, I> {
        let mut targets = Vec::new();
        for (reference, table, assignments) in written {
            let table = self.enter(table, Fires::default())?;
            let layout = self.layout(table);
            let (effect, moves) = match change.action {
                ChangeAction::Delete(_) => (Effect::Delete, Moves::default()),
                ChangeAction::Update(_) => self.assigned(&layout, reference, &assignments),
            };
            self.expect(table, &effect)?;
            targets.push(Target { reference, table, layout, effect, assignments, moves, found: BTreeSet::new() });
        }
        Ok(targets)
    }

    /// The named rows, and the unique values and parents that constants in `SET` would give them.
    async fn early_locks(&mut self, target: &Target<'_>, named: &[Partial]) -> Step<Vec<Lock>, I> {
        let layout = &target.layout;
        let roles: &[Role] = if target.effect == Effect::Delete { &[Role::Key, Role::Exists] } else { &[Role::Key] };
        let mut locks = self.named_locks(layout, named, roles).await?;
        let constant = |assignment: &&Assignment| {
            let place = layout.place_of(&assignment.column.name).filter(|place| layout.is_keyed(*place))?;
            self.text.statement.is_constant(&assignment.value).then(|| (place, Value::Span(assignment.value.clone())))
        };
        let given: Partial = target.assignments.iter().filter_map(constant).collect();
        if !given.is_empty() && !named.is_empty() {
            let rows: Vec<Partial> =
                named.iter().map(|key| key.clone().into_iter().chain(given.clone()).collect()).collect();
            for row in self.predict(layout, &rows, &[], false).await? {
                locks.extend(layout.locks_of(&row, &[Role::Key, Role::Refers]));
            }
        }
        Ok(locks)
    }

    /// The predicate names row keys, so both images and the write go in one flight. Returns how many rows it changed.
    async fn change_named_rows(
        &mut self,
        change: &Change,
        target: &Target<'_>,
        condition: &Sql,
        hoping: bool,
    ) -> Step<u64, I> {
        let mut query = target.layout.select(self.charset(), true, true);
        query.append(condition).push(&self.tail(if hoping { "FOR UPDATE NOWAIT" } else { "FOR UPDATE" }));
        let mut written = self.io.write(vec![query.clone()], None, vec![query]).await?;
        let images = &mut self.images.tables[target.table];
        images.add_before(written.before.drain(..).flatten());
        images.add_after(written.after.drain(..).flatten());
        self.prove(change, &written).map(|()| written.changed)
    }

    /// Each row that differs was changed by the statement. If they are as many as it changed, there is no other.
    fn prove(&self, change: &Change, written: &Written) -> Step<(), I> {
        let tallies = || self.images.tables.iter().map(|table| table.tally());
        let (seen, reported) = match change.action {
            ChangeAction::Update(_) => (tallies().map(|tally| tally.changed).sum::<u64>(), written.changed),
            ChangeAction::Delete(_) => (tallies().map(|tally| tally.removed).sum(), written.affected),
        };
        let differences: u64 = tallies().map(|tally| tally.added + tally.changed + tally.removed).sum();
        if seen == reported && seen == differences { Ok(()) } else { Err(unproved(&self.layout(0))) }
    }

    async fn change_found_rows(&mut self, change: &Change, targets: &mut [Target<'_>], provable: bool) -> Step<(), I> {
        let statement = self.text.statement;
        let choosing = [&change.with, &change.from.span, &change.filter, &change.order];
        if !change.from.is_single() && choosing.iter().any(|span| statement.has_effects(span)) {
            let cause = "its join or predicate has side effects, and would have to be evaluated twice";
            return Err(Refused::new(cause, "move the assignment, sequence or lock function out of it").into());
        }
        let pinned = !provable
            || statement.has_effects(&statement.span())
            || choosing.iter().any(|span| statement.is_random(span));
        if pinned {
            self.refuse_stale_views().await?;
        }
        self.find_rows(change, targets).await?;
        let mut arrivals = Vec::new();
        for target in targets.iter() {
            arrivals.extend(self.image_arrivals(target.table, &target.moves).await?);
        }
        let roots =
            targets.iter().map(|target| (target.table, target.effect.clone(), target.found.iter().cloned().collect()));
        let follows = self.cascade(roots.collect()).await?;
        self.lock(self.images.row_locks(), Holding::TheseRows).await?;
        let rewritten = if pinned { Some(self.pin(change, targets)?) } else { None };
        let written = self.write_and_reread(rewritten, &arrivals).await?;
        self.follow(&follows, 0).await?;
        if self.skips_past_its_limit(change) && !self.cautious && written.affected < targets[0].found.len() as u64 {
            return Err(unproved(&targets[0].layout));
        }
        if pinned { Ok(()) } else { self.prove(change, &written) }
    }

    /// On MariaDB, rows that `DELETE IGNORE` skips do not count towards its limit.
    fn skips_past_its_limit(&self, change: &Change) -> bool {
        let statement = self.text.statement;
        statement.dialect.server.mariadb
            && change.ignore
            && matches!(change.action, ChangeAction::Delete(_))
            && !change.limit.is_empty()
            && !statement.is_random(&change.order)
    }

    /// Runs the statement's own predicate as a locking read. A join gives keys first, as it may repeat rows.
    async fn find_rows(&mut self, change: &Change, targets: &mut [Target<'_>]) -> Step<(), I> {
        let (single, text) = (change.from.is_single(), self.text);
        let mut query = text.fragment(change.with.clone());
        query.push("SELECT ").join(targets.iter(), ",", |sql, target| {
            let (layout, qualifier) = (&target.layout, self.qualifier(target.reference));
            layout.cells(sql, layout.qualified(&qualifier, |place| single || layout.key.contains(&place)), single);
            target.moves.select(sql);
        });
        query.push(" FROM ").append(&text.fragment(change.from.span.clone()));
        if !change.filter.is_empty() {
            query.push("WHERE ").append(&text.fragment(change.filter.clone()));
        }
        query.append(&text.fragment(change.order.clone()));
        // Rows that a cascade takes first do not count towards the limit, so the statement reaches further.
        let deletes_ahead = !text.statement.is_random(&change.order)
            && targets.iter().any(|target| {
                target.effect.cascades(&target.layout).iter().any(|(key, _)| key.child == target.layout.table.name)
            });
        let reaches_further = deletes_ahead || (self.cautious && self.skips_past_its_limit(change));
        match text.integer(&(change.limit.start + 1..change.limit.end)) {
            Some(limit) if limit <= self.limits.rows as i128 && !reaches_further => {
                query.push(&format!("LIMIT {limit} FOR UPDATE"))
            }
            _ => query.push(&self.tail("FOR UPDATE")),
        };
        for row in self.read(vec![query]).await? {
            let mut cells = row.into_iter();
            for target in targets.iter_mut() {
                let row: Row = cells.by_ref().take(target.layout.width()).collect();
                target.moves.note(&target.layout, &row, &mut cells);
                target.found.insert(target.layout.key_of(&row));
                self.images.tables[target.table].add_before(single.then_some(row));
            }
        }
        for target in targets.iter().filter(|_| !single) {
            let keys = target.found.iter().filter(|key| key[0].is_some());
            let rows = self.read(self.by_key(&target.layout, keys, "FOR UPDATE")).await?;
            self.images.tables[target.table].add_before(rows);
        }
        for target in targets.iter() {
            // A row that its own key does not find again could not be restored either.
            if target
                .found
                .iter()
                .any(|key| key[0].is_some() && !self.images.tables[target.table].before.contains_key(key))
            {
                return Err(unproved(&target.layout));
            }
        }
        Ok(self.check_size()?)
    }

    /// The statement, held to the rows that were found. Conjuncts that would choose anew are left out.
    fn pin(&self, change: &Change, targets: &[Target]) -> Result<Sql, Refused> {
        let (statement, text) = (self.text.statement, self.text);
        // In a join, a conjunct that reads a column also chooses the rows that values are taken from.
        let chooses_anew = |part: &Span| {
            statement.is_random(part)
                && (change.from.is_single() || part.clone().all(|at| statement.column_at(at).is_none()))
        };
        let (dropped, kept): (Vec<_>, Vec<_>) =
            statement.conjuncts(change.filter.clone()).into_iter().partition(chooses_anew);
        let head_end = change.filter.start - usize::from(!change.filter.is_empty());
        let (mut sql, mut at) = (text.sql(), 0);
        for target in targets {
            if let Some((span, value)) = target.moves.frozen(text, &target.layout, &self.qualifier(target.reference))? {
                sql.append(&text.copy(at..span.start)).append(&value);
                at = span.end;
            }
        }
        sql.append(&text.copy(at..head_end)).push("WHERE ");
        for part in kept {
            sql.wrap("(\0) AND ", &text.copy(part));
        }
        // Never evaluated, but still there for the warnings that parsing it gives.
        for part in &dropped {
            sql.wrap("IF(1,1,(\0)) AND ", &text.copy(part.clone()));
        }
        sql.join(targets, " AND ", |sql, target| {
            target.layout.pin(sql, &self.qualifier(target.reference), &target.found)
        });
        sql.push(" ");
        let order = if statement.is_random(&change.order) { change.order.end } else { change.order.start };
        sql.append(&text.copy(order..statement.span().end));
        Ok(sql)
    }
}
