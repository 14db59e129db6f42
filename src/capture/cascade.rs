//! The rows that foreign keys change along with their parents.

use std::collections::{BTreeSet, HashSet, VecDeque};

use super::context::{Fires, Step, unproved};
use super::layout::{Key, Layout, pick};
use super::{Capture, Cause, Io, Refused, Row, Sql, Written};
use crate::schema::{Action, ForeignKey};

/// What may happen to a row.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Effect {
    Delete,
    /// The columns at these places of the image may change.
    Update(BTreeSet<usize>),
}

impl Effect {
    /// An update of these places, and of the columns that change by themselves.
    pub fn update(layout: &Layout, places: impl IntoIterator<Item = usize>) -> Self {
        let follows = |&place: &usize| layout.column(place).generated.is_some() || layout.column(place).auto_updated;
        Self::Update((0..layout.columns.len()).filter(follows).chain(places).collect())
    }

    /// The foreign keys that pass this on, and what each does.
    pub fn cascades<'l>(&self, layout: &'l Layout) -> Vec<(&'l ForeignKey, Action)> {
        let action = |key: &ForeignKey| match self {
            Self::Delete => key.on_delete,
            Self::Update(places) if layout.places_of(&key.parent_columns).iter().any(|p| places.contains(p)) => {
                key.on_update
            }
            Self::Update(_) => Action::Restrict,
        };
        let actions = layout.table.children.iter().map(|key| (key, action(key)));
        actions.filter(|(_, action)| *action != Action::Restrict).collect()
    }

    /// Undoing a change of unique values may take a delete and an insert.
    pub fn fires(&self, layout: &Layout) -> Fires {
        let Self::Update(places) = self else { return Fires { update: false, insert_and_delete: true } };
        let mut parts = layout.unique_keys().iter().flat_map(|key| &key.parts);
        Fires {
            update: true,
            insert_and_delete: parts.any(|part| part.place.is_none_or(|place| places.contains(&place))),
        }
    }
}

/// A cascade that changes its children's row keys, so that they must be found again through their parents.
pub struct Follow {
    parent: usize,
    referred: Vec<usize>,
    child: usize,
    referring: Vec<usize>,
    /// The parents' values before the write.
    tuples: BTreeSet<Key>,
}

fn whole_tuples<'r>(rows: impl Iterator<Item = &'r Row>, places: &[usize]) -> BTreeSet<Key> {
    rows.map(|row| pick(row, places)).filter(|tuple| tuple.iter().all(Option::is_some)).collect()
}

fn unfindable(layout: &Layout) -> Refused {
    let cause = format!("this session cannot find a row of {} by its key, as with a zero date", layout.label);
    Refused::new(cause, "use a sql_mode and a time zone in which that key can be written")
}

