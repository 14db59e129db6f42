//! Finds the global locks that a predicate stands for, without locking a row.

use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use crate::plan::bind::{PointKeys, PreScan, Prediction};
use crate::plan::{Index, Layout, Role};
use crate::types::{Lock, Visibility};

/// The global locks that point-lookup keys name.
pub struct PointLocks {
    pub locks: Vec<Lock>,
    /// Each key is a row key and has named its lock, so no row that passes the predicate can have another.
    pub are_complete: bool,
}

/// Returns the locks of these roles that point-lookup keys name. For a key that is not the row key, it adds those of
/// the row that has it now.
pub async fn point_key_locks<I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    keys: &PointKeys,
    roles: &[Role],
) -> Fallible<PointLocks, I> {
    let bound = run.bound;
    let mut rows = run.predict(Prediction::of_values(&bound, layout, None, keys.0.iter().cloned())).await?;
    let mut locks = Vec::new();
    rows.iter().for_each(|row| locks.extend(layout.locks_of(&row.unpack(), roles)));
    rows.retain(|row| layout.is_keyless || layout.row_lock(&row.unpack()).is_none());
    let searches = layout.duplicate_lookups(&layout.select_keys(Index::Any), &rows, &bound.tail(""));
    for row in run.side_read(Visibility::Uncommitted, searches).await? {
        locks.extend(layout.row_lock(&row).into_iter().chain(layout.locks_of(&row, roles)));
    }
    Ok(PointLocks { locks, are_complete: keys.are_row_keys(layout) && rows.is_empty() })
}

/// Returns the locks of the rows that a lock pre-scan finds. It is only a forecast, so one that is refused finds none.
pub async fn pre_scan_locks<I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    pre_scan: Option<PreScan>,
) -> Fallible<Vec<Lock>, I> {
    let Some(PreScan { privilege_check, query }) = pre_scan else { return Ok(Vec::new()) };
    let rows = match run.io.evaluate(vec![privilege_check]).await {
        Ok(_) => run.side_read(Visibility::Uncommitted, vec![query]).await,
        Err(error) => Err(error),
    };
    match rows {
        Ok(rows) => Ok(rows.iter().filter_map(|row| layout.row_lock(row)).collect()),
        Err(Error::Refused(_) | Error::Retry(_)) => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}
