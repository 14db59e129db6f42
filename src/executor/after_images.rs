//! Takes after images by key: at the keys of the before images, and at the new keys of a key update.

use std::collections::BTreeSet;

use super::execution::Execution;
use super::io::{Fallible, Io, WriteOutcome};
use crate::plan::bind::KeyMoves;
use crate::plan::{Key, Layout, Refused, Sql};
use crate::types::Visibility;

/// The locking clause of a read of rows that the statement has locked, or does not write.
const SHARE: &str = "LOCK IN SHARE MODE";

/// Takes the before images of the rows that already stand at the new keys of a key update, and returns those keys.
/// Absent keys are not locked, as that would lock their gaps.
pub async fn image_new_keys<I: Io>(
    run: &mut Execution<'_, I>,
    table: usize,
    moves: &KeyMoves,
) -> Fallible<BTreeSet<Key>, I> {
    let layout = run.layout(table);
    let keys: BTreeSet<_> = moves.new_keys().filter(|key| !run.has_before_image(table, key)).cloned().collect();
    let found = run.side_read(Visibility::Uncommitted, layout.key_lookups(&keys)).await?;
    let taken: Vec<_> = found.iter().map(|row| layout.key_of(row)).collect();
    let rows = run.locking_read(run.bound.rows_by_key(&layout, &taken, SHARE)).await?;
    run.images.tables[table].add_before(rows);
    Ok(keys)
}

/// Runs the write, and takes the after image at every imaged key and at each of `new_keys`, which are keys by table.
pub async fn write_and_reread<I: Io>(
    run: &mut Execution<'_, I>,
    rewritten: Option<Sql>,
    new_keys: &[(usize, Key)],
) -> Fallible<WriteOutcome, I> {
    check_findable(run).await?;
    let mut queries = Vec::new();
    // The table of each query.
    let mut tables = Vec::new();
    for (table, images) in run.images.tables.iter().enumerate() {
        let new = new_keys.iter().filter(|(owner, key)| *owner == table && !images.before.contains_key(key));
        let keys = images.before.keys().chain(new.map(|(_, key)| key));
        queries.extend(run.bound.rows_by_key(&images.layout, keys, SHARE));
        tables.resize(queries.len(), table);
    }
    let mut outcome = run.io.write(Vec::new(), rewritten, queries).await?;
    for (table, rows) in tables.into_iter().zip(outcome.after.drain(..)) {
        run.images.tables[table].add_after(rows);
    }
    Ok(outcome)
}

/// Refuses the write if some imaged row is not found by its key, since it would pass for deleted afterwards.
async fn check_findable<I: Io>(run: &mut Execution<'_, I>) -> Fallible<(), I> {
    for table in 0..run.images.tables.len() {
        let layout = run.layout(table);
        if layout.is_easily_found(&layout.key) {
            continue;
        }
        let queries = run.bound.rows_by_key(&layout, run.images.tables[table].before.keys(), SHARE);
        if run.locking_read(queries).await?.len() != run.images.tables[table].before.len() {
            return Err(unfindable(&layout).into());
        }
    }
    Ok(())
}

/// Refuses a write to a row that a literal of its key does not find.
pub fn unfindable(layout: &Layout) -> Refused {
    let cause = format!("this session cannot find a row of {} by its key, as with a zero date", layout.label);
    Refused::new(cause, "use a sql_mode and a time zone in which that key can be written")
}
