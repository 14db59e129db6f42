//! Images the rows that foreign keys change along with their parents.
//!
//! A plan cannot list these: which tables a cascade reaches depends on the rows that it finds on its way.

use std::collections::{BTreeSet, HashSet, VecDeque};

use super::after_images::unfindable;
use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use crate::plan::{Cause, Effect, Index, Key, Layout, Refused, Row, TableImages, pick};
use crate::schema::{Action, ForeignKey};

/// Imaged rows of one table, and what may happen to them.
pub struct Affected {
    pub table: usize,
    pub effect: Effect,
    pub keys: Vec<Key>,
}

/// A cascade that changes its children's row keys, so that they must be found again through their parents.
pub struct KeyCascade {
    parent: usize,
    /// The places of the foreign key in the parent's image.
    referred: Vec<usize>,
    child: usize,
    /// The places of the foreign key in the child's image.
    referring: Vec<usize>,
    /// The parents' values before the write.
    tuples: BTreeSet<Key>,
}

/// Locks and images every descendant that these effects may reach, and returns the cascades that change row keys.
pub async fn image_descendants<I: Io>(
    run: &mut Execution<'_, I>,
    roots: Vec<Affected>,
) -> Fallible<Vec<KeyCascade>, I> {
    let mut pending: VecDeque<_> = roots.into_iter().map(|root| (root, 0)).collect();
    let mut seen = HashSet::new();
    let mut key_cascades = Vec::new();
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
            let effect = match (&parents.effect, action) {
                (Effect::Delete, Action::Cascade) => Effect::Delete,
                _ => Effect::update(&child_layout, referring.iter().copied()),
            };
            lock_parents(run, &layout, &referred, &tuples).await?;
            let rows = read_children(run, &child_layout, &referring, &tuples).await?;
            if rows.is_empty() {
                continue;
            }
            run.admit_effect(child, &effect)?;
            let mut keys: Vec<_> = rows.iter().map(|row| child_layout.key_of(row)).collect();
            keys.retain(|key| seen.insert((child, effect.clone(), key.clone())));
            run.images.tables[child].add_before(rows);
            run.check_size()?;
            if effect != Effect::Delete && referring.iter().any(|place| child_layout.key.contains(place)) {
                key_cascades.push(KeyCascade { parent: parents.table, referred, child, referring, tuples });
            }
            pending.push_back((Affected { table: child, effect, keys }, depth + 1));
        }
    }
    Ok(key_cascades)
}

/// Loads and admits the child table of a foreign key, and returns its position.
async fn admit_child<I: Io>(run: &mut Execution<'_, I>, key: &ForeignKey) -> Fallible<usize, I> {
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
    let is_row_key = referred == layout.key;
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
) -> Fallible<Vec<Row>, I> {
    let select = run.bound.select_rows(layout, Index::Any);
    run.locking_read(layout.lookups(&select, referring, tuples, &run.bound.tail("FOR UPDATE"))).await
}

/// Takes the after images of the children whose keys changed, by way of their parents' after images.
pub async fn follow_key_cascades<I: Io>(run: &mut Execution<'_, I>, cascades: &[KeyCascade]) -> Fallible<(), I> {
    for cascade in cascades {
        let tuples = cascade.new_tuples(&run.images.tables[cascade.parent]);
        let layout = run.layout(cascade.child);
        let rows = read_children(run, &layout, &cascade.referring, &tuples).await?;
        run.images.tables[cascade.child].add_after(rows);
    }
    Ok(())
}

impl KeyCascade {
    /// Returns the values that the children's parents have after the write.
    fn new_tuples(&self, parents: &TableImages) -> BTreeSet<Key> {
        let tuple = |row: &Row| pick(row, &self.referred);
        let moved = parents
            .differences()
            .filter_map(|row| row.after.filter(|after| row.before.is_none_or(|before| tuple(before) != tuple(after))));
        // Where keys shift, one parent takes the value that another had.
        let shifted = parents.after.values().filter(|row| self.tuples.contains(&tuple(row)));
        whole_tuples(moved.chain(shifted), &self.referred)
    }
}

/// Checks that tables into which nothing is inserted have as many after images as before images, or fewer if the
/// statement may delete there.
pub fn check_no_row_is_lost<E>(tables: &[TableImages]) -> Result<(), Error<E>> {
    for table in tables {
        let before = table.before.len();
        let after = table.after.len();
        if after > before || (after < before && !table.may_delete) {
            return Err(Error::unproved(&table.layout));
        }
    }
    Ok(())
}

/// Collects the rows' values at these places, except those with a `NULL`, which refer to nothing.
fn whole_tuples<'r>(rows: impl Iterator<Item = &'r Row>, places: &[usize]) -> BTreeSet<Key> {
    rows.map(|row| pick(row, places)).filter(|tuple| tuple.iter().all(Option::is_some)).collect()
}
