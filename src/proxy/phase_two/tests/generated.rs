//! Generated columns, which a rollback cannot assign.

use super::*;

#[tokio::test]
async fn a_virtual_column_is_not_compared() {
    for key in ["PRIMARY KEY", ""] {
        let bench = Bench::new(&format!("CREATE TABLE t (id INT {key}, n INT, v INT AS (n+1) VIRTUAL)")).await;
        bench.setup("INSERT INTO t (id,n) VALUES (1,1),(2,2)").await;
        let branch = bench.branch(&["t"], "UPDATE t SET n=5 WHERE id=1; DELETE FROM t WHERE id=2").await;
        bench.setup("ALTER TABLE t MODIFY v INT AS (n+100) VIRTUAL").await;
        bench.assert_undone(&branch).await;
        assert_eq!(bench.value("SELECT GROUP_CONCAT(n ORDER BY id) FROM t").await, "1,2");
    }
}

#[tokio::test]
async fn a_stored_column_that_comes_back_otherwise_blocks() {
    for key in ["PRIMARY KEY", ""] {
        let bench = Bench::new(&format!(
            "CREATE TABLE t (id INT {key}, s VARCHAR(20), d DATE AS (CAST(s AS DATE)) STORED);
             SET sql_mode=''; INSERT INTO t (id,s) VALUES (1,'2023-04-31')"
        ))
        .await;
        let branch = bench.branch(&["t"], "DELETE FROM t").await;
        bench.assert_blocked(&branch, &["did not take its old values back"]).await;
    }
}

#[tokio::test]
async fn a_stored_column_that_only_the_branch_s_time_zone_changed_is_computed_again() {
    let bench = Bench::new(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, ts TIMESTAMP NULL, day DATE AS (DATE(ts)) STORED);
         INSERT INTO t (id,n,ts) VALUES (1,0,'2023-04-30 23:30:00')",
    )
    .await;
    // MariaDB does not write a row in which only a generated column would change.
    for assignments in ["ts=ts, n=1"].into_iter().chain((!bench.server.is_mariadb()).then_some("ts=ts")) {
        bench.assert_exact(&["t"], &format!("SET time_zone='+02:00'; UPDATE t SET {assignments}")).await;
    }
}

const SOURCES: &str = "id INT PRIMARY KEY, n INT UNSIGNED, price DECIMAL(9,3), f DOUBLE, s VARCHAR(20), c CHAR(5), \
                       dt DATETIME(6), ts TIMESTAMP NULL, j JSON";
const FILL: &str = "INSERT INTO t (id,n,price,f,s,c,dt,ts,j) VALUES \
    (1,7,1.005,2.5,'2023-04-30','é','2023-04-30 23:59:59.7','2023-04-30 00:30:00','{\"a\": 9007199254740993}'), \
    (2,5,-2.5,0.1,NULL,'','2024-02-29','2024-02-29 12:00:00','{}'), (3,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL)";

/// Returns how many rows the check finds in a table with this column, which a session with `settings` has filled.
async fn recomputed(bench: &Bench, column: &str, settings: &str) -> Option<usize> {
    let create = format!("DROP TABLE IF EXISTS t; CREATE TABLE t ({SOURCES}, g {column} STORED) CHARSET utf8mb4");
    bench.setup(&format!("{PERMISSIVE}; {settings}; {create}; {FILL}")).await;
    let table = bench.table("t").await;
    let select = format!("SELECT id FROM {} WHERE {}", table.name.quoted(), table.recomputation_check()?);
    Some(bench.database.side_read(Visibility::Committed, &select).await.unwrap().len())
}

