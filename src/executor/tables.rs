//! Looks up the tables that a statement names.

use super::io::{Fallible, Io};
use crate::plan::{Input, Refused, Tables};
use crate::schema::Storage;

/// Loads the metadata of the tables that the statement writes or locks, and of those that it joins them with.
pub async fn load_tables<I: Io>(io: &mut I, input: &Input<'_>) -> Fallible<Tables, I> {
    let mut tables = Tables::default();
    for name in input.table_names() {
        if let Some(table) = io.table(&name).await? {
            tables.add(name, table);
        }
    }
    Ok(tables)
}

/// Returns whether a query in the statement reads a view. A locking clause does not reach into every view, so the
/// proxy's reads of one may not see what the write will.
async fn reads_a_view<I: Io>(io: &mut I, input: &Input<'_>) -> Fallible<bool, I> {
    for reference in input.statement.queried_tables() {
        let Some(name) = input.table_name(&reference) else { continue };
        if io.other_table(&name).await?.is_some_and(|table| table.storage == Storage::View) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Refuses a statement that may read a view from an older snapshot. That would change the meaning of a statement that
/// is held to what the proxy's reads found.
pub(super) async fn refuse_stale_views<I: Io>(io: &mut I, input: &Input<'_>) -> Fallible<(), I> {
    if input.variables.may_repeat_reads && !io.can_release_rows() && reads_a_view(io, input).await? {
        let cause = "its rows must be found beforehand, and the view that it reads may show an older snapshot";
        return Err(Refused::new(cause, "read the view's tables directly, or use READ COMMITTED").into());
    }
    Ok(())
}
