//! Whether a table may be written with images.

use super::effect::Fires;
use super::error::{Cause, Refused};
use super::input::Input;
use crate::schema::{Table, Triggers};

/// Checks that the statement may write this table with images, given the triggers that it `fires`. Returns whether the
/// table's triggers are allowed.
pub fn admit(input: &Input, table: &Table, fires: Fires) -> Result<bool, Refused> {
    // A plain write is never undone.
    let Some(policy) = input.policy else { return Ok(true) };
    policy.admit_captured(table)?;
    let triggers_allowed = policy.captures_with_triggers && policy.rules.allows_triggers(&table.name);
    if !triggers_allowed {
        check_triggers(table, fires)?;
    }
    if table.follows_time_zone && !input.variables.in_utc {
        let cause = format!("a generated column or an index of {} depends on the time zone", table.name);
        return Err(Refused::new(cause, "write it with time_zone = '+00:00', or compute it from a DATETIME"));
    }
    Ok(triggers_allowed)
}

/// Refuses a write that may fire one of the table's triggers.
fn check_triggers(table: &Table, fires: Fires) -> Result<(), Refused> {
    let Triggers { insert, update, delete, hidden } = table.triggers;
    if hidden {
        return Err(Refused::hidden_triggers(&table.name));
    }
    if (fires.update && update) || (fires.insert_and_delete && (insert || delete)) {
        let cause = format!("it or its undo would fire a trigger on {}", table.name);
        let remedy = "drop the trigger, or accept its effects with --allow-triggers";
        return Err(Refused::new(cause, remedy).of(Cause::Trigger));
    }
    Ok(())
}
