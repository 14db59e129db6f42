//! Finds the global locks that a predicate stands for, without locking a row.

use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use crate::plan::bind::{PointKeys, PreScan, Prediction};
use crate::plan::{Layout, Role};
use crate::types::{Lock, Visibility};

/// Returns the locks of these roles that point-lookup keys name. For a key that is not the row key, it adds those of
/// the row that has it now.
pub async fn point_key_locks<I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    keys: &PointKeys,
    roles: &[Role],
) -> Fallible<Vec<Lock>, I> {
    let bound = run.bound;
    let mut rows = run.predict(Prediction::new(&bound, layout, &keys.0)).await?;
    let mut locks: Vec<_> = rows.iter().flat_map(|row| layout.locks_of(row, roles)).collect();
    rows.retain(|row| layout.unique_keys()[0].key(row).is_none());
    if !rows.is_empty() {
        let found = run.side_read(Visibility::Uncommitted, layout.duplicate_lookups(&rows, &bound.tail(""))).await?;
        locks.extend(found.iter().flat_map(|row| layout.locks_of(row, roles)));
    }
    Ok(locks)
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
