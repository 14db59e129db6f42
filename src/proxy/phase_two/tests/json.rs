//! JSON whose text does not say all about it. On MariaDB a document is its text, and all of this holds trivially.

use super::*;
use crate::schema::{Kind, json};

const SOURCE: &str = "CREATE TABLE source (b BLOB, tb TINYBLOB, mb MEDIUMBLOB, lb LONGBLOB, bn BINARY(3), \
    bt BIT(12), ts TIMESTAMP(3) NULL, zero TIMESTAMP NULL, d DECIMAL(30,10), u INT UNSIGNED);
    INSERT INTO source VALUES (REPEAT('b',99), '', 'm', 'l', 'n', 5, '2020-01-01 01:02:03.5', 0, 0, 3)";

const SCALARS: [&str; 24] = [
    "12345.67",
    "-0.05",
    "CAST(7 AS DECIMAL)",
    "7/3",
    "d",
    "u",
    "1700000000000",
    "-5",
    "0.9999999999999999e0",
    "1.2345678901234567e-305",
    "DATE '2024-02-29'",
    "CAST('0000-00-00' AS DATE)",
    "TIMESTAMP '2024-02-29 01:02:03.4'",
    "TIME '-31:02:03.5'",
    "ts",
    "zero",
    "X'414243'",
    "X''",
    "b",
    "tb",
    "mb",
    "lb",
    "bn",
    "CAST(bt AS UNSIGNED)",
];

/// Returns the type and the value at each of the paths at which the tests put a scalar.
async fn typed(bench: &Bench) -> Vec<Vec<Cell>> {
    let paths = ["$", "$[1]", "$.z", r#"$."a\\"}"[1]."""#].map(|path| format!("JSON_TYPE(JSON_EXTRACT(j,'{path}'))"));
    let select = format!("SELECT id,j,{} FROM {} ORDER BY id", paths.join(","), bench.name("t").quoted());
    bench.database.side_read(Visibility::Committed, &select).await.unwrap()
}

#[tokio::test]
async fn scalars_come_back_with_their_types_at_any_depth() {
    for key in ["PRIMARY KEY", ""] {
        let bench = Bench::new(&format!("{SOURCE}; CREATE TABLE t (id INT {key}, j JSON)")).await;
        let binary = !bench.server.is_mariadb();
        let mut documents = vec!["'{\"z\": 1.5}'".to_owned(), "NULL".into()];
        for scalar in SCALARS.into_iter().chain(binary.then_some("bt")) {
            documents.push(format!("JSON_EXTRACT(JSON_ARRAY({scalar}),'$[0]')"));
            documents.push(format!("JSON_ARRAY(NULL,{scalar},JSON_ARRAY(1,1.5))"));
            documents.push(format!(r#"JSON_OBJECT('a"}}',JSON_ARRAY('[',JSON_OBJECT('',{scalar})),'z',{scalar})"#));
        }
        let rows =
            documents.iter().enumerate().map(|(id, json)| format!("INSERT INTO t SELECT {id},{json} FROM source"));
        let insert = rows.collect::<Vec<_>>().join(";");
        bench.assert_exact(&["t"], &insert).await;
        bench.setup(&format!("{PERMISSIVE}; {insert}")).await;
        let before = typed(&bench).await;
        for sql in ["DELETE FROM t", "UPDATE t SET j='[]'", "UPDATE t SET j='[]' WHERE id=4", "UPDATE t SET id=id+999"]
        {
            bench.assert_exact(&["t"], sql).await;
            assert_eq!(typed(&bench).await, before, "{sql}");
        }
    }
}

#[tokio::test]
async fn a_long_document_keeps_its_types() {
    let bench = Bench::new(
        "CREATE TABLE t (id INT PRIMARY KEY, j JSON); INSERT INTO t VALUES (1, JSON_ARRAY(REPEAT('x',2e6), 1.50))",
    )
    .await;
    let before = typed(&bench).await;
    bench.assert_exact(&["t"], "DELETE FROM t").await;
    assert!(typed(&bench).await == before);
}

#[tokio::test]
async fn only_what_an_older_proxy_would_misread_takes_version_2() {
    let bench = Bench::new("CREATE TABLE t (id INT PRIMARY KEY, n INT, j JSON)").await;
    let newer = if bench.server.is_mariadb() { "rowback/1" } else { "rowback/2" };
    let shorten = "UPDATE t SET j=JSON_SET(j,'$.s','ok')";
    for (earlier, sql, context) in [
        ("DO 0", "UPDATE t SET j=JSON_SET(j,'$.t',7)", "rowback/1"),
        (shorten, "DELETE FROM t", "rowback/1"),
        ("DO 0", shorten, newer),
        (shorten, "UPDATE t SET n=1", newer),
        ("DO 0", "UPDATE t SET j=JSON_SET(j,'$.t',7.5)", newer),
    ] {
        bench.setup(&format!("DELETE FROM t; INSERT INTO t VALUES (1,0,'{{\"s\": \"waiting\"}}'); {earlier}")).await;
        let before = bench.dump().await;
        let branch = bench.branch(&["t"], sql).await;
        assert_eq!(bench.value("SELECT context FROM undo_log").await, context, "{earlier}; {sql}");
        bench.assert_undone(&branch).await;
        assert_eq!(bench.dump().await, before);
    }
}

#[tokio::test]
async fn a_record_that_lists_no_types_leaves_those_of_an_unchanged_document_alone() {
    let bench = Bench::new(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, j JSON); INSERT INTO t VALUES (1,0,JSON_OBJECT('z',12345.67))",
    )
    .await;
    let before = typed(&bench).await;
    let (mut conn, branch) = bench.open_branch(&["t"], "UPDATE t SET n=1").await;
    let stored = "SELECT context, rollback_info FROM undo_log";
    let stored = stored.replace("undo_log", &bench.name("undo_log").quoted());
    let stored = bench.database.side_read(Visibility::Uncommitted, &stored).await.unwrap();
    let mut record =
        undo::decode(&branch.xid, branch.record.branch, &[undo::Part::from_row(&stored[0])], None).unwrap();
    let RowChange { before: old, after: new } = &mut record.tables[0].rows[0];
    for image in old.iter_mut().chain(new) {
        image[2] = image[2].as_deref().map(|cell| json::text(cell).to_vec().into());
    }
    let (record, inserts) = undo::encode(&branch.xid, branch.record.branch, &record, 100_000, &bench.main).unwrap();
    conn.run(&format!("DELETE FROM undo_log; {}; COMMIT", inserts[0])).await;
    bench.assert_undone(&BranchRef { record, ..branch }).await;
    assert_eq!((typed(&bench).await, &*bench.value("SELECT n FROM t").await), (before, "0"));
}

#[tokio::test]
async fn a_time_that_mysql_garbles_is_not_restorable() {
    let bench = Bench::new(
        "CREATE TABLE t (id INT PRIMARY KEY, j JSON); INSERT INTO t VALUES (1,JSON_ARRAY(TIME '100:00:00'))",
    )
    .await;
    let table = bench.table("t").await;
    let kind = &table.columns[1].kind;
    let images = bench.images(&table).await;
    assert_eq!(kind.is_restorable(&images.values().next().unwrap()[1]), *kind != Kind::Json);
}
