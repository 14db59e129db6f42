use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::sample::subsequence;

use super::*;
use crate::schema::{Column, Key, KeyPart, Storage, Table, Triggers};
use crate::undo::compare::compare;
use crate::undo::layout::Layout;
use crate::undo::order::order;
use crate::undo::{ColumnConflict, Compensation, Image, Interference, RowConflict, Strategy as Way, UndoConflict};

const COLUMNS: [(&str, Kind); 3] = [("id", INT), ("pos", INT), ("n", INT)];

/// `id` and `pos` are unique.
fn table(triggers: Triggers) -> Table {
    let column = |(name, kind): (&str, Kind)| Column {
        name: name.into(),
        kind,
        nullable: false,
        auto_increment: false,
        invisible: false,
        auto_updated: false,
        generated: None,
        is_virtual: false,
        default: None,
    };
    let key = |index: &str, column| Key {
        index: Some(index.into()),
        parts: vec![KeyPart { column: Some(column), expression: None, prefix: None }],
    };
    Table {
        follows_time_zone: false,
        beyond_xa: None,
        name: name(),
        database: None,
        storage: Storage::InnoDb,
        columns: COLUMNS.map(column).into(),
        unique_keys: vec![key("PRIMARY", 0), key("pos", 1)],
        parents: Vec::new(),
        children: Vec::new(),
        triggers,
    }
}

fn difference(before: &[Image], after: &[Image]) -> Record {
    let mut rows = BTreeMap::new();
    for (image, is_before) in before.iter().map(|image| (image, true)).chain(after.iter().map(|image| (image, false))) {
        let row = rows.entry(&image[0]).or_insert(RowChange { before: None, after: None });
        *(if is_before { &mut row.before } else { &mut row.after }) = Some(image.clone());
    }
    record(&COLUMNS, rows.into_values().filter(|row| row.before != row.after).collect())
}

fn any_rows() -> impl Strategy<Value = Vec<Image>> {
    let values = || (0..7).collect::<Vec<u32>>();
    (subsequence(values(), 4..=6), Just(values()).prop_shuffle(), 0..2_u32)
        .prop_map(|(ids, places, n)| ids.iter().zip(places).map(|(&id, pos)| image(&[id, pos, n])).collect())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_order_restores_the_table_and_holds_no_unique_value_twice(
        before in any_rows(),
        after in any_rows(),
        (insert, update, delete) in any::<(bool, bool, bool)>(),
        way in prop_oneof![Just(Way::InPlace), Just(Way::Reinsert)],
    ) {
let record = difference(&before, &after);
let table = table(Triggers { insert, update, delete, hidden: false });
        let layout = Layout::new(&record.tables[0], &table, 1000).unwrap();
        let (steps, conflicts): (Vec<_>, Vec<_>) =
            compare(&layout, layout.index([after.clone()])).map(|row| (row.step, row.conflict)).unzip();
        prop_assert!(conflicts.iter().all(Option::is_none));
        let Ok(order) = order(&layout, &steps, way) else {
            prop_assert!(insert || delete, "deleting and inserting again always works");
            return Ok(());
        };
        prop_assert!(!delete || order.deletes.is_empty());
        prop_assert!(!insert || order.inserts.is_empty());
        prop_assert!(!update || order.waves.is_empty());

        let mut rows: BTreeSet<&Image> = after.iter().collect();
        let deletes = order.deletes.iter().map(|&from| (Some(from), None));
        let updates = order.waves.iter().flat_map(|wave| wave.iter().rev()).map(|u| (Some(u.from), Some(u.to)));
        for (from, to) in deletes.chain(updates).chain(order.inserts.iter().map(|&to| (None, Some(to)))) {
            prop_assert!(from.is_none_or(|from| rows.remove(from)));
            prop_assert!(to.is_none_or(|to| rows.iter().all(|row| row[0] != to[0] && row[1] != to[1])));
            rows.extend(to);
        }
        prop_assert_eq!(rows, before.iter().collect());
    }
}

#[test]
fn a_conflict_holds_the_values_and_its_reason_does_not() {
    let record = difference(&[image(&[1, 1, 100])], &[image(&[1, 1, 70])]);
    let table = table(Triggers::default());
    let compensation = Compensation::new(&record, [&table], 1 << 20).unwrap();
    let undo_conflict = compensation.plan(vec![vec![image(&[1, 1, 55])]], Way::InPlace).err().unwrap();
    let [before, after, current] = ["100", "70", "55"].map(|value| Some(Some(value.into())));
    let columns = vec![ColumnConflict { name: "n".into(), kind: INT, before, after, current }];
    let conflict = RowConflict { table: name(), key: "id=1".into(), how: Interference::Changed, columns };
    assert_eq!(undo_conflict, UndoConflict::Conflicts(vec![conflict]));
    assert_eq!(undo_conflict.to_string(), "someone else changed a row of shop.t (n)");
}

#[test]
fn one_row_takes_one_update_and_must_read_back_as_it_was() {
    let before = image(&[1, 1, 100]);
    let after = image(&[1, 1, 70]);
    let record = record(&COLUMNS, vec![RowChange { before: Some(before.clone()), after: Some(after.clone()) }]);
    let table = table(Triggers::default());
    let compensation = Compensation::new(&record, [&table], 1 << 20).unwrap();
    let plan = compensation.plan(vec![vec![after.clone()]], Way::InPlace).unwrap();
    let update = "UPDATE `shop`.`t` FORCE INDEX (`PRIMARY`) SET `n`=100 WHERE `id`=1";
    assert_eq!(plan.statements().collect::<Vec<_>>(), [update, compensation.reads().next().unwrap()]);
    assert_eq!(plan.verify(vec![vec![], vec![before]]), Ok(()));
    let inexact = UndoConflict::Inexact { table: name(), detail: "column n".into() };
    assert_eq!(plan.verify(vec![vec![], vec![after]]), Err(inexact));
}

#[test]
fn no_statement_outgrows_a_small_packet() {
    let rows = |shift: u32, ids: std::ops::Range<u32>| ids.map(|id| image(&[id, id, id + shift])).collect::<Vec<_>>();
    let after = rows(1, 1000..3000);
    let table = table(Triggers::default());
    let record = difference(&rows(0, 0..2000), &after);
    let compensation = Compensation::new(&record, [&table], 4096).unwrap();
    let plan = compensation.plan(vec![after], Way::InPlace).unwrap();
    assert!(plan.statements().all(|statement| statement.len() < 4096));
}

#[test]
fn a_cell_is_never_taken_for_sql() {
    let before = vec![Some("1".into()), Some("1); DROP TABLE t; --".into()), None];
    let record = difference(&[before], &[]);
    let table = table(Triggers::default());
    let compensation = Compensation::new(&record, [&table], 1 << 20).unwrap();
    let unwritable = UndoConflict::Unwritable { table: name(), column: "pos".into() };
    assert_eq!(compensation.plan(vec![vec![]], Way::InPlace).err(), Some(unwritable));
}
