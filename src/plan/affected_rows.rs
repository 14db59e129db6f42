//! The affected-rows check, which proves that a statement's images are complete.
//!
//! Every imaged row that differs was changed by the statement, and takes at least a known share of the count in its
//! reply. So where those shares add up to the whole count, none is left for a row that was missed.

use super::images::{DifferenceCounts, TableImages};
use crate::sql::{ChangeAction, Conflict, Insert};

/// What the reply to a write says.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reported {
    /// Affected rows, or the number of rows that `RETURNING` gave.
    pub affected: u64,
    /// How many rows an `UPDATE` changed, which `affected` is not for a client that asks for found rows.
    pub changed: u64,
    /// How many rows an insert offered, where the reply says so.
    pub records: Option<u64>,
    /// The first generated id, or the last given one.
    pub insert_id: u64,
    /// How many of its warnings may mean that a literal was stored other than it was given.
    pub warnings: u16,
}

/// Whether the images of the tables that an `UPDATE` or a `DELETE` names hold as many changes as its reply counts. The
/// reply does not count what cascades do, so none may reach these tables.
pub fn proves_change<'i>(
    targets: impl IntoIterator<Item = &'i TableImages>,
    action: &ChangeAction,
    reported: Reported,
) -> bool {
    let mut total = 0;
    for DifferenceCounts { added, changed, removed } in targets.into_iter().map(TableImages::counts) {
        // A row whose key changed is one removed and one added.
        total += match action {
            ChangeAction::Update(_) if added == removed => changed + removed,
            ChangeAction::Delete(_) if added + changed == 0 => removed,
            _ => return false,
        };
    }
    total == if let ChangeAction::Update(_) = action { reported.changed } else { reported.affected }
}

/// Whether the images of an insert's table hold as many changes as its reply counts.
pub fn proves_insert(images: &TableImages, insert: &Insert, reported: Reported) -> bool {
    let DifferenceCounts { added, changed, removed } = images.counts();
    let least = match insert.conflict {
        Conflict::Fail | Conflict::Ignore => (changed + removed == 0).then_some(added),
        // `RETURNING` counts the offered rows, and says nothing of how many others each replaced.
        Conflict::Replace if insert.returning => None,
        Conflict::Replace => Some(added + removed + 2 * changed),
        Conflict::Update(_) if insert.returning => (removed == 0).then_some(added + changed),
        Conflict::Update(_) => added.checked_sub(removed).map(|new| new + 2 * (removed + changed)),
    };
    least == Some(reported.affected)
}
