//! What a coordinator and a proxy say about a rollback that needs an operator.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{BranchId, BranchRef};

/// The next step of a rollback that has orphans, or that an operator has acted on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepairRequest {
    /// One registered branch, or the orphans of one transaction.
    pub branches: Vec<BranchRef>,
    /// Nothing proves that rowback wrote these records, so only a resolution applies them.
    pub orphans: bool,
    pub kept: KeptRows,
    /// Those of earlier resolutions, whose outcomes are durable at the coordinator. They go once the records have.
    pub receipts: Vec<Receipt>,
    /// With one, the outcome `Done` says that it was applied, and `Blocked` that it was not and never will be.
    pub resolution: Option<Resolution>,
}

impl RepairRequest {
    /// Returns whether the request is no more than the rollback of its one branch.
    pub fn is_ordinary(&self) -> bool {
        !self.orphans && self.kept == KeptRows::default() && self.receipts.is_empty() && self.resolution.is_none()
    }
}

/// An operator's choice for the rows of a conflict: leave them as they are, or overwrite them with their before images.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Choice {
    Keep,
    Force,
}

/// An operator's choice, bound by its fingerprint to the conflict that was shown.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resolution {
    pub choice: Choice,
    pub fingerprint: String,
    pub receipt: Receipt,
}

/// Names the row of `undo_log` that says whether a resolution was applied. It is written in the same local transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Receipt(pub u64);

impl Receipt {
    /// Makes a receipt that an application cannot guess, and whose negative fits a `BIGINT`.
    pub fn random() -> Self {
        Self(rand::random_range(1..1 << 62))
    }
}

/// A hash of a row's table and key.
pub type RowId = u64;

/// The rows that an operator has kept. An older branch must not undo one unasked, even if it equals its after image.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptRows {
    rows: BTreeSet<RowId>,
    /// They were too many to list, so any row may be one.
    overflowed: bool,
}

impl KeptRows {
    /// From this many rows on, they are no longer listed and every row counts as kept.
    pub const MAX_ROWS: usize = 20_000;

    /// Returns whether an operator may have kept `row`.
    pub fn may_hold(&self, row: RowId) -> bool {
        self.overflowed || self.rows.contains(&row)
    }

    /// Adds the rows of a keep, or removes those of a force.
    pub fn note(&mut self, choice: Choice, rows: &[RowId]) {
        match choice {
            Choice::Keep => self.rows.extend(rows),
            Choice::Force => rows.iter().for_each(|row| _ = self.rows.remove(row)),
        }
        if self.rows.len() >= Self::MAX_ROWS {
            *self = Self { rows: BTreeSet::new(), overflowed: true };
        }
    }
}

/// What stands in the way of a rollback.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    /// Covers every value of every row, whole.
    pub fingerprint: String,
    pub branch_id: BranchId,
    /// Holds no row values.
    pub reason: String,
    pub can_force: bool,
    pub row_count: usize,
    /// The first ones.
    pub rows: Vec<RowReport>,
}

/// One row of a conflict, as the API shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowReport {
    pub table: String,
    pub key: String,
    pub problem: String,
    pub exists: Exists,
    pub columns: Vec<ColumnReport>,
}

impl RowReport {
    /// Returns the size of the report as JSON.
    pub fn json_bytes(&self) -> usize {
        serde_json::to_vec(self).map_or(usize::MAX, |json| json.len())
    }
}

/// Whether a row existed before the branch, after it, and now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exists {
    pub before: bool,
    pub after: bool,
    /// `None` if its table could not be read. Only the audit has such rows.
    pub current: Option<bool>,
}

/// One column of a conflicting row. Values are for reading, and `None` for `NULL` or where the row or column is absent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnReport {
    pub name: String,
    pub before: Option<String>,
    pub after: Option<String>,
    pub current: Option<String>,
    /// The current value is not the one that the branch left.
    pub differs: bool,
    /// In the audit, as exact SQL: the current value that a force gave up, or the before value that a keep did.
    pub discarded: Option<String>,
}

/// What a proxy found, with the rows either for showing or for the audit of a choice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    pub conflict: Conflict,
    /// For the audit: those of its rows, up to `KeptRows::MAX_ROWS`.
    pub row_ids: Vec<RowId>,
}

/// A proxy's answer to an inspection: its findings, or `None` if nothing blocks the rollback. An error says why there
/// is nothing to show, and holds no row values.
pub type Inspected = Result<Option<Findings>, String>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forced_row_is_no_longer_kept_and_too_many_kept_rows_stand_for_all() {
        let mut kept = KeptRows::default();
        kept.note(Choice::Keep, &[1, 2]);
        kept.note(Choice::Force, &[2]);
        assert_eq!([1, 2].map(|row| kept.may_hold(row)), [true, false]);
        kept.note(Choice::Keep, &Vec::from_iter(10..10 + KeptRows::MAX_ROWS as u64));
        assert!(kept.may_hold(2));
    }
}
