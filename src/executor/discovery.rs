//! Finds, after a write, the rows that it changed and that had no images.
//!
//! The proxy's own connections read a part of the table twice: as it is, uncommitted changes included, and as it is
//! committed. A row that this transaction changed differs between the two, and so may rows of other transactions. The
//! client's connection then locks those suspects. Under that lock nobody else can change a row, so whatever still
//! differs is this transaction's work, and the committed row, or what the branch has made of it, is the before image.
//!
//! Side reads do the searching because a locking read of an absent key would lock its gap, and a plain read would fix
//! the client's snapshot.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::after_images::{SHARE, unfindable};
use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use super::keyless::{self, Counted};
use crate::plan::{Cause, Index, Key, Layout, Packed, Refused, Sql};
use crate::sql::Charset;
use crate::types::Visibility;

/// What a side read saw at each key, and in a keyless table how many times.
pub type View = HashMap<Key, (Packed, u64)>;

/// The suspects that the client's connection passed over, most likely because another transaction has locked them.
/// With each goes whether its row was there before the write.
#[derive(Default)]
pub struct Skipped(BTreeMap<Key, bool>);

impl Skipped {
    /// Leaves out the rows that are new, for a caller that can tell otherwise that it has all of its own.
    pub fn without_new_rows(mut self) -> Self {
        self.0.retain(|_, existed| *existed);
        self
    }
}

/// Where to seek a statement's changes.
#[derive(Default)]
pub struct Search {
    /// Side reads that start with `Layout::select_digests`.
    pub queries: Vec<Sql>,
    /// Keys to look at even if neither view has a row there.
    pub keys: Vec<Key>,
    /// New rows are left alone. Passing over another transaction's would lock the gap after it.
    pub is_for_old_rows: bool,
}

impl From<Vec<Sql>> for Search {
    fn from(queries: Vec<Sql>) -> Self {
        Self { queries, ..Self::default() }
    }
}

/// Images the rows that the statement changed, among those that a search finds. Returns `None`, and images nothing, if
/// it finds too many.
pub async fn discover<I: Io>(run: &mut Execution<'_, I>, table: usize, search: Search) -> Fallible<Option<Skipped>, I> {
    let layout = run.layout(table);
    let Some(current) = view(run, &layout, Visibility::Uncommitted, &search.queries).await? else { return Ok(None) };
    let Some(committed) = view(run, &layout, Visibility::Committed, &search.queries).await? else { return Ok(None) };
    if layout.is_keyless {
        let suspects = Counted::Values(keyless::suspects(run, &layout, &current, &committed));
        let lock = if run.images.tables[table].may_change { SHARE } else { run.bound.skip_locked() };
        return keyless::recount(run, table, suspects, lock).await.map(|()| Some(Skipped::default()));
    }
    let images = &run.images.tables[table];
    let mut standing = Skipped::default();
    let mut gone = BTreeSet::new();
    for key in current.keys().chain(committed.keys()).chain(&search.keys) {
        let earlier = run.branch.row(&layout, key);
        let existed = earlier.map_or(committed.contains_key(key), |row| row.is_some());
        let is_imaged = images.before.contains_key(key) || images.after.contains_key(key);
        if is_imaged || (earlier.is_none() && current.get(key) == committed.get(key)) {
            continue;
        }
        let is_wanted = if existed { images.may_change } else { !search.is_for_old_rows };
        if !current.contains_key(key) {
            gone.extend((existed && (images.may_delete || images.may_move)).then(|| key.clone()));
        } else if is_wanted {
            standing.0.insert(key.clone(), existed);
        }
    }
    let mut rows = read(run, &layout, standing.0.keys(), run.bound.skip_locked()).await?;
    standing.0.retain(|key, _| !rows.contains_key(key));
    // This waits for whoever else may have removed them. Only a gap lock then keeps the key from being used again.
    rows.extend(read(run, &layout, &gone, SHARE).await?);
    let is_sure = run.bound.input.variables.locks_gaps && layout.is_easily_found(&layout.key);
    if !is_sure && gone.iter().any(|key| !rows.contains_key(key) && run.branch.row(&layout, key).is_none()) {
        run.doubtful_removals.insert(table);
    }
    adopt(run, table, rows, gone).await?;
    Ok(Some(standing))
}

