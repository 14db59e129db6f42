//! The proof that an insert's images are complete, although its keys were only predicted.
//!
//! Every row that the statement wrote adds to the affected rows. So where the rows that differ add up to that count,
//! none was missed. Offered rows that meet one row twice defeat the count; then each of them must be found instead,
//! and that is trusted only if the statement is certain to have offered just the predicted keys.

use std::collections::HashSet;

use super::images::{TableImages, Tally};
use super::layout::Layout;
use super::{Row, Written};
use crate::sql::{Conflict, Insert};
use crate::types::LockKey;

/// A row's unique values, under their collations.
fn names(layout: &Layout, row: &Row) -> Vec<LockKey> {
    layout.unique_keys().iter().filter_map(|key| key.key(layout, row)).collect()
}

pub fn accounts_for(images: &TableImages, insert: &Insert, offered: &[Row], certain: bool, written: &Written) -> bool {
    let Tally { added, changed, removed } = images.tally();
    let counted = |rows: u64| rows == written.affected && !insert.returning;
    // `RETURNING` counts the offered rows instead, so it proves only that each made a row of its own differ.
    let returned = |rows: u64| rows == written.affected && insert.returning;
    match insert.conflict {
        Conflict::Fail | Conflict::Ignore => added == written.affected,
        Conflict::Replace => {
            counted(added + removed + 2 * changed) || ((certain || returned(added)) && all_replaced(images, offered))
        }
        // A row whose key changed is one removed and one added, and counts 2 like any other that changed.
        Conflict::Update(_) => added.checked_sub(removed).is_some_and(|new| {
            let count = new + 2 * (removed + changed);
            let found = if written.counts_found_rows { left_alone(images, offered) } else { 0 };
            let by_search = || (removed == 0 || insert.returning) && all_met(images, offered);
            counted(count)
                || (removed == 0 && returned(added + changed))
                || (certain && (counted(count + found) || by_search()))
        }),
    }
}

/// How many offered rows met a row that did not change.
fn left_alone(images: &TableImages, offered: &[Row]) -> u64 {
    let untouched = images.before.iter().filter(|(key, row)| images.after.get(*key) == Some(row));
    let untouched: HashSet<_> = untouched.flat_map(|(_, row)| names(&images.layout, row)).collect();
    offered.iter().filter(|row| names(&images.layout, row).iter().any(|name| untouched.contains(name))).count() as u64
}

fn new_rows(images: &TableImages) -> impl Iterator<Item = &Row> {
    images.differences().filter(|row| row.before.is_none()).filter_map(|row| row.after)
}

/// An offered row with no unique value but its generated id must have become a new row that no other explains.
fn nameless_landed(images: &TableImages, offered: &[Row]) -> bool {
    let layout = &images.layout;
    let named: HashSet<_> = offered.iter().flat_map(|row| names(layout, row)).collect();
    let unexplained = new_rows(images).filter(|row| !names(layout, row).iter().any(|name| named.contains(name)));
    unexplained.count() >= offered.iter().filter(|row| names(layout, row).is_empty()).count()
}

fn all_met(images: &TableImages, offered: &[Row]) -> bool {
    let layout = &images.layout;
    let seen: HashSet<_> =
        images.before.values().chain(images.after.values()).flat_map(|row| names(layout, row)).collect();
    let met = |own: Vec<LockKey>| own.is_empty() || own.iter().any(|name| seen.contains(name));
    offered.iter().all(|row| met(names(layout, row))) && nameless_landed(images, offered)
}

/// Each new row has the unique values that were predicted, and each offered row is there unless a later one replaced it.
fn all_replaced(images: &TableImages, offered: &[Row]) -> bool {
    let layout = &images.layout;
    let predicted: HashSet<_> = offered.iter().flat_map(|row| names(layout, row)).collect();
    let generated = layout.auto_increment();
    let given = || {
        layout
            .unique_keys()
            .iter()
            .filter(|key| key.parts.iter().all(|part| part.place.is_none() || part.place != generated))
    };
    let as_predicted = new_rows(images)
        .all(|row| given().filter_map(|key| key.key(layout, row)).all(|name| predicted.contains(&name)));
    let mut later: HashSet<_> = images.after.values().flat_map(|row| names(layout, row)).collect();
    let landed = offered.iter().rev().all(|row| {
        let own = names(layout, row);
        let there = own.is_empty() || own.iter().any(|name| later.contains(name));
        later.extend(own);
        there
    });
    as_predicted && landed && nameless_landed(images, offered)
}
