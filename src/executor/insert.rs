//! Runs an `INSERT` or a `REPLACE`: predicts its keys, locks them, and reads its new rows back.

use super::branch::BranchChanges;
use super::execution::Execution;
use super::io::{Error, Fallible, Io};
use super::tables::{reads_a_view, refuse_stale_views};
use super::upsert::{Search, run_with_search};
use crate::plan::bind::{BoundInsert, InsertRows, Materialization, SourceQuery, TextProbe};
use crate::plan::{InsertPlan, Sql};
use crate::sql::{Source, Span};

/// Runs an insert. Its new rows are read back by key where that is safe, and otherwise searched for.
pub async fn run_insert<I: Io>(
    run: &mut Execution<'_, I>,
    plan: &InsertPlan<'_>,
    branch: &BranchChanges,
) -> Fallible<(), I> {
    let layout = &plan.layout;
    let table = run.add_table(layout, plan.triggers_allowed);
    let insert = BoundInsert::new(&run.bound, plan);
    let mut rows = match &plan.insert.source {
        Source::Rows(rows) => InsertRows::as_written(plan, rows),
        Source::Query(_) if insert.generates_keys => {
            let search = Search { table, predicted: Vec::new(), generates_keys: true, certain_columns: None };
            return run_with_search(run, plan, branch, search, None).await;
        }
        Source::Query(query) => read_source(run, &insert, query).await?,
    };
    run.bound.input.limits.check(rows.count(), 0)?;
    materialize(run, &insert, &mut rows).await?;

    let mut predicted = run.predict(insert.prediction(&insert.keyed_values(&rows))).await?;
    insert.clear_zero_ids(&mut predicted);
    let locks = predicted.iter().flat_map(|row| layout.locks_of(row, plan.lock_roles())).collect();
    run.lock_early(locks).await?;

    let rewritten = insert.rewritten(&rows);
    if let Some(queries) = insert.read_back(&rows, &predicted) {
        return run_with_read_back(run, &insert, table, rewritten, queries).await;
    }
    let generates_keys = layout.auto_increment().is_some_and(|place| predicted.iter().any(|row| row[place].is_none()));
    let search = Search { table, predicted, generates_keys, certain_columns: insert.certain_columns(&rows) };
    run_with_search(run, plan, branch, search, rewritten).await
}

/// Reads the rows of `INSERT … SELECT`, under share locks where the statement would take those.
async fn read_source<I: Io>(
    run: &mut Execution<'_, I>,
    insert: &BoundInsert<'_>,
    query: &Span,
) -> Fallible<InsertRows, I> {
    let input = run.bound.input;
    let materializes = insert.plan.materializes_query;
    if materializes {
        refuse_stale_views(run.io, &input).await?;
    }
    let probe = TextProbe::new(insert, query)?;
    let queries = probe.queries();
    let checksums = if queries.is_empty() { Vec::new() } else { run.io.evaluate(queries).await? };
    let source = SourceQuery::new(insert, query, &probe, &checksums)?;
    let certain = materializes || (source.repeats() && !reads_a_view(run.io, &input).await?);
    let result = run.locking_read(vec![source.query()]).await?;
    Ok(source.rows(result, certain))
}

/// Evaluates the needed values that would differ the next time, and puts the results in their place.
async fn materialize<I: Io>(
    run: &mut Execution<'_, I>,
    insert: &BoundInsert<'_>,
    rows: &mut InsertRows,
) -> Fallible<(), I> {
    let Some(values) = Materialization::new(insert, rows) else { return Ok(()) };
    let results = run.io.evaluate(values.queries(rows)).await?;
    values.apply(rows, &results);
    if values.is_forecast { run.io.restore_variables().await } else { Ok(()) }
}

/// Runs the write and reads its new rows back in one statement batch. They must be as many as its reply counts.
async fn run_with_read_back<I: Io>(
    run: &mut Execution<'_, I>,
    insert: &BoundInsert<'_>,
    table: usize,
    rewritten: Option<Sql>,
    queries: Vec<Sql>,
) -> Fallible<(), I> {
    let outcome = run.io.write(Vec::new(), rewritten, queries).await?;
    let images = &mut run.images.tables[table];
    images.add_after(outcome.after.into_iter().flatten());
    // `LAST_INSERT_ID()` finds older rows if this statement generated nothing after all.
    let first_generated = vec![Some(outcome.insert_id.to_string().into())];
    let found_older_rows = insert.generates_keys && !images.after.contains_key(&first_generated);
    if found_older_rows || images.after.len() as u64 != outcome.affected {
        return Err(Error::unproved(&images.layout));
    }
    Ok(())
}
