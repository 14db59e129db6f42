//! Runs an insert that may overwrite rows: an upsert or a `REPLACE`.

use std::collections::BTreeSet;

use super::after_images::write_and_reread;
use super::cascade::image_descendants;
use super::discovery::{Search, discover, wait_for};
use super::execution::Execution;
use super::insert::{TABLE, comparison};
use super::io::{Fallible, Io, hint};
use crate::plan::affected_rows::{Reported, proves_insert};
use crate::plan::bind::{BoundInsert, Leads, Testimony};
use crate::plan::{Index, Key};
use crate::types::Visibility;

/// Images the rows that the insert is expected to overwrite, runs it, and finds what else it has changed.
pub async fn run_upsert<I: Io>(run: &mut Execution<'_, I>, insert: &BoundInsert<'_>, leads: &Leads) -> Fallible<(), I> {
    let plan = insert.plan;
    let layout = &plan.layout;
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

    // The reply does not count the rows that a cascade takes from the table itself, so they could stand in for missed ones.
    let loops = cascades.children.contains(&TABLE);
    let adds_up = |run: &Execution<'_, I>| !loops && proves_insert(&run.images.tables[TABLE], plan.insert, reported);
    let is_complete =
        (!layout.is_keyless && adds_up(run)) || follow_leads(run, insert, leads, reported, testimony, adds_up).await?;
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

/// Discovers the rows that the leads and the witness point to, and returns whether the images are then complete.
async fn follow_leads<I: Io>(
    run: &mut Execution<'_, I>,
    insert: &BoundInsert<'_>,
    leads: &Leads,
    reported: Reported,
    testimony: Option<Testimony>,
    adds_up: impl Fn(&Execution<'_, I>) -> bool,
) -> Fallible<bool, I> {
    let bound = run.bound;
    let layout = &insert.plan.layout;
    let listed: BTreeSet<_> = testimony.iter().flat_map(|testimony| &testimony.keys).cloned().collect();
    let offered = insert.count().map(|count| count as u64).or(reported.records);
    let new_rows = offered.unwrap_or(reported.affected).saturating_sub(testimony.as_ref().map_or(0, |it| it.meetings));
    let mut near = leads.by_key(&bound, layout);
    near.extend(leads.by_first_id(&bound, layout, reported.insert_id, new_rows));
    near.extend(layout.lookups(&layout.select_digests(Index::RowKey), &layout.key, &listed, &bound.tail("")));
    near.extend(leads.by_values(&bound, layout));
    let ascending = leads.ascending(&bound, layout);
    let mut searches = vec![Search { keys: Vec::from_iter(listed), ..near.into() }];
    if !ascending.is_empty() {
        searches.extend(testimony.is_some().then(|| Search { is_for_old_rows: true, ..ascending.clone().into() }));
        searches.push(ascending.into());
    }
    // The witness expects the rows above, so those that are old must have been sought before it can vouch.
    let first_that_covers = usize::from(searches.len() > 1);
    let mut skipped = Vec::new();
    for (step, search) in searches.into_iter().enumerate() {
        let Some(passed_over) = hint::<_, I>(discover(run, TABLE, search).await)?.flatten() else { return Ok(false) };
        if adds_up(run) || !bound.input.needs_proof() {
            return Ok(true);
        }
        skipped.push(passed_over.without_new_rows());
        if step < first_that_covers {
            continue;
        }
        for rows in skipped.drain(..) {
            wait_for(run, TABLE, rows).await?;
        }
        let images = &run.images.tables[TABLE];
        let is_vouched_for = match &testimony {
            // Each offered row that met none is a new one.
            Some(testimony) => offered.is_some_and(|offered| {
                images.after.len() as u64 + testimony.meetings == images.before.len() as u64 + offered
            }),
            None => has_searched_everywhere(run, insert, leads, reported),
        };
        if is_vouched_for {
            // A row that gave way to an equal one shows no difference, but its children do.
            let is_imaged = |key: &Key| images.before.contains_key(key) || images.after.contains_key(key);
            let mut offered_keys =
                leads.predicted.iter().map(|row| row.unpack()).filter_map(|row| {
                    layout.key.iter().all(|&place| row[place].is_some()).then(|| layout.key_of(&row))
                });
            run.has_strays |= match &testimony {
                Some(testimony) => !testimony.keys.iter().all(is_imaged),
                None => !offered_keys.all(|key| is_imaged(&key)),
            };
            return Ok(true);
        }
    }
    Ok(false)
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
