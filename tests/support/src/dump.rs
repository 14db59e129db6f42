//! Exact copies of tables, for comparing.

use std::collections::BTreeMap;

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Row, Value};

use super::Sql;

/// Each table's rows, sorted. Two dumps are equal only if every stored value is.
pub type Dump = BTreeMap<String, Vec<String>>;

/// Dumps every table of `schema` but rowback's own, hidden columns included. Changes `db`'s session variables.
pub async fn dump_schema(db: &mut Conn, schema: &str) -> Dump {
    db.run("SET time_zone = '+00:00', character_set_results = binary, sql_mode = ''").await;
    let tables = format!(
        "SELECT table_name FROM information_schema.tables WHERE table_schema = '{schema}' AND table_type <> 'VIEW'"
    );
    let mut dump = Dump::new();
    for table in db.column(&tables).await {
        if table == "undo_log" || table.starts_with("rowback_") {
            continue;
        }
        let name = format!("{}.{}", quoted(schema), quoted(&table));
        let columns = db.rows(&format!("SHOW COLUMNS FROM {name}")).await;
        // An enum's error value reads like its member '', so its index is dumped too.
        let cell = |column: &Vec<String>| match quoted(&column[0]) {
            name if column[1].starts_with("enum") => format!("{name}, {name} + 0"),
            name => name,
        };
        // The binary protocol carries floats exactly; the text protocol rounds them.
        let select = format!("SELECT {} FROM {name}", columns.iter().map(cell).collect::<Vec<_>>().join(", "));
        let select = db.prep(select).await.expect("the dump's query");
        let rows: Vec<Row> = db.exec(&select, ()).await.expect("the dump's rows");
        db.close(select).await.expect("the dump's query closes");
        let mut rows: Vec<String> = rows.into_iter().map(exact_row).collect();
        rows.sort();
        dump.insert(table, rows);
    }
    dump
}

/// Prints a row so that different values read differently. Long values appear as a length and a hash.
pub fn exact_row(row: Row) -> String {
    let exact = |value| match value {
        Value::Bytes(bytes) if bytes.len() > 1000 => format!("<{} bytes, {}>", bytes.len(), blake3::hash(&bytes)),
        Value::Bytes(bytes) => format!("'{}'", bytes.escape_ascii()),
        Value::Float(number) => format!("{number:?}"),
        Value::Double(number) => format!("{number:?}"),
        other => other.as_sql(false),
    };
    row.unwrap().into_iter().map(exact).collect::<Vec<_>>().join(", ")
}

fn quoted(identifier: &str) -> String {
    format!("`{}`", identifier.replace('`', "``"))
}
