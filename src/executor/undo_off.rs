//! Runs a write to tables whose `undo` setting is off.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::execution::Execution;
use super::io::{Fallible, Io};
use crate::plan::{Actions, Refused, UndoOffPlan};
use crate::schema::Table;
use crate::types::Holding;

/// Runs the statement as it is written, with no images and no global locks.
pub async fn run_without_undo<I: Io>(run: &mut Execution<'_, I>, plan: &UndoOffPlan<'_>) -> Fallible<(), I> {
    for table in &plan.tables {
        plan.check_triggers(table)?;
        check_cascades(run.io, plan, table).await?;
        plan.policy.admit_undo_off(&table.name)?;
    }
    // Asking for no locks learns whether the global transaction is still active.
    run.lock(Vec::new(), Holding::Nothing).await?;
    run.io.write(Vec::new(), None, Vec::new()).await?;
    Ok(())
}

/// Refuses the statement if foreign keys may carry it from this table to one that is undone.
async fn check_cascades<I: Io>(io: &mut I, plan: &UndoOffPlan<'_>, root: &Arc<Table>) -> Fallible<(), I> {
    let mut pending = vec![(root.clone(), plan.actions)];
    let mut seen = BTreeSet::new();
    while let Some((parent, actions)) = pending.pop() {
        for key in &parent.children {
            if actions.may_cascade(key) && seen.insert(key.child.clone()) {
                let child = io.table(&key.child).await?.filter(|child| plan.policy.skips(child));
                pending.push((child.ok_or_else(|| Refused::mixed_undo(&root.name))?, Actions::OF_CASCADE));
            }
        }
    }
    Ok(())
}