#[tokio::test]
async fn only_what_a_session_can_change_is_checked_and_without_false_alarms() {
    let bench = Bench::new("DO 0").await;
    for column in [
        "DECIMAL(9,2) AS (price*n)",
        "VARCHAR(30) AS (CONCAT(LOWER(s),'/','`ts`'))",
        "BIGINT AS (JSON_UNQUOTE(JSON_EXTRACT(j,'$.a')))",
        "INT AS (CASE WHEN n IN (1,2) THEN 1 ELSE 0 END)",
    ] {
        assert_eq!(recomputed(&bench, column, "DO 0").await, None, "{column}");
    }
    for column in [
        "DECIMAL(9,2) AS (price/n)",
        "DECIMAL(20,12) AS (price/n)",
        "INT AS (price/1)",
        "INT AS (f/1)",
        "FLOAT AS (f/3)",
        "FLOAT(7,2) AS (price/3)",
        "DOUBLE AS (n/3)",
        "VARCHAR(30) AS (n/3)",
        "BIGINT AS (CAST(JSON_EXTRACT(j,'$.a') AS SIGNED))",
        "INT AS (CAST(n AS SIGNED)-1)",
        "DATE AS (DATE(dt))",
        "DATE AS (dt)",
        "DATETIME(6) AS (dt+INTERVAL 1 DAY)",
        "TIME(6) AS (dt)",
        "YEAR AS (YEAR(dt))",
        "CHAR(9) CHARSET latin1 AS (CONCAT(RTRIM(c),' '))",
        "BINARY(9) AS (RTRIM(c))",
        "ENUM('old','new') AS (IF(dt<'2024-01-01','old','new'))",
        "JSON AS (JSON_OBJECT('at',dt,'half',n/2))",
    ] {
        assert_eq!(recomputed(&bench, column, "DO 0").await, Some(0), "{column}");
    }
}

#[tokio::test]
async fn rows_that_were_computed_under_other_settings_are_found() {
    let bench = Bench::new("DO 0").await;
    let mut cases = vec![
        ("DATE AS (DATE(ts))", "SET time_zone='+02:00'", 1),
        ("DATE AS (CAST(REPLACE(s,'30','31') AS DATE))", "SET sql_mode=''", 1),
    ];
    if bench.server.is_mariadb() {
        cases.push(("BIGINT AS (UNIX_TIMESTAMP(dt))", "SET time_zone='+02:00'", 2));
    } else {
        cases.push(("VARCHAR(20) AS (CONCAT(c,'|'))", "SET sql_mode='PAD_CHAR_TO_FULL_LENGTH'", 2));
        cases.push(("DECIMAL(30,20) AS (n/3)", "SET div_precision_increment=20", 2));
    }
    for (column, settings, rows) in cases {
        assert_eq!(recomputed(&bench, column, settings).await, Some(rows), "{column}");
    }
}

#[tokio::test]
async fn only_an_index_on_what_is_not_stored_follows_the_time_zone() {
    let bench = Bench::new("DO 0").await;
    let mut cases = vec![
        ("g DATE AS (DATE(ts)) VIRTUAL", false),
        ("g DATE AS (DATE(ts)) STORED, KEY (g)", false),
        ("g DATE AS (DATE(dt)) VIRTUAL, KEY (g), KEY (ts)", false),
        ("g DATE AS (DATE(ts)) VIRTUAL, KEY (n, g)", true),
        ("g DATE AS (DATE(ts)) VIRTUAL, h INT AS (DAY(g)) VIRTUAL, KEY (h)", true),
    ];
    if bench.server.is_mariadb() {
        cases.push(("g BIGINT AS (UNIX_TIMESTAMP(dt)) VIRTUAL, KEY (g)", true));
        cases.push(("g BIGINT AS (UNIX_TIMESTAMP(ts)) VIRTUAL, KEY (g)", false));
    } else {
        cases.push(("KEY ((DATE(ts)))", true));
    }
    for (rest, follows) in cases {
        bench.setup(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t ({SOURCES}, {rest})")).await;
        assert_eq!(bench.table("t").await.follows_time_zone, follows, "{rest}");
    }
}

#[tokio::test]
async fn an_empty_geometry_or_document_is_not_restorable_and_an_empty_string_is() {
    let bench = Bench::new("CREATE TABLE t (g POINT, b LONGBLOB, t LONGTEXT, j JSON)").await;
    let table = bench.table("t").await;
    let restorable = table.columns.iter().map(|column| column.kind.is_restorable(&Some("".into())));
    assert_eq!(restorable.collect::<Vec<_>>(), [false, true, true, false]);
}
