//! Runs an `UPDATE` or a `DELETE` whose rows must be found first.

use std::collections::BTreeSet;

use super::after_images::write_and_reread;
use super::cascade::{image_descendants, reachable};
use super::comparison::Comparison;
use super::discovery::{Search, discover};
use super::execution::Execution;
use super::io::{Error, Fallible, Io, hint};
use super::tables::refuse_stale_views;
use crate::plan::bind::{ScanTarget, pinned_write, scan_query};
use crate::plan::{ChangePlan, Effect, Packed, affected_rows};

/// Comparing a table of more rows than this takes longer than running a statement again.
const QUICK_COMPARISON_ROWS: usize = 2000;

/// Finds, locks and images the statement's rows and all that they cascade to. Then runs it, and reads them again.
pub async fn run_by_scan<I: Io>(run: &mut Execution<'_, I>, plan: &ChangePlan<'_>) -> Fallible<(), I> {
    let bound = run.bound;
    let input = bound.input;
    let mut targets = Vec::new();
    // The position of each target's table, and what happens to its rows. Two targets of a self-join share a table.
    let mut roots = Vec::new();
    for target in &plan.targets {
        let table = run.add_table(&target.layout, target.triggers_allowed);
        run.admit_effect(table, &target.effect)?;
        roots.push((table, target.effect.clone()));
        targets.push(ScanTarget::new(&bound, target));
    }
    let tables: BTreeSet<_> = roots.iter().map(|(table, _)| *table).collect();
    let loops = cascades_to_a_target(run, plan, &roots).await?;
    let wants_pin = plan.scan.may_pin && (plan.scan.is_random || input.cautious || loops);
    // Rows that a cascade takes first do not count towards the limit, and nor do some that the statement skips.
    let passes_limit = (loops || plan.scan.skips_past_limit) && !input.statement.is_random(&plan.change.order);
    let has_scanned = image_found_rows(run, plan, &mut targets, &roots, !(wants_pin && passes_limit)).await?;
    let cascades = image_descendants(run, &roots).await?;
    run.lock_imaged_rows().await?;

    let is_pinned = wants_pin && has_scanned;
    if is_pinned {
        refuse_stale_views(run.io, &input).await?;
    }
    let rewritten = is_pinned.then(|| pinned_write(&bound, plan.change, &targets));
    let reported = write_and_reread(run, rewritten, None).await?.reported;
    input.limits.check(reported.changed as usize, 0)?;

    for &table in &tables {
        let layout = run.layout(table);
        let own = targets.iter().zip(&roots).filter(|(_, (other, _))| *other == table);
        let searches: Vec<_> = own.flat_map(|(scanned, _)| scanned.moves.searches(&bound, &layout)).collect();
        let images = &run.images.tables[table];
        if layout.is_keyless || (images.may_move && !images.is_balanced()) {
            let is_done = hint::<_, I>(discover(run, table, searches.into()).await)?.flatten().is_some();
            if layout.is_keyless && !is_done {
                discover(run, table, Search::default()).await?;
            }
        }
    }
    let is_proved = |run: &Execution<'_, I>| {
        let mut images = tables.iter().map(|&table| &run.images.tables[table]);
        match is_pinned {
            true => images.all(|images| images.is_balanced() && !(images.may_move && images.may_delete)),
            false => !loops && affected_rows::proves_change(images, &plan.change.action, reported),
        }
    };
    // A second run would advance a sequence again.
    let may_retry = plan.scan.may_pin && has_scanned && !is_pinned && !input.runs_once(&input.statement.span());
    let most_rows = if may_retry { QUICK_COMPARISON_ROWS.min(input.limits.rows) } else { input.limits.rows };
    let comparison = Comparison { most_rows, may_retry };
    if !is_proved(run) {
        comparison.complete(run, &tables, is_proved).await?;
    }
    comparison.complete_cascades(run, &roots, &cascades).await
}

/// Whether foreign keys could carry the statement's effects back to a table that it names, which spoils its counts.
async fn cascades_to_a_target<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &ChangePlan<'_>,
    roots: &[(usize, Effect)],
) -> Fallible<bool, I> {
    let tables = || plan.targets.iter().map(|target| &target.layout.table);
    if tables().all(|table| table.parents.is_empty()) {
        return Ok(false);
    }
    Ok(reachable(run, roots).await?.iter().any(|(key, _)| tables().any(|table| table.name == key.child)))
}

/// Runs the statement's own predicate as a locking read, and takes the before images of the rows that it finds. Returns
/// false if no such read can be made.
async fn image_found_rows<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &ChangePlan<'_>,
    targets: &mut [ScanTarget<'_>],
    roots: &[(usize, Effect)],
    stops_at_limit: bool,
) -> Fallible<bool, I> {
    let bound = run.bound;
    if !plan.scan.may_evaluate {
        return Ok(false);
    }
    if targets.iter().any(|scanned| scanned.moves.tells_the_time) {
        run.io.stop_clock().await?;
    }
    let found = hint::<_, I>(run.locking_read(vec![scan_query(&bound, plan, targets, stops_at_limit)]).await)?;
    run.io.restore_variables().await?;
    let Some(found) = found else { return Ok(false) };
    let is_join = !plan.change.from.is_single();
    for packed in found {
        let mut cells = packed.unpack().into_iter();
        for (scanned, (table, _)) in targets.iter_mut().zip(roots) {
            let is_whole = cells.len() == scanned.target.layout.width();
            let row = scanned.take_row(&mut cells);
            if !is_join {
                let image = if is_whole { packed.clone() } else { Packed::new(&row) };
                run.images.tables[*table].before.insert(scanned.target.layout.key_of(&row), image);
            }
        }
    }
    // A join has given only keys.
    for (scanned, (table, _)) in targets.iter().zip(roots).filter(|_| is_join) {
        let layout = &scanned.target.layout;
        let rows = run.locking_read(bound.rows_by_key(layout, scanned.found_rows(), "FOR UPDATE")).await?;
        run.images.tables[*table].add_before(rows);
        // A row that its own key does not find again could not be restored either.
        if !layout.is_keyless && !scanned.found_rows().all(|key| run.has_before_image(*table, key)) {
            return Err(Error::unproved(layout));
        }
    }
    run.check_size()?;
    Ok(true)
}
