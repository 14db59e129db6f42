//! Writes to tables whose `undo` setting is off: they run as written, with no images and no global locks.
//!
//! Such a write must reach no table that is undone. It must not be in a prepared XA branch either, which would hold
//! its rows until the decision and then perhaps roll them back.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};

use super::context::{Step, hidden_triggers};
use super::{Capture, Cause, Images, Io, Refused, TableRules};
use crate::schema::{Action, ForeignKey, Storage, Table, Triggers};
use crate::sql::Conflict;
use crate::types::{Holding, TableName};

/// How one local transaction treats tables. It keeps its rules to its end, so that no table is undone only in part.
#[derive(Clone)]
pub struct Policy {
    pub rules: TableRules,
    /// Captured writes may fire allowed triggers. Where XA can undo what triggers write, they go that way instead.
    pub captures_with_triggers: bool,
    /// Any captured write makes it a prepared XA branch.
    pub prepares_captured_writes: bool,
    /// Its writes so far make it a prepared XA branch.
    pub will_prepare: bool,
    /// The first table with undo off in which it may have locked rows.
    pub undo_off: Arc<OnceLock<TableName>>,
}

impl Policy {
    /// Whether the table's writes run without images. Capture refuses those that are not InnoDB's, as ever.
    pub fn skips(&self, table: &Table) -> bool {
        table.storage == Storage::InnoDb && !self.rules.undoes(table)
    }

    /// Notes that a statement is about to lock rows of a table that it `skips`, or refuses that.
    pub(super) fn admit_undo_off(&self, table: &TableName) -> Result<(), Refused> {
        if self.will_prepare {
            return Err(Refused::undo_off_in_xa(table));
        }
        self.undo_off.get_or_init(|| table.clone());
        Ok(())
    }

    /// Checks that a statement may write this table with images.
    pub(super) fn admit_captured(&self, table: &Table) -> Result<(), Refused> {
        if self.skips(table) {
            return Err(mixed(&table.name));
        }
        if self.prepares_captured_writes { self.admit_prepared() } else { Ok(()) }
    }

    /// Checks that the local transaction may become a prepared XA branch.
    pub fn admit_prepared(&self) -> Result<(), Refused> {
        self.undo_off.get().map_or(Ok(()), |table| Err(Refused::undo_off_in_xa(table)))
    }
}

impl Refused {
    /// Refuses a statement that would put rows of a table with undo off into a prepared XA branch.
    pub fn undo_off_in_xa(table: &TableName) -> Self {
        let cause =
            format!("undo is off for {table}, and a prepared XA branch would hold its rows and may roll them back");
        Self::new(cause, "use that table in a local transaction of its own, or set its undo on").of(Cause::UndoOff)
    }
}

fn mixed(table: &TableName) -> Refused {
    let cause = format!(
        "undo is off for {table}, and one statement or its cascade may write both that and a table that is undone"
    );
    Refused::new(cause, "write them in separate statements, or give both the same undo setting").of(Cause::UndoOff)
}

fn may_fire_trigger(table: &Table) -> Refused {
    if table.triggers.hidden {
        return hidden_triggers(&table.name);
    }
    let cause = format!("it may fire a trigger on {}, whose writes would not be undone", table.name);
    let remedy = "drop the trigger, or accept its effects with rowback tables set --allow-triggers true";
    Refused::new(cause, remedy).of(Cause::UndoOff)
}

/// What a statement may do to the rows of the tables that it names.
#[derive(Clone, Copy, Default)]
pub(super) struct Actions {
    pub inserts: bool,
    pub updates: bool,
    pub deletes: bool,
}

impl Actions {
    pub fn of_insert(conflict: &Conflict) -> Self {
        Self {
            inserts: true,
            updates: matches!(conflict, Conflict::Update(_)),
            deletes: *conflict == Conflict::Replace,
        }
    }

    fn may_fire(self, triggers: Triggers) -> bool {
        triggers.hidden
            || (self.inserts && triggers.insert)
            || (self.updates && triggers.update)
            || (self.deletes && triggers.delete)
    }

    fn may_cascade(self, key: &ForeignKey) -> bool {
        (self.updates && key.on_update != Action::Restrict) || (self.deletes && key.on_delete != Action::Restrict)
    }
}

impl<'a, I: Io> Capture<'a, I> {
    /// Returns the policy if it skips all of these tables, which are those that the statement writes.
    pub(super) fn skipping(&self, tables: &[Arc<Table>]) -> Option<&'a Policy> {
        self.policy().filter(|policy| !tables.is_empty() && tables.iter().all(|table| policy.skips(table)))
    }

    /// Runs the statement as it is. Its images are empty.
    pub(super) async fn write_without_undo(
        mut self,
        policy: &Policy,
        tables: &[Arc<Table>],
        actions: Actions,
    ) -> Step<Images, I> {
        for table in tables {
            if actions.may_fire(table.triggers) && !policy.rules.allows_triggers(&table.name) {
                return Err(may_fire_trigger(table).into());
            }
            self.check_cascades(policy, table, actions).await?;
            policy.admit_undo_off(&table.name)?;
        }
        // Asking for no locks learns whether the global transaction is still active.
        self.lock(Vec::new(), Holding::Nothing).await?;
        self.io.write(Vec::new(), None, Vec::new()).await?;
        Ok(self.images)
    }

    /// Refuses the statement if its foreign keys may carry it to a table that is undone.
    async fn check_cascades(&mut self, policy: &Policy, root: &Arc<Table>, actions: Actions) -> Step<(), I> {
        let mut pending = vec![(root.clone(), actions)];
        let mut seen = BTreeSet::new();
        while let Some((parent, actions)) = pending.pop() {
            for key in parent.children.iter().filter(|key| actions.may_cascade(key) && seen.insert(key.child.clone())) {
                let child = self.io.table(&key.child).await?.filter(|child| policy.skips(child));
                let passed_on = Actions { inserts: false, updates: true, deletes: true };
                pending.push((child.ok_or_else(|| mixed(&root.name))?, passed_on));
            }
        }
        Ok(())
    }
}
