//! The net change of several records whose order is not known.
//!
//! The images prove the order. Each change of a row leaves one value and reaches another, so the row began with the one
//! value that is left more often than it is reached, and ended with the one that is reached more often than it is left.

use std::collections::{BTreeMap, HashMap};

use super::{Image, Record, RowChange, TableChanges};
use crate::schema::Cell;
use crate::types::TableName;

/// Merges records into one that holds their net change. `records` are probably oldest first, which counts only for a
/// row that someone else wrote between two of them. What they say about triggers and foreign keys is not believed.
pub fn merge(records: Vec<Record>) -> Record {
    let mut by_table: BTreeMap<TableName, Vec<TableChanges>> = BTreeMap::new();
    for table in records.into_iter().flat_map(|record| record.tables) {
        let known = by_table.entry(table.name.clone()).or_default();
        match known.last_mut().filter(|known| known.columns == table.columns && known.key == table.key) {
            Some(known) => known.rows.extend(table.rows),
            None => known.push(table),
        }
    }
    let tables = by_table.into_values().flatten().map(net).filter(|table| !table.rows.is_empty());
    Record { tables: tables.collect(), ..Record::default() }
}

fn net(mut table: TableChanges) -> TableChanges {
    let changes = std::mem::take(&mut table.rows);
    let rows = if table.is_keyless() { net_copies(changes) } else { net_by_key(&table, changes) };
    TableChanges { rows, triggers_allowed: false, ..table }
}

/// Adds up the copies of each value, for a table without a key.
fn net_copies(changes: Vec<RowChange>) -> Vec<RowChange> {
    let mut added: BTreeMap<Image, isize> = BTreeMap::new();
    for RowChange { before, after } in changes {
        before.into_iter().for_each(|image| *added.entry(image).or_default() -= 1);
        after.into_iter().for_each(|image| *added.entry(image).or_default() += 1);
    }
    let copies = added.into_iter().flat_map(|(image, count)| {
        let (before, after) = if count < 0 { (Some(image), None) } else { (None, Some(image)) };
        std::iter::repeat_n(RowChange { before, after }, count.unsigned_abs())
    });
    copies.collect()
}

fn net_by_key(table: &TableChanges, changes: Vec<RowChange>) -> Vec<RowChange> {
    let mut histories: BTreeMap<Vec<Cell>, Vec<RowChange>> = BTreeMap::new();
    for RowChange { before, after } in changes {
        let [from, to] = [&before, &after].map(|image| image.as_ref().map(|image| table.key_of(image)));
        let changes = if from == to {
            vec![(from, RowChange { before, after })]
        } else {
            vec![(from, RowChange { before, after: None }), (to, RowChange { before: None, after })]
        };
        for (key, change) in changes.into_iter().filter_map(|(key, change)| Some((key?, change))) {
            histories.entry(key).or_default().push(change);
        }
    }
    histories.values().filter_map(|history| ends(history)).collect()
}

fn ends(history: &[RowChange]) -> Option<RowChange> {
    let mut left: HashMap<&Option<Image>, isize> = HashMap::new();
    for change in history {
        *left.entry(&change.before).or_default() += 1;
        *left.entry(&change.after).or_default() -= 1;
    }
    let before = history.iter().map(|change| &change.before).find(|image| left[image] > 0)?;
    let after = history.iter().map(|change| &change.after).rfind(|image| left[image] < 0)?;
    Some(RowChange { before: before.clone(), after: after.clone() })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn image(value: u8) -> Option<Image> {
        (value > 0).then(|| vec![Some(vec![value].into())])
    }

    #[test]
    fn copies_in_a_table_without_a_key_add_up() {
        let added = |value| RowChange { before: None, after: image(value) };
        let removed = |value| RowChange { before: image(value), after: None };
        let changes = vec![removed(1), added(2), added(1), added(2), removed(3), added(2), removed(2)];
        assert_eq!(net_copies(changes), [added(2), added(2), removed(3)]);
    }

    proptest! {
        #[test]
        fn any_order_of_a_row_s_changes_gives_its_first_and_last_value(
            (values, order) in prop::collection::vec(0..4u8, 2..9).prop_flat_map(|values| {
                let order = Just(Vec::from_iter(1..values.len())).prop_shuffle();
                (Just(values), order)
            })
        ) {
            let change = |from: usize, to: usize| RowChange { before: image(values[from]), after: image(values[to]) };
            let history: Vec<_> = order.iter().map(|&at| change(at - 1, at)).collect();
            let whole = Some(change(0, values.len() - 1)).filter(|whole| whole.before != whole.after);
            prop_assert_eq!(ends(&history), whole);
        }
    }
}
