//! Runs an insert that may overwrite rows: an upsert or a `REPLACE`.

use std::collections::BTreeSet;

use super::after_images::write_and_reread;
use super::cascade::image_descendants;
use super::discovery::{discover, wait_for};
use super::execution::Execution;
use super::insert::{Leads, TABLE, comparison};
use super::io::{Fallible, Io, hint};
use crate::plan::Index;
use crate::plan::affected_rows::{Reported, proves_insert};
use crate::plan::bind::{BoundInsert, Testimony};
use crate::types::Visibility;

/// Images the rows that the insert is expected to overwrite, runs it, and finds what else it has changed.
pub async fn run_upsert<I: Io>(run: &mut Execution<'_, I>, insert: &BoundInsert<'_>, leads: &Leads) -> Fallible<(), I> {
    let plan = insert.plan;
    let layout = &plan.layout;
    let tail = run.bound.tail("");
    let roots = Vec::from_iter(plan.overwrite.clone().map(|effect| (TABLE, effect)));
    image_duplicates(run, leads).await?;
    let cascades = image_descendants(run, &roots).await?;
    run.lock_imaged_rows().await?;

    let imaged = run.images.tables[TABLE].before.keys();
    let witness = insert.witness(run.io.counts_found_rows(), &leads.predicted, imaged, leads.above.as_ref());
    let around = witness.as_ref().map(|witness| (witness.start(), witness.query()));
    let outcome = write_and_reread(run, insert.rewritten(witness.as_ref()), around).await?;
    let reported = outcome.reported;
    let testimony = outcome.after.first().and_then(|result| Testimony::read(result, layout.key.len()));

    let adds_up = |run: &Execution<'_, I>| proves_insert(&run.images.tables[TABLE], plan.insert, reported);
    let mut is_complete = !layout.is_keyless && adds_up(run);
    if !is_complete {
        let listed = testimony.iter().flat_map(|testimony| &testimony.keys).cloned().collect::<BTreeSet<_>>();
        let mut searches = leads.by_key(layout, &tail);
        searches.extend(layout.lookups(&layout.select_digests(Index::RowKey), &layout.key, &listed, &tail));
        searches.extend(leads.by_values(layout, &tail));
        let skipped = hint::<_, I>(discover(run, TABLE, &searches, Vec::from_iter(listed)).await)?.flatten();
        is_complete = skipped.is_some() && adds_up(run);
        if let Some(skipped) = skipped.filter(|_| !is_complete && run.bound.input.needs_proof()) {
            wait_for(run, TABLE, skipped.without_new_rows()).await?;
            is_complete = match &testimony {
                Some(testimony) => has_every_new_row(run, insert, reported, testimony),
                None => has_searched_everywhere(run, insert, leads, reported),
            };
        }
    }
    if !run.bound.input.needs_proof() {
        return Ok(());
    }
    // A row that came between the search and the write will be found beforehand the next time.
    let comparison = comparison(run, run.has_strays);
    if !is_complete {
        comparison.complete(run, &BTreeSet::from([TABLE]), adds_up).await?;
    }
    comparison.complete_cascades(run, &roots, &cascades).await
}

/// Locks and images the rows that share a unique value with a predicted one. They are sought by side reads, so that
/// their global locks can be waited for first and no gap is locked.
async fn image_duplicates<I: Io>(run: &mut Execution<'_, I>, leads: &Leads) -> Fallible<(), I> {
    let layout = run.layout(TABLE);
    let searches = layout.duplicate_lookups(&layout.select_keys(Index::Any), &leads.predicted, &run.bound.tail(""));
    let found = run.side_read(Visibility::Uncommitted, searches).await?;
    run.lock_early(found.iter().filter_map(|row| layout.row_lock(row)).collect()).await?;
    let keys: BTreeSet<_> = found.iter().map(|row| layout.key_of(row)).collect();
    let rows = run.locking_read(run.bound.rows_by_key(&layout, &keys, "FOR UPDATE")).await?;
    run.images.tables[TABLE].add_before(rows);
    Ok(run.check_size()?)
}

/// Whether the images have a new row for each offered one that met none. Every row that was met has been sought, as the
/// witness lists those that were not expected.
fn has_every_new_row<I: Io>(
    run: &Execution<'_, I>,
    insert: &BoundInsert<'_>,
    reported: Reported,
    testimony: &Testimony,
) -> bool {
    let images = &run.images.tables[TABLE];
    let offered = insert.count().map(|count| count as u64).or(reported.records);
    offered
        .is_some_and(|offered| images.after.len() as u64 + testimony.meetings == images.before.len() as u64 + offered)
}

/// Whether the searches have covered every row that the statement could reach, as they have if it spells out its keys
/// and leaves rows at those.
fn has_searched_everywhere<I: Io>(
    run: &Execution<'_, I>,
    insert: &BoundInsert<'_>,
    leads: &Leads,
    reported: Reported,
) -> bool {
    // An id that is forced, or is the last of its type, can be generated although a row has it.
    let ids_are_new = leads.above.as_ref().is_none_or(|(_, highest)| {
        let highest = highest.as_deref().and_then(|digits| str::from_utf8(digits).ok()?.parse::<u64>().ok());
        insert.generates_ids && insert.plan.replaces() && highest.is_some_and(|highest| reported.insert_id > highest)
    });
    insert.has_literal_keys()
        && insert.count() == Some(leads.predicted.len())
        && ids_are_new
        && reported.warnings == 0
        && !run.images.tables[TABLE].may_move
        && run.doubtful_removals.is_empty()
}
