//! An operator's resolutions, a proxy's receipts, and the promise that the audit tells exactly what was overwritten.

use std::collections::{BTreeMap, BTreeSet};

use super::promises::{Broken, Promises};
use crate::coordinator::Call;
use crate::coordinator::audit::{self, Action, Attribution, EntryId, Filed, Outcome};
use crate::coordinator::machine::Input;
use crate::coordinator::record::{self, Resolving};
use crate::coordinator::store::Memory;
use crate::types::{Choice, Receipt, RepairRequest, Resolution, RollbackOutcome};

#[derive(Default)]
pub struct Resolutions {
    /// In the databases, with whether each was applied.
    receipts: BTreeMap<Receipt, bool>,
    /// The keys that the entry and the rows of each applied resolution must have.
    owed: BTreeSet<String>,
}

fn keys(receipt: Receipt) -> [String; 2] {
    let id = EntryId::new(0, receipt);
    [id.key(), id.part_key(0)]
}

impl Promises {
    fn fingerprint(&self, request: &RepairRequest) -> Option<String> {
        let row = self.records.get(&(request.branches[0].xid.clone(), request.branches[0].record.branch))?;
        self.rows[*row].dirty.map(|value| value.to_string())
    }

    pub fn resolution(&self, call: Call, request: &RepairRequest) -> Input {
        let xid = request.branches[0].xid.clone();
        let receipt = Receipt(call.id);
        let attribution = Attribution { by: String::new(), reason: String::new() };
        let mut filed = Filed::new(EntryId::new(0, receipt), 0, Some(xid.clone()), Action::Force, attribution);
        filed.entry.outcome = Outcome::Pending;
        filed.parts = 1;
        let parts = vec![record::put(filed.entry.id.part_key(0), "rows")];
        let resolution =
            Resolution { choice: Choice::Force, fingerprint: self.fingerprint(request).unwrap_or_default(), receipt };
        let resolving = Box::new(Resolving { resolution, filed, row_ids: Vec::new() });
        Input::Resolve { call, xid, branch: request.branches[0].record.branch, resolving, parts }
    }

    /// What a proxy does with a repair request.
    pub fn repair(&mut self, request: &RepairRequest, store: &Memory) -> Result<RollbackOutcome, Broken> {
        let write = (request.branches[0].xid.clone(), request.branches[0].record.branch);
        let row = self.records.get(&write).copied();
        if self.is_open(&write) || row.is_some_and(|row| self.rows[row].locked_by.is_some()) {
            return Ok(RollbackOutcome::Failed { reason: "locked".into() });
        }
        let undone = match &request.resolution {
            None => self.undo(&write)?,
            Some(Resolution { fingerprint, receipt, .. }) => {
                if let Some(row) = row.filter(|_| !self.resolutions.receipts.contains_key(receipt)) {
                    let applies = self.fingerprint(request).as_ref() == Some(fingerprint);
                    self.resolutions.receipts.insert(*receipt, applies);
                    self.seen.insert(if applies { "resolved" } else { "stale" });
                    if applies {
                        if !keys(*receipt).iter().all(|key| store.disk().records.contains_key(key)) {
                            return Err("a row is overwritten before the audit has it".into());
                        }
                        self.resolutions.owed.extend(keys(*receipt));
                        self.rows[row].dirty = None;
                        self.undo(&write)?;
                    }
                }
                let applied = self.resolutions.receipts.get(receipt) == Some(&true);
                if applied { RollbackOutcome::Done } else { RollbackOutcome::Blocked { reason: "stale".into() } }
            }
        };
        if undone == RollbackOutcome::Done {
            self.resolutions.receipts.retain(|receipt, _| !request.receipts.contains(receipt));
        }
        Ok(undone)
    }

    /// Once all is quiet.
    pub fn audit_is_true(&self, store: &Memory) -> Result<(), Broken> {
        let disk = store.disk();
        let stored = || disk.records.iter().filter(|(key, _)| key.starts_with("audit"));
        let is_applied = |(key, bytes): (&String, &Vec<u8>)| {
            record::decode::<Filed>(key, bytes).is_ok_and(|filed| filed.entry.outcome == Outcome::Applied)
        };
        let mut entries = stored().filter(|(key, _)| key.starts_with(audit::ENTRIES));
        if !stored().map(|(key, _)| key).eq(&self.resolutions.owed) || !entries.all(is_applied) {
            return Err("the audit does not tell what was applied".into());
        }
        self.resolutions.receipts.is_empty().then_some(()).ok_or("receipts are left".into())
    }
}
