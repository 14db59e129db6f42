//! Runs an `INSERT` or a `REPLACE`: predicts its keys, locks them, and finds its new rows after the write.

use std::collections::BTreeSet;

use super::branch::BranchChanges;
use super::cascade::Cascades;
use super::comparison::Comparison;
use super::discovery::discover;
use super::execution::Execution;
use super::io::{Fallible, Io, hint};
use super::keyless;
use super::upsert::run_upsert;
use crate::plan::affected_rows::{Reported, proves_insert};
use crate::plan::bind::{BoundInsert, Leads};
use crate::plan::{Images, Input, InsertPlan, Layout, Packed, Role, Sql};
use crate::schema::Cell;
use crate::sql::Charset;
use crate::types::{Visibility, quote};

/// The position of an insert's table, which is the first to have images.
pub const TABLE: usize = 0;

/// Runs an insert. Its new rows are read back in the write's own round trip where that is safe, and otherwise sought.
pub async fn run_insert<I: Io>(run: &mut Execution<'_, I>, plan: &InsertPlan<'_>) -> Fallible<(), I> {
    start_images(run, plan)?;
    let mut insert = BoundInsert::new(&run.bound, plan);
    run.bound.input.limits.check(insert.count().unwrap_or(0), 0)?;
    if let Some(draw) = insert.draw()
        && let Some(results) = hint::<_, I>(run.io.evaluate(draw.queries.clone()).await)?
    {
        insert.set_drawn(draw, &results);
    }
    let mut leads = predict_and_lock(run, &insert).await?;

    let read_back = insert.read_back(&leads.predicted);
    if let Some(place) = insert.ascending_column(&leads.predicted).filter(|_| read_back.is_none()) {
        leads.above = Some((place, highest(run, &plan.layout, place).await?));
    }
    if plan.overwrite.is_some() {
        return run_upsert(run, &insert, &leads).await;
    }
    let is_read_back = read_back.is_some();
    let outcome = run.io.write(Vec::new(), insert.rewritten(None), read_back.unwrap_or_default()).await?;
    let reported = outcome.reported;
    if is_read_back {
        let images = &mut run.images.tables[TABLE];
        images.add_after(outcome.after.into_iter().flatten());
        let are_new = match insert.generates_ids {
            // `LAST_INSERT_ID()` finds older rows if this statement generated nothing after all.
            true => images.after.contains_key(&vec![Some(reported.insert_id.to_string().into())]),
            false => {
                let is_stored = |row: &Packed| images.after.contains_key(&plan.layout.key_of(&row.unpack()));
                reported.warnings == 0 && leads.predicted.iter().all(is_stored)
            }
        };
        if are_new && proves_insert(images, plan.insert, reported) {
            return Ok(());
        }
        images.after.clear();
        leads.above = from_first_id(&plan.layout, reported).filter(|_| insert.generates_ids);
    }
    find_new_rows(run, plan, &leads, reported).await
}

/// Images an insert that has run already, on metadata that proved stale. Running it again would use up other ids.
pub async fn recapture_insert<I: Io>(
    io: &mut I,
    input: &Input<'_>,
    plan: &InsertPlan<'_>,
    branch: &BranchChanges,
    reported: Reported,
) -> Fallible<Images, I> {
    let mut run = Execution::new(io, input, &[], branch);
    start_images(&mut run, plan)?;
    let leads = Leads { above: from_first_id(&plan.layout, reported), ..Leads::default() };
    find_new_rows(&mut run, plan, &leads, reported).await?;
    let roots = Vec::from_iter(plan.overwrite.clone().map(|effect| (TABLE, effect)));
    comparison(&run, true).complete_cascades(&mut run, &roots, &Cascades::default()).await?;
    run.finish().await
}

/// Starts the images of the insert's table, and notes what may happen in it.
fn start_images<I: Io>(run: &mut Execution<'_, I>, plan: &InsertPlan<'_>) -> Fallible<(), I> {
    run.add_table(&plan.layout, plan.triggers_allowed);
    run.images.tables[TABLE].may_insert = true;
    Ok(plan.overwrite.iter().try_for_each(|effect| run.admit_effect(TABLE, effect))?)
}

