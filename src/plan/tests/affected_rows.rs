//! The affected-rows check, over images of `stock`.

use std::sync::Arc;

use crate::plan::affected_rows::{Reported, proves_change, proves_insert};
use crate::plan::fixtures::{Session, row};
use crate::plan::{Layout, Packed, TableImages};
use crate::sql::Parsed;

type Rows<'a> = &'a [[&'a str; 2]];

fn images(before: Rows, after: Rows) -> TableImages {
    let layout = Layout::new(Arc::new(Session::default().table("stock").clone())).unwrap();
    let mut images = TableImages::new(Arc::new(layout), false);
    images.add_before(before.iter().map(|cells| Packed::new(&row(cells))));
    images.add_after(after.iter().map(|cells| Packed::new(&row(cells))));
    images
}

/// Whether the images prove the statement, whose reply counts `affected` rows.
fn proves(sql: &str, images: TableImages, affected: u64) -> bool {
    let reported = Reported { affected, changed: affected, ..Reported::default() };
    Session::default().with(sql, |input, _| match input.parsed {
        Parsed::Change(change) => proves_change([&images], &change.action, reported),
        Parsed::Insert(insert) => proves_insert(&images, insert, reported),
        _ => panic!("{sql}"),
    })
}

#[test]
fn an_update_must_have_changed_just_the_rows_that_differ() {
    let update = "UPDATE stock SET count = 0";
    let one_changed = || images(&[["1", "5"], ["2", "0"]], &[["1", "0"], ["2", "0"]]);
    assert!(proves(update, one_changed(), 1));
    assert!(!proves(update, one_changed(), 2));
    assert!(!proves(update, images(&[["1", "5"], ["2", "0"]], &[["1", "0"]]), 1));
}

#[test]
fn a_delete_must_have_removed_just_the_rows_that_are_gone() {
    assert!(proves("DELETE FROM stock", images(&[["1", "5"]], &[]), 1));
    assert!(!proves("DELETE FROM stock", images(&[["1", "5"]], &[["1", "6"]]), 1));
}

#[test]
fn an_upsert_counts_one_for_a_new_row_and_two_for_a_changed_one() {
    let upsert = "INSERT INTO stock VALUES (1, 1), (2, 1) ON DUPLICATE KEY UPDATE count = count + 1";
    let both = || images(&[["1", "5"]], &[["1", "6"], ["2", "1"]]);
    assert!(proves(upsert, both(), 3));
    assert!(!proves(upsert, both(), 4));
}

#[test]
fn a_row_whose_key_changed_must_be_imaged_at_both_keys() {
    let update = "UPDATE stock SET id = id + 1";
    assert!(proves(update, images(&[["1", "5"]], &[["2", "5"]]), 1));
    assert!(!proves(update, images(&[["1", "5"]], &[]), 1));
}

#[test]
fn counts_do_not_prove_a_row_that_is_met_twice_or_replaced_by_its_equal() {
    let upsert = "INSERT INTO stock VALUES (1, 1), (1, 1) ON DUPLICATE KEY UPDATE count = count + 1";
    assert!(!proves(upsert, images(&[["1", "5"]], &[["1", "7"]]), 4));
    let replace = "REPLACE INTO stock VALUES (1, 5)";
    assert!(proves(replace, images(&[["1", "4"]], &[["1", "5"]]), 2));
    assert!(!proves(replace, images(&[["1", "5"]], &[["1", "5"]]), 1));
}
