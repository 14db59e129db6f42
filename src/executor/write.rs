//! Runs a write. An `UPDATE` or a `DELETE` by key is run here, from top to bottom; other kinds have their own files.

use super::branch::BranchChanges;
use super::execution::Execution;
use super::insert::run_insert;
use super::io::{Error, Fallible, Io, hint};
use super::key_locks::{point_key_locks, pre_scan_locks};
use super::scan::run_by_scan;
use super::undo_off::run_without_undo;
use crate::plan::bind::{PointKeys, PreScan, Prediction};
use crate::plan::{Access, Argument, ChangePlan, Effect, Images, Index, Input, Plan, Role, Sql, Target, affected_rows};
use crate::types::Lock;

/// Runs the plan of a write with these parameter values, and returns its complete images. `branch` holds what the
/// local transaction has changed before.
///
/// The global locks of all its changes are then taken, or in an optimistic attempt noted for the registration to take.
/// The session adds the images to the branch and, under autocommit, goes on to `commit::commit`.
pub async fn run_write<I: Io>(
    io: &mut I,
    input: &Input<'_>,
    plan: &Plan<'_>,
    arguments: &[Argument],
    branch: &BranchChanges,
) -> Fallible<Images, I> {
    let mut run = Execution::new(io, input, arguments, branch);
    match plan {
        Plan::Change(plan) => run_change(&mut run, plan).await?,
        Plan::Insert(plan) => run_insert(&mut run, plan).await?,
        Plan::UndoOff(plan) => run_without_undo(&mut run, plan).await?,
    }
    run.finish().await
}

/// Runs an `UPDATE` or a `DELETE`: by key if the plan and the values allow it, and otherwise by scan.
async fn run_change<I: Io>(run: &mut Execution<'_, I>, plan: &ChangePlan<'_>) -> Fallible<(), I> {
    let mut keys = Vec::new();
    let mut locks = Vec::new();
    for target in &plan.targets {
        let own = PointKeys::new(&run.bound, &target.layout, &target.predicate);
        locks.extend(hint::<_, I>(early_locks(run, plan, target, &own).await)?.into_iter().flatten());
        keys.push(own);
    }
    let layout = &plan.targets[0].layout;
    if let Access::ByKey { may_lock_optimistically } = plan.access
        && let Some(condition) = keys[0].row_key_condition(&run.bound, layout)
    {
        // A registration takes several locks in no order, and keeps some when it fails. So this is for one row only.
        let optimistic = may_lock_optimistically && keys[0].0.len() == 1 && run.io.lock_optimistically(&layout.label);
        // An optimistic attempt only notes its locks here.
        run.lock_early(locks).await?;
        return run_by_key(run, plan, &condition, optimistic).await;
    }
    run.lock_early(locks).await?;
    run_by_scan(run, plan).await
}

/// Returns the global locks of a target that can be known before any row is locked, so that a wait blocks nobody.
async fn early_locks<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &ChangePlan<'_>,
    target: &Target<'_>,
    keys: &PointKeys,
) -> Fallible<Vec<Lock>, I> {
    let bound = run.bound;
    let layout = &target.layout;
    if keys.0.is_empty() {
        // A statement that can let go of its rows needs no forecast of them.
        if !plan.may_pre_scan() || run.io.can_release_rows() {
            return Ok(Vec::new());
        }
        let pre_scan = PreScan::new(&bound, layout, target.reference, plan.change.filter.clone(), &target.assignments);
        return pre_scan_locks(run, layout, pre_scan).await;
    }
    let roles: &[Role] = if target.effect == Effect::Delete { &[Role::Key, Role::Exists] } else { &[Role::Key] };
    let mut locks = point_key_locks(run, layout, keys, roles).await?.locks;
    // Constants in `SET` name the unique values and the parents that the rows will have.
    if !target.keyed_constants.is_empty() {
        let updated = keys.updated(&target.keyed_constants);
        for row in run.predict(Prediction::of_values(&bound, layout, None, updated)).await? {
            locks.extend(layout.locks_of(&row.unpack(), &[Role::Key, Role::Refers]));
        }
    }
    Ok(locks)
}

/// Reads the rows that pass `condition`, runs the statement and reads them again, all in one statement batch. The
/// affected-rows check then proves that it changed no other row.
async fn run_by_key<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &ChangePlan<'_>,
    condition: &Sql,
    optimistic: bool,
) -> Fallible<(), I> {
    let target = &plan.targets[0];
    let lock = if optimistic { "FOR UPDATE NOWAIT" } else { "FOR UPDATE" };
    let mut query = run.bound.select_rows(&target.layout, Index::RowKey);
    query.append(condition).push(&run.bound.tail(lock));

    // One round trip: START TRANSACTION or a savepoint, the before image, the client's statement, the after image.
    let rewritten = None;
    let outcome = run.io.write(vec![query.clone()], rewritten, vec![query]).await?;

    let reported = outcome.reported;
    let table = run.add_table(&target.layout, target.triggers_allowed);
    run.images.tables[table].add_before(outcome.before.into_iter().flatten());
    run.images.tables[table].add_after(outcome.after.into_iter().flatten());
    // Without its global lock, a row that is absent or fails the predicate may be so only until a rollback.
    let unsure = optimistic && reported.changed == 0;
    if unsure || !affected_rows::proves_change(&run.images.tables, &plan.change.action, reported) {
        return Err(Error::unproved(&target.layout));
    }
    Ok(())
}
