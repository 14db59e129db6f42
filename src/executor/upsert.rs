//! Runs an upsert, and every other insert whose rows must be searched for: `REPLACE`, `INSERT IGNORE`,
//! `INSERT … SELECT`, and one whose keys are not plain.
//!
//! A locking read of an absent key locks its gap, and a plain read would fix the client's snapshot. So side reads
//! search for rows, and the client's connection then reads just those, by key. After the write, the committed rows
//! tell which are new: they cannot change while this transaction has them locked.

use std::collections::BTreeSet;

use super::after_images::{image_new_keys, write_and_reread};
use super::branch::BranchChanges;
use super::cascade::{Affected, check_no_row_is_lost, follow_key_cascades, image_descendants};
use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use crate::plan::bind::KeyMoves;
use crate::plan::{Index, InsertPlan, Key, Layout, Overwrite, Row, Sql, affected_rows, certain};
use crate::sql::{Charset, Conflict};
use crate::types::{Holding, Visibility, quote};

/// What is known of an insert's rows before they are written.
pub struct Search {
    /// The position of its table, which is the first to have images.
    pub table: usize,
    /// The predicted rows. An auto-increment column is `NULL` where the server will generate its value.
    pub predicted: Vec<Row>,
    /// The server generates the auto-increment value of some row.
    pub generates_keys: bool,
    /// The columns that the rows were predicted from, if the statement is certain to offer those values.
    pub certain_columns: Option<BTreeSet<usize>>,
}

/// Images the rows that the insert may overwrite, runs it or `rewritten`, and searches for the rows that it added.
pub async fn run_with_search<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &InsertPlan<'_>,
    branch: &BranchChanges,
    search: Search,
    rewritten: Option<Sql>,
) -> Fallible<(), I> {
    let layout = &plan.layout;
    let table = search.table;
    let duplicates = layout.duplicate_lookups(&search.predicted, &run.bound.tail(""));
    let mut new_keys = BTreeSet::new();
    let mut key_cascades = Vec::new();
    if let Some(overwrite) = &plan.overwrite {
        run.admit_effect(table, &overwrite.effect)?;
        let moves = image_duplicates(run, plan, overwrite, table, duplicates.clone()).await?;
        let keys = run.images.tables[table].before.keys().cloned().collect();
        new_keys = image_new_keys(run, table, &moves).await?;
        key_cascades = image_descendants(run, vec![Affected { table, effect: overwrite.effect.clone(), keys }]).await?;
    }
    let generated = if search.generates_keys { generated_keys_query(run, layout).await? } else { None };

    let outcome = write_and_reread(run, rewritten, &[]).await?;

    if !affected_rows::proves_only_updates(&run.images, plan.insert, outcome.reported()) {
        let mut queries = duplicates.clone();
        queries.extend(generated);
        queries.extend(layout.key_lookups(&new_keys));
        image_new_rows(run, plan, branch, table, queries).await?;
        if run.bound.input.needs_proof() {
            if plan.overwrite.is_some() {
                check_no_duplicate_slipped_in(run, branch, table, duplicates).await?;
            }
            let certain = (search.certain_columns)
                .is_some_and(|columns| certain::stored_as_given(layout, &columns, &outcome.adjustments));
            let images = &run.images.tables[table];
            if !affected_rows::proves_insert(images, plan.insert, &search.predicted, certain, outcome.reported()) {
                return Err(Error::unproved(layout));
            }
        }
    }
    follow_key_cascades(run, &key_cascades).await?;
    check_no_row_is_lost(&run.images.tables[table + 1..])
}

