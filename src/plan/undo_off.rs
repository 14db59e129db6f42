//! Plans a write to tables whose `undo` setting is off. It runs as written, with no images and no global locks.
//!
//! Such a write must reach no table that is undone. It must not be in a prepared XA branch either, which would hold
//! its rows until the decision and then perhaps roll them back.

use std::sync::Arc;

use super::error::{Cause, Refused};
use super::input::Input;
use super::policy::TablePolicy;
use crate::schema::{Action, ForeignKey, Table, Triggers};

/// The plan of a write whose tables all have undo off.
pub struct UndoOffPlan<'a> {
    pub policy: &'a TablePolicy,
    /// The tables that the statement itself writes.
    pub tables: Vec<Arc<Table>>,
    pub actions: Actions,
}

/// What a statement may do to the rows of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Actions {
    pub inserts: bool,
    pub updates: bool,
    pub deletes: bool,
}

impl<'a> UndoOffPlan<'a> {
    /// Plans a write to these tables, or returns `None` unless undo is off for all of them.
    pub(super) fn new<'t>(
        input: &Input<'a>,
        tables: impl Iterator<Item = &'t Arc<Table>> + Clone,
        actions: Actions,
    ) -> Option<Self> {
        let policy = input.policy.filter(|policy| tables.clone().all(|table| policy.skips(table)))?;
        Some(Self { policy, tables: tables.cloned().collect(), actions })
    }

    /// Refuses the write if it may fire a trigger on this table, and the table's triggers are not allowed.
    pub fn check_triggers(&self, table: &Table) -> Result<(), Refused> {
        if !self.actions.may_fire(table.triggers) || self.policy.rules.allows_triggers(&table.name) {
            return Ok(());
        }
        if table.triggers.hidden {
            return Err(Refused::hidden_triggers(&table.name));
        }
        let cause = format!("it may fire a trigger on {}, whose writes would not be undone", table.name);
        let remedy = "drop the trigger, or accept its effects with rowback tables set --allow-triggers true";
        Err(Refused::new(cause, remedy).of(Cause::UndoOff))
    }
}

impl Actions {
    /// What a foreign key may do to its child table.
    pub const OF_CASCADE: Self = Self { inserts: false, updates: true, deletes: true };

    /// Whether these actions may fire one of the triggers.
    fn may_fire(self, triggers: Triggers) -> bool {
        triggers.hidden
            || (self.inserts && triggers.insert)
            || (self.updates && triggers.update)
            || (self.deletes && triggers.delete)
    }

    /// Whether the foreign key may pass these actions on to its child table.
    pub fn may_cascade(self, key: &ForeignKey) -> bool {
        (self.updates && key.on_update != Action::Restrict) || (self.deletes && key.on_delete != Action::Restrict)
    }
}
