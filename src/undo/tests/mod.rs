mod format;
mod planning;

use crate::schema::{Cell, Kind};
use crate::types::TableName;
use crate::undo::{ImageColumn, Record, RowChange, TableChanges};

const INT: Kind = Kind::Integer { bits: 32, unsigned: false };

fn name() -> TableName {
    TableName { schema: "shop".into(), table: "t".into() }
}

fn image(values: &[u32]) -> Vec<Cell> {
    values.iter().map(|value| Some(value.to_string().into())).collect()
}

/// A record of one table, keyed by its first column.
fn record(columns: &[(&str, Kind)], rows: Vec<RowChange>) -> Record {
    let column =
        |(name, kind): &(&str, Kind)| ImageColumn { name: (*name).into(), kind: kind.clone(), generated: false };
    let columns = columns.iter().map(column).collect();
    let table = TableChanges { name: name(), columns, key: vec![0], triggers_allowed: false, rows };
    Record { tables: vec![table], ..Record::default() }
}

fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
