//! Changes of lock modes and table settings. Each is stored with its audit entry, and then sent to the proxies.

use super::journal::Then;
use super::requests::{MAX_TABLE_BYTES, MAX_TABLES, require};
use super::{Effect, Machine};
use crate::coordinator::audit::Filed;
use crate::coordinator::{Call, record};
use crate::rpc::Reply;
use crate::types::{LockMode, Refusal, TablePattern, TableSetting, Undo, unquoted};

/// The settings of one table that an operator changes. The others stay as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TableChange {
    pub undo: Option<Undo>,
    pub allow_triggers: Option<bool>,
    pub require_xid: Option<bool>,
}

/// What a change did, in words for the audit. It is `None` if everything was so already.
type Detail = Option<String>;

fn difference<T: PartialEq + std::fmt::Display>(name: &str, old: T, new: T) -> Detail {
    (old != new).then(|| format!("{name} from {old} to {new}"))
}

impl Machine {
    /// Changes a lock mode, and answers once that is durable.
    pub(super) fn set_mode(&mut self, call: Call, table: Option<String>, mode: Option<LockMode>, filed: Filed) {
        match self.change_mode(table.as_deref(), mode) {
            Ok(detail) => {
                let by = filed.entry.by.clone();
                self.audit_setting(filed, detail);
                let job = self.journal.write(record::put(record::MODES, &self.modes));
                self.after(job, Then::PublishModes { modes: self.modes.clone(), table, mode, by });
                self.after(job, Then::Answer(call, Ok(Reply::Done)));
            }
            Err(refusal) => self.effects.push(Effect::Answer(call, Err(refusal))),
        }
    }

    /// Changes a table's settings, and answers once that is durable.
    pub(super) fn set_table(&mut self, call: Call, table: TablePattern, change: TableChange, filed: Filed) {
        match self.change_table(table, change) {
            Ok(detail) => {
                let by = filed.entry.by.clone();
                self.audit_setting(filed, detail.clone());
                let job = self.journal.write(record::put(record::TABLES, &self.tables));
                self.after(job, Then::PublishTables { tables: self.tables.clone(), detail, by });
                self.after(job, Then::Answer(call, Ok(Reply::Done)));
            }
            Err(refusal) => self.effects.push(Effect::Answer(call, Err(refusal))),
        }
    }

    /// Queues the audit entry. It is written before the change, so that a crash leaves no change without one.
    fn audit_setting(&mut self, mut filed: Filed, detail: Detail) {
        if let Some(detail) = detail {
            filed.entry.detail = detail;
            self.journal.write(filed.put());
        }
    }

    fn change_mode(&mut self, table: Option<&str>, mode: Option<LockMode>) -> Result<Detail, Refusal> {
        let Some(table) = table else {
            let reason = "only a table can go back to the default; name one, or choose off, on or strict".into();
            let mode = mode.ok_or(Refusal::Invalid { reason })?;
            return Ok(difference("lock mode", std::mem::replace(&mut self.modes.default, mode), mode));
        };
        let qualified = table.split_once('.').is_some_and(|(schema, name)| !schema.is_empty() && !name.is_empty());
        require(qualified && table.len() <= MAX_TABLE_BYTES, || "name the table as SCHEMA.TABLE".into())?;
        // A name that is stored as it was typed can still be changed or dropped by that spelling.
        let table = &if self.modes.tables.contains_key(table) { table.to_owned() } else { unquoted(table) };
        let old = match mode {
            None => self.modes.tables.remove(table),
            Some(mode) => {
                require(self.modes.tables.len() < MAX_TABLES || self.modes.tables.contains_key(table), || {
                    format!("at most {MAX_TABLES} tables can have a lock mode of their own; change the default instead")
                })?;
                self.modes.tables.insert(table.to_owned(), mode)
            }
        };
        let word = |mode: Option<LockMode>| mode.map_or_else(|| "default".to_owned(), |mode| mode.to_string());
        Ok(difference(&format!("{table}: lock mode"), word(old), word(mode)))
    }

    fn change_table(&mut self, table: TablePattern, change: TableChange) -> Result<Detail, Refusal> {
        require(change != TableChange::default(), || {
            "give at least one of undo, allow_triggers and require_xid".into()
        })?;
        let old = self.tables.get(&table).copied().unwrap_or_default();
        let new = TableSetting {
            undo: change.undo.unwrap_or(old.undo),
            allow_triggers: change.allow_triggers.unwrap_or(old.allow_triggers),
            require_xid: change.require_xid.unwrap_or(old.require_xid),
        };
        require(new.undo == Undo::Default || !table.is_whole_schema(), || {
            "undo is set for one table at a time, not for SCHEMA.*".into()
        })?;
        if new == TableSetting::default() {
            self.tables.remove(&table);
        } else {
            require(self.tables.len() < MAX_TABLES || self.tables.contains_key(&table), || {
                format!("at most {MAX_TABLES} tables can have settings; use SCHEMA.*, or set some back to the defaults")
            })?;
            self.tables.insert(table.clone(), new);
        }
        let differences = [
            difference("undo", old.undo, new.undo),
            difference("allow_triggers", old.allow_triggers, new.allow_triggers),
            difference("require_xid", old.require_xid, new.require_xid),
        ];
        let differences: Vec<_> = differences.into_iter().flatten().collect();
        Ok((!differences.is_empty()).then(|| format!("{table}: {}", differences.join(", "))))
    }
}
