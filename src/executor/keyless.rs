//! Images the rows of a keyless table by counting them.
//!
//! Such a row is known only by its values, and may have equals. So for each suspect value, the copies that the client's
//! connection sees after the write are set against those that are committed and those that the branch has added or
//! removed before. The difference is the statement's. Until then, the table's before images only name suspects.

use std::collections::{BTreeMap, BTreeSet};

use super::discovery::{View, views};
use super::execution::Execution;
use super::io::{Fallible, Io};
use crate::plan::{Index, Key, Layout, Packed, Sql, copy_key};
use crate::sql::Charset;
use crate::types::Visibility;

/// Returns the values whose copies are not as many as they were before the write, in these views, and those `also`.
pub fn suspects<I: Io>(
    run: &Execution<'_, I>,
    layout: &Layout,
    current: &View,
    committed: &View,
    also: Vec<Key>,
) -> BTreeSet<Key> {
    let differs = |values: &&Key| surplus(run, layout, values, current, committed) != 0;
    current.keys().chain(committed.keys()).filter(differs).cloned().chain(also).collect()
}

/// Images an insert's rows from the side reads alone, if those show just `affected` new rows. The `searches` must be
/// sure to find them all. This spares the client's connection a locking read, which has no key to go by, and so locks
/// gaps or the whole table.
pub async fn count_new_rows<I: Io>(
    run: &mut Execution<'_, I>,
    table: usize,
    searches: &[Sql],
    affected: u64,
) -> Fallible<(), I> {
    let layout = run.layout(table);
    let Some([current, committed]) = views(run, &layout, searches).await? else { return Ok(()) };
    let changes: Vec<_> = (suspects(run, &layout, &current, &committed, Vec::new()).into_iter())
        .map(|values| (surplus(run, &layout, &values, &current, &committed), values))
        .collect();
    if changes.iter().all(|(copies, _)| *copies > 0)
        && changes.iter().map(|(copies, _)| *copies as u64).sum::<u64>() == affected
    {
        for (copies, values) in changes {
            let after = &mut run.images.tables[table].after;
            after.extend((0..copies as u64).map(|number| (copy_key(&values, number), current[&values].0.clone())));
        }
    }
    Ok(())
}

/// Makes the table's images anew, by counting the copies of the `suspects` and of the rows that are imaged already.
/// `lock` is the locking clause of the client's count.
pub async fn recount<I: Io>(
    run: &mut Execution<'_, I>,
    table: usize,
    mut suspects: BTreeSet<Key>,
    lock: &str,
) -> Fallible<(), I> {
    let layout = run.layout(table);
    let images = &mut run.images.tables[table];
    let by_values = |rows: BTreeMap<Key, Packed>| rows.into_values().map(|row| layout.key_of(&row.unpack()));
    let expected: BTreeSet<_> = by_values(std::mem::take(&mut images.before)).collect();
    suspects.extend(by_values(std::mem::take(&mut images.after)).chain(expected.iter().cloned()));

    let current = tally(&layout, run.locking_read(run.bound.rows_by_key(&layout, &suspects, lock)).await?);
    let select = layout.select_rows(Charset::UTF8, Index::Any);
    let committed = run
        .side_read(Visibility::Committed, layout.lookups(&select, &layout.key, &suspects, &run.bound.tail("")))
        .await?;
    let committed = tally(&layout, committed.iter().map(|row| Packed::new(row)));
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
            // Without gap locks, a copy that was committed between the two reads passes for one that is gone.
            run.doubtful_removals.extend((!run.bound.input.variables.locks_gaps).then_some(table));
        }
    }
    Ok(run.check_size()?)
}

/// Counts the copies of each value among rows.
fn tally(layout: &Layout, rows: impl IntoIterator<Item = Packed>) -> View {
    let mut view = View::new();
    for row in rows {
        view.entry(layout.key_of(&row.unpack())).or_insert((row, 0)).1 += 1;
    }
    view
}

/// Returns how many more copies of a value there are than before the write.
fn surplus<I: Io>(run: &Execution<'_, I>, layout: &Layout, values: &Key, current: &View, committed: &View) -> i64 {
    let copies = |view: &View| view.get(values).map_or(0, |(_, copies)| *copies as i64);
    copies(current) - copies(committed) - run.branch.copies(layout, values).0
}
