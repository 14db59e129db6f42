//! Images the rows of a keyless table by counting them.
//!
//! Such a row is known only by its values, and may have equals. So for each suspect value, the copies that the client's
//! connection sees after the write are set against those that are committed and those that the branch has added or
//! removed before. The difference is the statement's. Until then, the table's before images only name suspects.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::discovery::{View, view};
use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use crate::plan::{Index, Key, Layout, Packed, Sql, copy_key, pick};
use crate::sql::Charset;
use crate::types::Visibility;

/// How often copies are counted while others keep committing more.
const MAX_COUNTS: usize = 4;

/// Which rows of a table to count.
pub enum Counted {
    /// The copies of these values, and of the rows that are imaged already.
    Values(BTreeSet<Key>),
    All,
}

/// Returns the values whose copies are not as many as they were before the write, in these views.
pub fn suspects<I: Io>(run: &Execution<'_, I>, layout: &Layout, current: &View, committed: &View) -> BTreeSet<Key> {
    let differs = |values: &&Key| surplus(run, layout, values, current, committed) != 0;
    current.keys().chain(committed.keys()).filter(differs).cloned().collect()
}

/// Images the rows of an insert that has added all its `offered` ones, if a side read leaves no doubt which they are.
/// They are sure to be among those that `searches` find, and to have their offered values at `places`.
///
/// This spares the client's connection a locking read, which has no key to go by, and so locks gaps or the whole table.
pub async fn take_offered_rows<I: Io>(
    run: &mut Execution<'_, I>,
    table: usize,
    searches: &[Sql],
    places: &[usize],
    offered: &[Packed],
) -> Fallible<(), I> {
    let layout = run.layout(table);
    let Some(current) = view(run, &layout, Visibility::Uncommitted, searches).await? else { return Ok(()) };
    let mut wanted: HashMap<Key, u64> = HashMap::new();
    for row in offered {
        *wanted.entry(pick(&row.unpack(), places)).or_default() += 1;
    }
    // The values that fit each offered row, with their copies that the branch has not added before.
    let mut fitting: HashMap<Key, Vec<(Key, Packed, u64)>> = HashMap::new();
    for (values, (row, copies)) in current {
        let copies = copies.saturating_sub(run.branch.copies(&layout, &values).0.max(0) as u64);
        if copies > 0 {
            fitting.entry(pick(&row.unpack(), places)).or_default().push((values, row, copies));
        }
    }
    let mut after = BTreeMap::new();
    for (tuple, wanted) in wanted {
        let mut found = fitting.remove(&tuple).unwrap_or_default();
        // Equal rows are as good as each other. Unequal ones are the statement's only if it has added them all.
        if let [(_, _, copies)] = &mut found[..] {
            *copies = wanted.min(*copies);
        }
        if found.iter().map(|(_, _, copies)| copies).sum::<u64>() != wanted {
            return Ok(());
        }
        for (values, row, copies) in found {
            after.extend((0..copies).map(|number| (copy_key(&values, number), row.clone())));
        }
    }
    run.images.tables[table].after = after;
    Ok(())
}

/// Makes the table's images anew by counting. `lock` is the locking clause of the client's count. One that skips locked
/// rows may miss new copies, but never takes another transaction's for the statement's own.
pub async fn recount<I: Io>(run: &mut Execution<'_, I>, table: usize, counted: Counted, lock: &str) -> Fallible<(), I> {
    let layout = run.layout(table);
    let images = &mut run.images.tables[table];
    let by_values = |rows: BTreeMap<Key, Packed>| rows.into_values().map(|row| layout.key_of(&row.unpack()));
    let expected: BTreeSet<_> = by_values(std::mem::take(&mut images.before)).collect();
    let mut suspects: BTreeSet<_> =
        by_values(std::mem::take(&mut images.after)).chain(expected.iter().cloned()).collect();
    let is_whole = matches!(counted, Counted::All);
    match counted {
        Counted::Values(values) => suspects.extend(values),
        Counted::All => suspects.extend(run.branch.keys(&layout)),
    }
    let queries = |mut select: Sql, lock: &str| match is_whole {
        true => vec![select.push("1").push(&run.bound.tail(lock)).clone()],
        false => layout.lookups(&select, &layout.key, &suspects, &run.bound.tail(lock)),
    };
    let own = queries(run.bound.select_rows(&layout, Index::Any), lock);
    let side = queries(layout.select_rows(Charset::UTF8, Index::Any), "");
    let [current, committed] = count(run, &layout, &own, &side).await?;
    suspects.extend(current.keys().chain(committed.keys()).cloned());
    if run.images.tables[table].may_change && layout.table.recomputation_check().is_some() {
        let met = if is_whole { &suspects } else { &expected };
        run.recomputed.extend(met.iter().map(|values| (table, values.clone())));
    }

    for values in suspects {
        let copies = surplus(run, &layout, &values, &current, &committed);
        let seen = current.get(&values).or(committed.get(&values)).map(|(row, _)| row);
        let Some(row) = seen.or_else(|| run.branch.copies(&layout, &values).1).cloned() else { continue };
        let images = &mut run.images.tables[table];
        let numbered = (0..copies.unsigned_abs()).map(|number| (copy_key(&values, number), row.clone()));
        if copies > 0 {
            images.after.extend(numbered);
        } else if copies < 0 && images.may_change {
            images.before.extend(numbered);
            run.has_strays |= !expected.contains(&values);
            run.doubtful_removals.extend((!run.bound.input.variables.locks_gaps).then_some(table));
        }
    }
    Ok(run.check_size()?)
}

/// Counts copies on the client's connection, and then the committed ones. Without gap locks, a copy that is committed
/// between the two would pass for one that is gone, so the client must then find the same copies once more.
async fn count<I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    own: &[Sql],
    side: &[Sql],
) -> Fallible<[View; 2], I> {
    let mut current = tally(layout, run.locking_read(own.to_vec()).await?);
    for _ in 0..MAX_COUNTS {
        let committed = run.side_read(Visibility::Committed, side.to_vec()).await?;
        let committed = tally(layout, committed.iter().map(|row| Packed::new(row)));
        if run.bound.input.variables.locks_gaps {
            return Ok([current, committed]);
        }
        let again = tally(layout, run.locking_read(own.to_vec()).await?);
        if again.len() == current.len() && again.iter().all(|(values, (_, n))| copies(&current, values) == *n as i64) {
            return Ok([current, committed]);
        }
        current = again;
    }
    Err(Error::unproved(layout))
}

/// Counts the copies of each value among rows.
fn tally(layout: &Layout, rows: impl IntoIterator<Item = Packed>) -> View {
    let mut view = View::new();
    for row in rows {
        view.entry(layout.key_of(&row.unpack())).or_insert((row, 0)).1 += 1;
    }
    view
}

/// Returns how many copies of a value a view has.
fn copies(view: &View, values: &Key) -> i64 {
    view.get(values).map_or(0, |(_, copies)| *copies as i64)
}

/// Returns how many more copies of a value there are than before the write.
fn surplus<I: Io>(run: &Execution<'_, I>, layout: &Layout, values: &Key, current: &View, committed: &View) -> i64 {
    copies(current, values) - copies(committed, values) - run.branch.copies(layout, values).0
}
