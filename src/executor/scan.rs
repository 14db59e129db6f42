//! Runs an `UPDATE` or a `DELETE` whose rows must be found first.

use super::after_images::{image_new_keys, write_and_reread};
use super::cascade::{Affected, check_no_row_is_lost, follow_key_cascades, image_descendants};
use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use super::tables::refuse_stale_views;
use crate::plan::bind::{ScanTarget, pinned_write, scan_query};
use crate::plan::{ChangePlan, Effect, Proof, affected_rows};
use crate::types::Holding;

/// Finds, locks and images the statement's rows and all that they cascade to. Then runs it, and reads them again.
pub async fn run_by_scan<I: Io>(run: &mut Execution<'_, I>, plan: &ChangePlan<'_>) -> Fallible<(), I> {
    let bound = run.bound;
    let proof = plan.scan.proof.clone()?;
    if proof == Proof::Pinned {
        refuse_stale_views(run.io, &bound.input).await?;
    }
    let mut targets = Vec::new();
    // The position of each target's table. Two targets of a self-join share one.
    let mut tables = Vec::new();
    for target in &plan.targets {
        let table = run.add_table(&target.layout, target.triggers_allowed);
        run.images.tables[table].may_delete |= target.effect == Effect::Delete;
        tables.push(table);
        targets.push(ScanTarget::new(&bound, target));
    }
    image_found_rows(run, plan, &mut targets, &tables).await?;

    let mut new_keys = Vec::new();
    let mut roots = Vec::new();
    for (scanned, &table) in targets.iter().zip(&tables) {
        let keys = image_new_keys(run, table, &scanned.moves).await?;
        new_keys.extend(keys.into_iter().map(|key| (table, key)));
        let keys = scanned.found.iter().cloned().collect();
        roots.push(Affected { table, effect: scanned.target.effect.clone(), keys });
    }
    let key_cascades = image_descendants(run, roots).await?;
    run.lock(run.images.row_locks(), Holding::TheseRows).await?;

    let rewritten = match proof {
        Proof::Pinned => Some(pinned_write(&bound, plan.change, &targets)?),
        Proof::AffectedRows => None,
    };
    let outcome = write_and_reread(run, rewritten, &new_keys).await?;
    follow_key_cascades(run, &key_cascades).await?;

    check_no_row_is_lost(&run.images.tables)?;
    let reached_further = plan.scan.must_affect_all && outcome.affected < targets[0].found.len() as u64;
    let proved =
        proof == Proof::Pinned || affected_rows::proves_change(&run.images, &plan.change.action, outcome.reported());
    if reached_further || !proved {
        return Err(Error::unproved(&plan.targets[0].layout));
    }
    Ok(())
}

/// Runs the statement's own predicate as a locking read, and takes the before images of the rows that it finds.
async fn image_found_rows<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &ChangePlan<'_>,
    targets: &mut [ScanTarget<'_>],
    tables: &[usize],
) -> Fallible<(), I> {
    let bound = run.bound;
    let is_join = !plan.change.from.is_single();
    for cells in run.locking_read(vec![scan_query(&bound, plan, targets)]).await? {
        let mut cells = cells.into_iter();
        for (scanned, &table) in targets.iter_mut().zip(tables) {
            let row = scanned.take_row(&mut cells);
            if !is_join {
                run.images.tables[table].add_before([row]);
            }
        }
    }
    // A join has given only keys.
    if is_join {
        for (scanned, &table) in targets.iter().zip(tables) {
            let queries = bound.rows_by_key(&scanned.target.layout, scanned.found_rows(), "FOR UPDATE");
            let rows = run.locking_read(queries).await?;
            run.images.tables[table].add_before(rows);
        }
    }
    for (scanned, &table) in targets.iter().zip(tables) {
        // A row that its own key does not find again could not be restored either.
        if !scanned.found_rows().all(|key| run.has_before_image(table, key)) {
            return Err(Error::unproved(&scanned.target.layout));
        }
    }
    Ok(run.check_size()?)
}
