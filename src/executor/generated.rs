//! Refuses a write whose undo would give a stored generated column another value than it had.

use std::collections::BTreeSet;

use super::execution::Execution;
use super::io::{Fallible, Io};
use crate::plan::{Cause, Index, Packed, Refused};
use crate::types::Visibility;

/// Has a session like the rollback's compute the stored columns of the committed rows that the write has replaced. In a
/// keyless table it computes those of the new rows too, since the rollback finds them by all their values. Nor
/// would it restore a keyless row in which only a generated value has changed, so those are checked both ways.
pub async fn check_generated_columns<I: Io>(run: &mut Execution<'_, I>) -> Fallible<(), I> {
    for table in 0..run.images.tables.len() {
        let images = &run.images.tables[table];
        let layout = images.layout.clone();
        let matters = run.bound.input.needs_proof() && (layout.is_keyless || !images.before.is_empty());
        let Some(differs) = matters.then(|| layout.table.recomputation_check()).flatten() else { continue };
        let key_of = |row: &Packed| layout.key_of(&row.unpack());
        let replaced = images.differences().filter_map(|row| row.before.map(key_of));
        let mut replaced: BTreeSet<_> = replaced.filter(|key| run.branch.row(&layout, key).is_none()).collect();
        let mut added: BTreeSet<_> = images.after.values().filter(|_| layout.is_keyless).map(key_of).collect();
        for (_, values) in run.recomputed.iter().filter(|(other, _)| *other == table) {
            replaced.insert(values.clone());
            added.insert(values.clone());
        }
        let select = layout.select_keys(Index::RowKey).push("(").clone();
        for (keys, visibility) in [(replaced, Visibility::Committed), (added, Visibility::Uncommitted)] {
            let queries = layout.lookups(&select, &layout.key, &keys, &format!(") AND {differs} LIMIT 1"));
            if run.side_read(visibility, queries).await?.is_empty() {
                continue;
            }
            let cause = format!(
                "a row of {} stores a generated value that depends on the time zone or another setting, and its undo \
                 would compute another",
                layout.label
            );
            let remedy = "make the column virtual, or independent of the session";
            return Err(Refused::new(cause, remedy).of(Cause::Table).into());
        }
    }
    Ok(())
}