/// Predicts the rows, and takes the global locks that they name.
async fn predict_and_lock<I: Io>(run: &mut Execution<'_, I>, insert: &BoundInsert<'_>) -> Fallible<Leads, I> {
    let layout = &insert.plan.layout;
    let is_unforeseeable = insert.has_unforeseeable_keys();
    let mut leads = Leads::default();
    if layout.is_keyless || is_unforeseeable {
        (leads.searched, leads.are_sure) = insert.searched_places();
    }
    if insert.predicts_the_time(&leads.searched) {
        run.io.stop_clock().await?;
    }
    let prediction = insert.prediction(&leads.searched);
    let evaluates = !prediction.queries.is_empty();
    leads.predicted = hint::<_, I>(run.predict(prediction).await)?.unwrap_or_default();
    if evaluates {
        run.io.restore_variables().await?;
    }
    insert.clear_zero_ids(&mut leads.predicted);

    let mut roles = insert.plan.lock_roles().to_vec();
    // A query's random keys were predicted as other ones than it will give.
    roles.retain(|role| *role == Role::Refers || !is_unforeseeable || insert.count().is_some());
    roles.extend((leads.searched == layout.key).then_some(Role::Values));
    let mut locks = Vec::new();
    for row in &leads.predicted {
        locks.extend(layout.locks_of(&row.unpack(), &roles));
    }
    run.lock_early(locks).await?;
    Ok(leads)
}

/// Returns the highest value of a column, or 0.
async fn highest<I: Io>(run: &mut Execution<'_, I>, layout: &Layout, place: usize) -> Fallible<Cell, I> {
    let column = layout.column(place);
    let highest = column.kind.read(&format!("GREATEST(IFNULL(MAX({}),0),0)", quote(&column.name)));
    let mut query = Sql::new(Charset::UTF8);
    query.push(&format!("SELECT {highest} FROM {}", layout.table.name.quoted()));
    Ok(run.side_read(Visibility::Uncommitted, vec![query]).await?.concat().pop().flatten())
}

/// Returns the lead to the rows from the id in a reply on.
fn from_first_id(layout: &Layout, reported: Reported) -> Option<(usize, Cell)> {
    Some((layout.auto_increment()?, Some(reported.insert_id.checked_sub(1)?.to_string().into())))
}

/// Follows the leads after the write until the statement's count adds up, and failing that compares the table.
async fn find_new_rows<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &InsertPlan<'_>,
    leads: &Leads,
    reported: Reported,
) -> Fallible<(), I> {
    let layout = &plan.layout;
    let bound = run.bound;
    let is_proved = |run: &Execution<'_, I>| proves_insert(&run.images.tables[TABLE], plan.insert, reported);
    if plan.overwrite.is_none() {
        run.bound.input.limits.check(reported.affected as usize, 0)?;
    }
    let by_values = leads.by_values(&bound, layout);
    let adds_all = plan.overwrite.is_none() && leads.predicted.len() as u64 == reported.affected;
    if layout.is_keyless && leads.are_sure && adds_all && reported.warnings == 0 {
        keyless::take_offered_rows(run, TABLE, &by_values, &leads.searched, &leads.predicted).await?;
    }
    let by_first_id = leads.by_first_id(&bound, layout, reported.insert_id, reported.affected);
    for queries in [by_first_id, leads.by_key(&bound, layout), leads.ascending(&bound, layout), by_values] {
        if !queries.is_empty() && !is_proved(run) {
            hint::<_, I>(discover(run, TABLE, queries.into()).await)?;
        }
    }
    if is_proved(run) || !run.bound.input.needs_proof() {
        return Ok(());
    }
    comparison(run, false).complete(run, &BTreeSet::from([TABLE]), is_proved).await
}

/// Returns the comparison for an insert. Another attempt is worth making if this one `was_overtaken` by some change.
pub fn comparison<I: Io>(run: &Execution<'_, I>, was_overtaken: bool) -> Comparison {
    Comparison { most_rows: run.bound.input.limits.rows, may_retry: was_overtaken && !run.bound.input.cautious }
}
