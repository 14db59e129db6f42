//! The affected-rows check, which proves that a statement's images are complete.
//!
//! Every imaged row that differs was changed by the statement, and every row that it changed adds to the count in its
//! reply. So where the rows that differ add up to that count, none was missed.

use super::certain;
use super::images::{DifferenceCounts, Images, TableImages};
use super::row::Row;
use crate::sql::{ChangeAction, Conflict, Insert};

/// What the reply to a write counts.
#[derive(Clone, Copy)]
pub struct Reported {
    /// Affected rows, or the number of rows that `RETURNING` gave.
    pub affected: u64,
    /// How many rows an `UPDATE` changed.
    pub changed: u64,
    /// Rows that an upsert meets and leaves as they are count as affected.
    pub counts_found_rows: bool,
}

/// Whether the images of an `UPDATE` or a `DELETE` hold as many changes as its reply counts, and no other difference.
pub fn proves_change(images: &Images, action: &ChangeAction, reported: Reported) -> bool {
    let mut total = DifferenceCounts::default();
    for counts in images.tables.iter().map(TableImages::counts) {
        total.added += counts.added;
        total.changed += counts.changed;
        total.removed += counts.removed;
    }
    let expected = match action {
        ChangeAction::Update(_) => DifferenceCounts { added: 0, changed: reported.changed, removed: 0 },
        ChangeAction::Delete(_) => DifferenceCounts { added: 0, changed: 0, removed: reported.affected },
    };
    total == expected
}

/// Whether an upsert did nothing but update the rows that were imaged before it. It counts 2 for each of those.
pub fn proves_only_updates(images: &Images, insert: &Insert, reported: Reported) -> bool {
    let [table] = &images.tables[..] else { return false };
    let DifferenceCounts { added, changed, removed } = table.counts();
    matches!(insert.conflict, Conflict::Update(_))
        && !insert.returning
        && added == 0
        && removed == 0
        && reported.affected == 2 * changed
}

/// Whether the images of an insert's table are complete, although its keys were only predicted.
///
/// Inserted rows that meet one row twice defeat the count. Each `predicted` row must then be found instead, which is
/// trusted only if the statement is `certain` to have offered just those keys.
pub fn proves_insert(
    images: &TableImages,
    insert: &Insert,
    predicted: &[Row],
    certain: bool,
    reported: Reported,
) -> bool {
    let DifferenceCounts { added, changed, removed } = images.counts();
    let counted = |rows: u64| rows == reported.affected && !insert.returning;
    // `RETURNING` counts the inserted rows instead, so it proves only that each made a row of its own differ.
    let returned = |rows: u64| rows == reported.affected && insert.returning;
    match insert.conflict {
        Conflict::Fail | Conflict::Ignore => added == reported.affected,
        Conflict::Replace => {
            counted(added + removed + 2 * changed)
                || ((certain || returned(added)) && certain::all_replaced(images, predicted))
        }
        // A row whose key changed is one removed and one added, and counts 2 like any other that changed.
        Conflict::Update(_) => added.checked_sub(removed).is_some_and(|new| {
            let count = new + 2 * (removed + changed);
            let found = if reported.counts_found_rows { certain::left_alone(images, predicted) } else { 0 };
            let by_search = || (removed == 0 || insert.returning) && certain::all_met(images, predicted);
            counted(count)
                || (removed == 0 && returned(added + changed))
                || (certain && (counted(count + found) || by_search()))
        }),
    }
}