/// Waits for the rows that were skipped, and images those that the statement changed after all.
pub async fn wait_for<I: Io>(run: &mut Execution<'_, I>, table: usize, skipped: Skipped) -> Fallible<(), I> {
    let layout = run.layout(table);
    let rows = read(run, &layout, skipped.0.keys(), SHARE).await?;
    if rows.len() < skipped.0.len() && !layout.is_easily_found(&layout.key) {
        return Err(unfindable(&layout).into());
    }
    adopt(run, table, rows, BTreeSet::new()).await
}

/// Runs side reads that start with `Layout::select_digests`. Returns `None` if they find more than a branch may hold.
pub async fn view<I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    visibility: Visibility,
    queries: &[Sql],
) -> Fallible<Option<View>, I> {
    let mut view = View::new();
    let mut bytes = 0;
    for query in queries {
        let rows = match run.io.side_read(visibility, query.clone()).await {
            Err(Error::Refused(Refused { kind: Cause::Limit, .. })) => return Ok(None),
            rows => rows?,
        };
        let count = rows.len();
        // Two queries may find the same rows.
        let mut found = View::new();
        for row in rows {
            let key = if layout.is_keyless { layout.key_of(&row) } else { row[..layout.key.len()].to_vec() };
            found.entry(key).or_insert_with(|| (Packed::new(&row), 0)).1 += 1;
        }
        bytes += found.values().map(|(row, _)| row.size()).sum::<usize>();
        view.extend(found);
        if run.bound.input.limits.check(count.max(view.len()), bytes).is_err() {
            return Ok(None);
        }
    }
    Ok(Some(view))
}

/// Reads rows on the client's connection under a locking clause, and returns those with exactly these keys.
async fn read<'k, I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    keys: impl IntoIterator<Item = &'k Key>,
    lock: &str,
) -> Fallible<BTreeMap<Key, Packed>, I> {
    let keys: BTreeSet<_> = keys.into_iter().collect();
    let rows = run.locking_read(run.bound.rows_by_key(layout, keys.iter().copied(), lock)).await?;
    let keyed = rows.into_iter().map(|row| (layout.key_of(&row.unpack()), row));
    Ok(keyed.filter(|(key, _)| keys.contains(key)).collect())
}

/// Images those of the locked `rows`, and of the keys that are `gone`, that differ from what they were before.
async fn adopt<I: Io>(
    run: &mut Execution<'_, I>,
    table: usize,
    mut rows: BTreeMap<Key, Packed>,
    mut keys: BTreeSet<Key>,
) -> Fallible<(), I> {
    let layout = run.layout(table);
    keys.extend(rows.keys().cloned());
    let untouched = keys.iter().filter(|key| run.branch.row(&layout, key).is_none());
    let queries = layout.lookups(&layout.select_rows(Charset::UTF8, Index::RowKey), &layout.key, untouched, "");
    let mut committed = HashMap::new();
    for query in queries {
        let found = run.io.side_read(Visibility::Committed, query).await?;
        committed.extend(found.iter().map(|row| (layout.key_of(row), Packed::new(row))));
    }
    let images = &mut run.images.tables[table];
    for key in keys {
        let before = run.branch.row(&layout, &key).map_or_else(|| committed.remove(&key), |row| row.cloned());
        let after = rows.remove(&key);
        if layout.differ(before.as_ref(), after.as_ref()) {
            run.has_strays |= before.is_some();
            images.before.extend(before.map(|row| (key.clone(), row)));
            images.after.extend(after.map(|row| (key, row)));
        }
    }
    Ok(run.check_size()?)
}
