//! Takes the global locks of a locking read, so that it waits until its rows are decided.

use std::collections::HashSet;

use super::branch::BranchChanges;
use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use super::key_locks::{point_key_locks, pre_scan_locks};
use crate::plan::bind::{BlockScan, PointKeys, PreScan, pinned_read};
use crate::plan::{Argument, BlockPlan, Cause, Input, LockedTable, LockingReadPlan, Refused, Role, Sql};
use crate::sql::OnLocked;
use crate::types::{Holding, Lock};

/// How often a block's rows are sought before it is refused. Each round of `SKIP LOCKED` skips all the undecided rows
/// that it met.
const MAX_ROUNDS: usize = 1000;

/// Takes the global locks of the rows that a query will lock. The caller then runs the query, or the one that this
/// returns in its place where other rows could slip in meanwhile.
pub async fn run_locking_read<I: Io>(
    io: &mut I,
    input: &Input<'_>,
    plan: &LockingReadPlan<'_>,
    arguments: &[Argument],
) -> Fallible<Option<Sql>, I> {
    let no_changes = BranchChanges::default();
    let mut run = Execution::new(io, input, arguments, &no_changes);
    let mut pinned = Vec::new();
    for block in &plan.blocks {
        if let Some(policy) = input.policy {
            block.undo_off.iter().try_for_each(|table| policy.admit_undo_off(table))?;
        }
        let tables = block.tables.as_ref().map_err(Refused::clone)?;
        let skips = block.block.on_locked == OnLocked::Skip;
        if tables.is_empty() || (!skips && lock_by_key(&mut run, block, tables).await?) {
            continue;
        }
        let mut scan = BlockScan::new(block.block, tables);
        if skips {
            lock_skipping(&mut run, &mut scan).await?;
        } else {
            lock_by_scan(&mut run, &mut scan, plan.rows_stay_locked).await?;
        }
        if block.pins_scan {
            pinned.push(scan);
        }
    }
    Ok(pinned_read(&run.bound, &pinned))
}

/// Takes the global locks that can be known before any row is locked, and returns whether the block needs no others.
async fn lock_by_key<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &BlockPlan<'_>,
    tables: &[LockedTable<'_>],
) -> Fallible<bool, I> {
    let mut locks = Vec::new();
    let mut complete = true;
    for LockedTable { reference, layout, predicate } in tables {
        let keys = PointKeys::new(&run.bound, layout, predicate);
        // Another unique value may have passed to another row by the time that its lock is granted.
        let named = point_key_locks(run, layout, &keys, &[Role::Key]).await?;
        complete &= named.are_complete;
        locks.extend(named.locks);
        if keys.0.is_empty() && plan.may_pre_scan {
            let pre_scan = PreScan::new(&run.bound, layout, reference, plan.block.filter.clone(), &[]);
            locks.extend(pre_scan_locks(run, layout, pre_scan).await?);
        }
    }
    for lock in &mut locks {
        lock.shared = plan.block.shared;
    }
    run.lock_early(locks).await?;
    Ok(complete)
}

/// Finds the block's rows with a locking read, and waits for their global locks.
async fn lock_by_scan<I: Io>(
    run: &mut Execution<'_, I>,
    scan: &mut BlockScan<'_>,
    rows_stay_locked: bool,
) -> Fallible<(), I> {
    for _ in 0..MAX_ROUNDS {
        let found = scan.split(run.locking_read(vec![scan.query(&run.bound, true)]).await?);
        let locks: Vec<Lock> = found.iter().filter_map(|row| row.lock.clone()).collect();
        // Rows that were let go may have changed before their global locks came.
        let settled = rows_stay_locked || locks.iter().all(|lock| run.holds(lock));
        run.lock(locks, if rows_stay_locked { Holding::TheseRows } else { Holding::Nothing }).await?;
        if settled {
            scan.accept(found);
            return Ok(());
        }
    }
    Err(rows_keep_changing())
}

/// Finds rows for `SKIP LOCKED` whose global locks are free, and takes those.
async fn lock_skipping<I: Io>(run: &mut Execution<'_, I>, scan: &mut BlockScan<'_>) -> Fallible<(), I> {
    // Rows that are to be skipped are first sought without locking them, or they would hold up their rollback.
    let mut locking = false;
    for _ in 0..MAX_ROUNDS {
        let query = vec![scan.query(&run.bound, locking)];
        let rows = if locking { run.locking_read(query).await? } else { run.io.evaluate(query).await? };
        let mut found = scan.split(rows);
        let locks: Vec<Lock> = found.iter().filter_map(|row| row.lock.clone()).collect();
        let held: HashSet<_> = run.io.held_by_others(locks.clone()).await?.into_iter().collect();
        let undecided: Vec<_> =
            found.extract_if(.., |row| row.lock.as_ref().is_some_and(|lock| held.contains(&lock.key))).collect();
        if !undecided.is_empty() {
            undecided.iter().for_each(|row| scan.skip(row));
        } else if !locking {
            locking = true;
        } else if run.io.try_lock(locks).await? {
            scan.accept(found);
            return Ok(());
        }
    }
    Err(rows_keep_changing())
}

/// Makes the error for a block that has used up its rounds.
fn rows_keep_changing<E>() -> Error<E> {
    Error::Retry(Refused::new("the rows that it locks keep changing", "try again").of(Cause::Transient))
}