impl<I: Io> Capture<'_, I> {
    /// Checks the triggers that this effect would fire, and notes whether rows may go.
    pub(super) fn expect(&mut self, table: usize, effect: &Effect) -> Result<(), Refused> {
        let layout = self.layout(table);
        self.images.tables[table].shrinks |= *effect == Effect::Delete;
        self.enter(layout.table.clone(), effect.fires(&layout)).map(drop)
    }

    /// Locks and images every descendant that these effects on imaged rows may reach.
    pub(super) async fn cascade(&mut self, roots: Vec<(usize, Effect, Vec<Key>)>) -> Step<Vec<Follow>, I> {
        let mut work: VecDeque<_> = roots.into_iter().map(|(table, effect, keys)| (table, effect, keys, 0)).collect();
        let (mut seen, mut follows) = (HashSet::new(), Vec::new());
        while let Some((parent, effect, keys, depth)) = work.pop_front() {
            let layout = self.layout(parent);
            for (key, action) in effect.cascades(&layout) {
                let referred = layout.places_of(&key.parent_columns);
                let tuples =
                    whole_tuples(keys.iter().filter_map(|key| self.images.tables[parent].before.get(key)), &referred);
                if tuples.is_empty() {
                    continue;
                }
                if depth >= self.limits.nesting {
                    let cause = "its foreign keys cascade deeper than --max-nesting allows";
                    return Err(Refused::new(cause, "delete the deepest rows first").of(Cause::Limit).into());
                }
                let hidden = format!("it cascades to {}, which the proxy's account cannot see", key.child);
                let table = self
                    .io
                    .table(&key.child)
                    .await?
                    .ok_or_else(|| Refused::new(hidden, "grant it access").of(Cause::Setup))?;
                let child = self.enter(table, Fires::default())?;
                let below = self.layout(child);
                let referring = below.places_of(&key.child_columns);
                let passed = match (&effect, action) {
                    (Effect::Delete, Action::Cascade) => Effect::Delete,
                    _ => Effect::update(&below, referring.iter().copied()),
                };
                // A new child checks its parent in the referred index, so that is where it must be kept out.
                // And literals that cannot find the parents would not find the children.
                if referred != layout.key || !layout.is_easily_found(&referred) {
                    let select = layout.select(self.charset(), true, referred == layout.key);
                    let parents =
                        self.read(layout.lookups(&select, &referred, &tuples, &self.tail("FOR UPDATE"))).await?;
                    if !whole_tuples(parents.iter(), &referred).is_superset(&tuples) {
                        return Err(unfindable(&layout).into());
                    }
                }
                let rows = self.read(self.children(&below, &referring, &tuples)).await?;
                if rows.is_empty() {
                    continue;
                }
                self.expect(child, &passed)?;
                let fresh = rows.iter().map(|row| below.key_of(row));
                let fresh: Vec<_> = fresh.filter(|key| seen.insert((child, passed.clone(), key.clone()))).collect();
                self.images.tables[child].add_before(rows);
                self.check_size()?;
                if passed != Effect::Delete && referring.iter().any(|place| below.key.contains(place)) {
                    follows.push(Follow { parent, referred, child, referring, tuples });
                }
                work.push_back((child, passed, fresh, depth + 1));
            }
        }
        Ok(follows)
    }

    fn children(&self, layout: &Layout, referring: &[usize], tuples: &BTreeSet<Key>) -> Vec<Sql> {
        layout.lookups(&layout.select(self.charset(), true, false), referring, tuples, &self.tail("FOR UPDATE"))
    }

    /// Runs the write, and reads again every imaged key and each of `more`, which are keys by table.
    pub(super) async fn write_and_reread(&mut self, rewritten: Option<Sql>, more: &[(usize, Key)]) -> Step<Written, I> {
        let (mut queries, mut owners) = (Vec::new(), Vec::new());
        for (table, images) in self.images.tables.iter().enumerate() {
            let new = more.iter().filter(|(owner, key)| *owner == table && !images.before.contains_key(key));
            queries.extend(self.by_key(
                &images.layout,
                images.before.keys().chain(new.map(|(_, key)| key)),
                "LOCK IN SHARE MODE",
            ));
            owners.resize(queries.len(), table);
        }
        // A row that its key does not find would pass for deleted afterwards.
        for table in 0..self.images.tables.len() {
            let (layout, before) = (self.layout(table), &self.images.tables[table].before);
            if !layout.is_easily_found(&layout.key) {
                let (count, queries) = (before.len(), self.by_key(&layout, before.keys(), "LOCK IN SHARE MODE"));
                if self.read(queries).await?.len() != count {
                    return Err(unfindable(&layout).into());
                }
            }
        }
        let mut written = self.io.write(Vec::new(), rewritten, queries).await?;
        for (table, rows) in owners.into_iter().zip(written.after.drain(..)) {
            self.images.tables[table].add_after(rows);
        }
        Ok(written)
    }

    /// Finds the children whose keys moved, and checks that no row is lost in the tables from `first` on.
    pub(super) async fn follow(&mut self, follows: &[Follow], first: usize) -> Step<(), I> {
        for Follow { parent, referred, child, referring, tuples } in follows {
            let differences = self.images.tables[*parent].differences();
            let moved = differences.filter_map(|row| {
                row.after
                    .filter(|after| row.before.is_none_or(|before| pick(before, referred) != pick(after, referred)))
            });
            // Where keys shift, one parent takes the value that another had.
            let shifted =
                self.images.tables[*parent].after.values().filter(|row| tuples.contains(&pick(row, referred)));
            let queries = self.children(&self.layout(*child), referring, &whole_tuples(moved.chain(shifted), referred));
            let rows = self.read(queries).await?;
            self.images.tables[*child].add_after(rows);
        }
        for table in &self.images.tables[first..] {
            let (before, after) = (table.before.len(), table.after.len());
            if after > before || (after < before && !table.shrinks) {
                return Err(unproved(&table.layout));
            }
        }
        Ok(())
    }
}
