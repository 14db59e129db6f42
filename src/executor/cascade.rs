//! Images the rows that foreign keys change along with their parents.
//!
//! A plan cannot list these: which tables a cascade reaches depends on the rows that it finds on its way.

use std::collections::{BTreeSet, HashSet, VecDeque};

use super::after_images::{SHARE, unfindable};
use super::execution::Execution;
use super::io::{Fallible, Io};
use super::keyless::{self, Counted};
use crate::plan::{Cause, Effect, Index, Key, Layout, Packed, Refused, TableImages, pick};
use crate::schema::{Action, ForeignKey};

/// What the cascades of a statement have reached.
#[derive(Default)]
pub struct Cascades {
    /// The tables in which children were imaged.
    pub children: BTreeSet<usize>,
    key_cascades: Vec<KeyCascade>,
}

/// Imaged rows of one table, and what may happen to them.
struct Affected {
    table: usize,
    effect: Effect,
    keys: Vec<Key>,
}

/// A cascade that changes its children's row keys, so that they must be found again through their parents.
struct KeyCascade {
    parent: usize,
    /// The places of the foreign key in the parent's image.
    referred: Vec<usize>,
    child: usize,
    /// The places of the foreign key in the child's image.
    referring: Vec<usize>,
    /// The parents' values before the write.
    tuples: BTreeSet<Key>,
}

/// Locks and images every descendant that these effects on the imaged rows of tables may reach.
pub async fn image_descendants<I: Io>(run: &mut Execution<'_, I>, roots: &[(usize, Effect)]) -> Fallible<Cascades, I> {
    let root = |(table, effect): &(usize, Effect)| {
        let images = &run.images.tables[*table];
        let keys = images.before.keys().filter(|_| !images.layout.table.children.is_empty()).cloned().collect();
        (Affected { table: *table, effect: effect.clone(), keys }, 0)
    };
    let mut pending: VecDeque<_> = roots.iter().map(root).collect();
    let mut seen = HashSet::new();
    let mut cascades = Cascades::default();
    while let Some((parents, depth)) = pending.pop_front() {
        let layout = run.layout(parents.table);
        for (foreign_key, action) in parents.effect.cascades(&layout) {
            let referred = layout.places_of(&foreign_key.parent_columns);
            let before = &run.images.tables[parents.table].before;
            let tuples = whole_tuples(parents.keys.iter().filter_map(|key| before.get(key)), &referred);
            if tuples.is_empty() {
                continue;
            }
            if depth >= run.bound.input.limits.nesting {
                let cause = "its foreign keys cascade deeper than --max-nesting allows";
                return Err(Refused::new(cause, "delete the deepest rows first").of(Cause::Limit).into());
            }
            let child = admit_child(run, foreign_key).await?;
            let child_layout = run.layout(child);
            let referring = child_layout.places_of(&foreign_key.child_columns);
            let deletes = parents.effect == Effect::Delete && action == Action::Cascade;
            let effect = child_effect(&child_layout, foreign_key, deletes);
            lock_parents(run, &layout, &referred, &tuples).await?;
            let rows = read_children(run, &child_layout, &referring, &tuples).await?;
            if rows.is_empty() {
                continue;
            }
            run.admit_effect(child, &effect)?;
            let mut keys: Vec<_> = rows.iter().map(|row| child_layout.key_of(&row.unpack())).collect();
            keys.retain(|key| seen.insert((child, effect.clone(), key.clone())));
            run.images.tables[child].add_before(rows);
            run.check_size()?;
            cascades.children.insert(child);
            if effect != Effect::Delete && referring.iter().any(|place| child_layout.key.contains(place)) {
                cascades.key_cascades.push(KeyCascade { parent: parents.table, referred, child, referring, tuples });
            }
            pending.push_back((Affected { table: child, effect, keys }, depth + 1));
        }
    }
    Ok(cascades)
}

/// Returns what a foreign key does to a child, which it `deletes` or updates.
pub fn child_effect(child: &Layout, key: &ForeignKey, deletes: bool) -> Effect {
    if deletes { Effect::Delete } else { Effect::update(child, child.places_of(&key.child_columns)) }
}

