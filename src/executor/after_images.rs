//! Takes after images at the keys of the before images.

use super::execution::Execution;
use super::io::{Fallible, Io, WriteOutcome};
use crate::plan::{Layout, Refused, Rewritten, Sql};

/// The locking clause of a read of rows that the statement has locked, or does not write.
pub const SHARE: &str = "LOCK IN SHARE MODE";

/// Runs the write, and takes the after image at every imaged key. `around` are one more statement before it and one
/// more query after it, whose result is the only one that the outcome keeps.
pub async fn write_and_reread<I: Io>(
    run: &mut Execution<'_, I>,
    rewritten: Option<Rewritten>,
    around: Option<(Sql, Sql)>,
) -> Fallible<WriteOutcome, I> {
    check_findable(run).await?;
    let (first, last) = around.unzip();
    let mut queries = Vec::new();
    // The table of each query.
    let mut tables = Vec::new();
    for (table, images) in run.images.tables.iter().enumerate().filter(|(_, images)| !images.layout.is_keyless) {
        queries.extend(run.bound.rows_by_key(&images.layout, images.before.keys(), SHARE));
        tables.resize(queries.len(), table);
    }
    queries.extend(last);
    let mut outcome = run.io.write(Vec::from_iter(first), rewritten, queries).await?;
    for (rows, &table) in outcome.after.drain(..tables.len()).zip(&tables) {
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
        let mut found: Vec<_> =
            run.locking_read(queries).await?.iter().map(|row| layout.key_of(&row.unpack())).collect();
        found.sort();
        if !found.iter().eq(run.images.tables[table].before.keys()) {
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