/// Locks and images the rows that the side reads in `duplicates` find, and returns where an upsert will move them.
async fn image_duplicates<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &InsertPlan<'_>,
    overwrite: &Overwrite,
    table: usize,
    duplicates: Vec<Sql>,
) -> Fallible<KeyMoves, I> {
    let layout = &plan.layout;
    let found = run.side_read(Visibility::Uncommitted, duplicates).await?;
    let locks = found.iter().filter_map(|row| layout.row_lock(row)).collect();
    run.lock_early(locks).await?;
    let keys = found.iter().map(|row| layout.key_of(row)).collect();
    let mut moves = KeyMoves::new(&run.bound, layout, &plan.insert.table, &overwrite.key_update);
    for mut row in run.locking_read(moves.rows_by_key(&run.bound, layout, &keys)).await? {
        let new_key = row.split_off(layout.width());
        moves.note(layout, &row, &mut new_key.into_iter());
        run.images.tables[table].add_before([row]);
    }
    run.check_size()?;
    run.lock(run.images.row_locks(), Holding::TheseRows).await?;
    Ok(moves)
}

/// Makes a side read for the keys of the rows with an auto-increment value above all that there are now.
async fn generated_keys_query<I: Io>(run: &mut Execution<'_, I>, layout: &Layout) -> Fallible<Option<Sql>, I> {
    let Some(column) = layout.auto_increment().map(|place| layout.column(place)) else { return Ok(None) };
    let name = quote(&column.name);
    let highest = column.kind.read(&format!("GREATEST(IFNULL(MAX({name}),0),0)"));
    let mut query = Sql::new(Charset::UTF8);
    query.push(&format!("SELECT {highest} FROM {}", layout.table.name.quoted()));
    let highest = run.side_read(Visibility::Uncommitted, vec![query]).await?.concat().pop().flatten();
    let mut query = layout.select_keys(Index::Any);
    query.push(&name).push(">").literal(&column.kind, &highest).push(&run.bound.tail(""));
    Ok(Some(query))
}

/// Takes the after images of the rows that the side reads in `queries` find, if this statement added them.
async fn image_new_rows<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &InsertPlan<'_>,
    branch: &BranchChanges,
    table: usize,
    queries: Vec<Sql>,
) -> Fallible<(), I> {
    let layout = &plan.layout;
    let in_branch = |key: &Key| branch.has_row(&layout.table.name, key);
    let mut unknown = find_keys(run, layout, Visibility::Uncommitted, queries).await?;
    unknown.retain(|key| !run.has_before_image(table, key) && in_branch(key) != Some(true));
    if plan.insert.conflict == Conflict::Ignore {
        // The statement has not locked the rows that made it ignore its own, so neither must the proxy.
        let old = find_keys(run, layout, Visibility::Committed, layout.key_lookups(&unknown)).await?;
        unknown.retain(|key| !old.contains(key) || in_branch(key).is_some());
    }
    // What another transaction has added and not committed is locked, and so is skipped.
    let mariadb = run.bound.input.statement.dialect.server.mariadb;
    let lock = if mariadb { "LOCK IN SHARE MODE SKIP LOCKED" } else { "FOR SHARE SKIP LOCKED" };
    let mut rows = run.locking_read(run.bound.rows_by_key(layout, &unknown, lock)).await?;
    let mut old = find_keys(run, layout, Visibility::Committed, layout.key_lookups(&unknown)).await?;
    old.retain(|key| in_branch(key).is_none());
    rows.retain(|row| !old.contains(&layout.key_of(row)));
    run.images.tables[table].add_after(rows);
    Ok(())
}

/// Checks that no row came between the search and the write, since it may have been overwritten unseen.
async fn check_no_duplicate_slipped_in<I: Io>(
    run: &mut Execution<'_, I>,
    branch: &BranchChanges,
    table: usize,
    duplicates: Vec<Sql>,
) -> Fallible<(), I> {
    let layout = run.layout(table);
    let committed = find_keys(run, &layout, Visibility::Committed, duplicates).await?;
    let is_known = |key: &Key| run.has_before_image(table, key) || branch.has_row(&layout.table.name, key).is_some();
    if committed.iter().all(is_known) { Ok(()) } else { Err(Error::unproved(&layout)) }
}

/// Runs side reads, and returns the keys of the rows that they find.
async fn find_keys<I: Io>(
    run: &mut Execution<'_, I>,
    layout: &Layout,
    visibility: Visibility,
    queries: Vec<Sql>,
) -> Fallible<BTreeSet<Key>, I> {
    Ok(run.side_read(visibility, queries).await?.iter().map(|row| layout.key_of(row)).collect())
}