/// Lists the foreign keys that could pass these effects on, whatever rows there are, and whether each deletes.
pub async fn reachable<I: Io>(
    run: &mut Execution<'_, I>,
    roots: &[(usize, Effect)],
) -> Fallible<Vec<(ForeignKey, bool)>, I> {
    let mut found = Vec::new();
    for (table, effect) in roots {
        let layout = run.layout(*table);
        let deletes = |action| *effect == Effect::Delete && action == Action::Cascade;
        found.extend(effect.cascades(&layout).into_iter().map(|(key, action)| (key.clone(), deletes(action))));
    }
    let mut next = 0;
    while let Some((from, deleted)) = found.get(next).cloned() {
        next += 1;
        for key in run.io.other_table(&from.child).await?.iter().flat_map(|child| &child.children) {
            let action = if deleted { key.on_delete } else { key.on_update };
            let step = (key.clone(), deleted && action == Action::Cascade);
            if action != Action::Restrict && !found.contains(&step) {
                found.push(step);
            }
        }
    }
    Ok(found)
}

/// Loads and admits the child table of a foreign key, and returns its position.
pub async fn admit_child<I: Io>(run: &mut Execution<'_, I>, key: &ForeignKey) -> Fallible<usize, I> {
    let Some(table) = run.io.table(&key.child).await? else {
        let cause = format!("it cascades to {}, which the proxy's account cannot see", key.child);
        return Err(Refused::new(cause, "grant it access").of(Cause::Setup).into());
    };
    Ok(run.admit_table(table)?)
}

/// Locks the parents in the referred index, where a new child checks them and so must be kept out. Refuses parents that
/// literals do not find, since those would not find the children either.
async fn lock_parents<I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    referred: &[usize],
    tuples: &BTreeSet<Key>,
) -> Fallible<(), I> {
    let is_row_key = referred == layout.key && !layout.is_keyless;
    if is_row_key && layout.is_easily_found(referred) {
        return Ok(());
    }
    let select = run.bound.select_rows(layout, if is_row_key { Index::RowKey } else { Index::Any });
    let parents = run.locking_read(layout.lookups(&select, referred, tuples, &run.bound.tail("FOR UPDATE"))).await?;
    if whole_tuples(parents.iter(), referred).is_superset(tuples) { Ok(()) } else { Err(unfindable(layout).into()) }
}

/// Reads and locks the rows whose columns at `referring` hold one of these tuples.
async fn read_children<I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    referring: &[usize],
    tuples: &BTreeSet<Key>,
) -> Fallible<Vec<Packed>, I> {
    let select = run.bound.select_rows(layout, Index::Any);
    run.locking_read(layout.lookups(&select, referring, tuples, &run.bound.tail("FOR UPDATE"))).await
}

/// Takes the after images that the children's old keys did not lead to: those of children whose keys changed, by way of
/// their parents' after images, and those of keyless children.
pub async fn follow<I: Io>(run: &mut Execution<'_, I>, cascades: &Cascades) -> Fallible<(), I> {
    let mut uncounted: BTreeSet<_> = cascades.children.iter().filter(|&&child| run.layout(child).is_keyless).collect();
    for cascade in &cascades.key_cascades {
        let tuples = cascade.new_tuples(&run.images.tables[cascade.parent]);
        let layout = run.layout(cascade.child);
        let rows = read_children(run, &layout, &cascade.referring, &tuples).await?;
        let images = &mut run.images.tables[cascade.child];
        images.add_after(rows);
        if layout.is_keyless {
            let orphaned = |row: &Packed| {
                let mut row = row.unpack();
                cascade.referring.iter().for_each(|&place| row[place] = None);
                layout.key_of(&row)
            };
            let suspects = images.before.values().map(orphaned).collect();
            keyless::recount(run, cascade.child, Counted::Values(suspects), SHARE).await?;
            uncounted.remove(&cascade.child);
        }
    }
    for &child in uncounted {
        keyless::recount(run, child, Counted::Values(BTreeSet::new()), SHARE).await?;
    }
    Ok(())
}

impl KeyCascade {
    /// Returns the values that the children's parents have after the write.
    fn new_tuples(&self, parents: &TableImages) -> BTreeSet<Key> {
        let tuple = |row: &Packed| pick(&row.unpack(), &self.referred);
        let moved = parents
            .differences()
            .filter_map(|row| row.after.filter(|after| row.before.is_none_or(|before| tuple(before) != tuple(after))));
        // Where keys shift, one parent takes the value that another had.
        let shifted = parents.after.values().filter(|row| self.tuples.contains(&tuple(row)));
        whole_tuples(moved.chain(shifted), &self.referred)
    }
}

/// Collects the rows' values at these places, except those with a `NULL`, which refer to nothing.
fn whole_tuples<'r>(rows: impl Iterator<Item = &'r Packed>, places: &[usize]) -> BTreeSet<Key> {
    rows.map(|row| pick(&row.unpack(), places)).filter(|tuple| tuple.iter().all(Option::is_some)).collect()
}
