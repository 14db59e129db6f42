use mysql_async::Conn;
use mysql_async::prelude::Queryable;

use crate::backend::testing::*;
use crate::schema::{Cell, Kind};

/// Settings that change how values are printed, or how literals are read.
fn sessions(mariadb: bool) -> Vec<&'static str> {
    let mut sessions = vec![
        "SET NAMES latin1, time_zone='+08:00', sql_mode='PAD_CHAR_TO_FULL_LENGTH,NO_BACKSLASH_ESCAPES,ANSI'",
        "SET NAMES gbk, time_zone='-11:30', sql_mode='TRADITIONAL,NO_UNSIGNED_SUBTRACTION', div_precision_increment=0",
        "SET character_set_connection=utf16, character_set_results=cp1251",
        "SET NAMES binary",
    ];
    sessions.extend(mariadb.then_some("SET sql_mode='ORACLE,EMPTY_STRING_IS_NULL,TIME_ROUND_FRACTIONAL'"));
    sessions
}

async fn cells(conn: &mut Conn, sql: &str) -> Vec<Cell> {
    let cells: Vec<Option<Vec<u8>>> = conn.query(sql).await.unwrap_or_else(|error| panic!("{error} in {sql:.300}"));
    cells.into_iter().map(|cell| cell.map(Into::into)).collect()
}

/// MySQL finds such a key only under an `sql_mode` that would store it, as phase two's does.
fn is_no_date(kind: &Kind, cell: &Cell) -> bool {
    let shown = kind.display(cell);
    matches!(kind, Kind::Date | Kind::DateTime { .. } | Kind::Timestamp { .. })
        && (shown.contains("-00") || shown.contains("-02-31"))
}

fn literal(kind: &Kind, cell: &Cell) -> String {
    let mut sql = String::new();
    kind.literal(cell, &mut sql).unwrap_or_else(|_| panic!("{kind:?} cannot write {cell:?}"));
    sql
}

#[tokio::test]
async fn every_value_reads_alike_in_any_session_and_its_literal_stores_and_finds_it() {
    let fixture = Fixture::new("DO 0").await;
    let mariadb = fixture.server.is_mariadb();
    let mut plain = fixture.admin().await;
    let mut faults = Vec::new();
    plain.run(PERMISSIVE).await;
    let mut odd = Vec::new();
    for session in sessions(mariadb) {
        let mut conn = fixture.admin().await;
        conn.run(session).await;
        odd.push((session, conn));
    }
    let samples = samples(mariadb);
    for (n, (sql_type, values)) in samples.iter().enumerate() {
        let (key, null) = if can_be_key(sql_type) { ("NOT NULL UNIQUE", "") } else { ("NULL", ",(99,NULL)") };
        let rows: Vec<_> = values.iter().enumerate().map(|(id, value)| format!("({id},{value})")).collect();
        plain.run(&format!("CREATE TABLE t{n} (id INT PRIMARY KEY, v {sql_type} {key})")).await;
        plain.run(&format!("CREATE TABLE copy{n} LIKE t{n}; INSERT INTO t{n} VALUES {}{null}", rows.join(","))).await;
        let kind = fixture.table(&format!("t{n}")).await.columns[1].kind.clone();
        let select = format!("SELECT {} FROM t{n}", kind.read("v"));
        let read = cells(&mut plain, &format!("{select} ORDER BY id")).await;
        for (id, cell) in read.iter().enumerate() {
            let id = if cell.is_some() { id } else { 99 };
            plain.run(&format!("INSERT INTO copy{n} VALUES ({id},{})", literal(&kind, cell))).await;
        }
        for (session, conn) in &mut odd {
            let again = cells(conn, &format!("{select} ORDER BY id")).await;
            if again != read {
                faults.push(format!("{sql_type:.20} reads {:.200} after {session}", format!("{again:?}")));
            }
            // Padded to its full length, such a value equals no literal that the application could write either.
            let padded = session.contains("PAD_CHAR") && matches!(kind, Kind::Text { fixed: true, pads: false, .. });
            let findable = |cell: &&Cell| can_be_key(sql_type) && !padded && (mariadb || !is_no_date(&kind, cell));
            for cell in read.iter().filter(findable) {
                let value = literal(&kind, cell);
                let equal = format!("={value}");
                let listed = format!(" IN ({value},{value})");
                for (hint, test) in [("FORCE", &equal), ("IGNORE", &equal), ("FORCE", &listed), ("IGNORE", &listed)] {
                    let find = format!("{select} {hint} INDEX (v) WHERE v{test}");
                    let found = conn.query::<Option<Vec<u8>>, _>(&find).await.map_err(|error| error.to_string());
                    if found != Ok(vec![cell.as_deref().map(<[u8]>::to_vec)]) {
                        faults.push(format!("{sql_type:.20}: {find} gives {found:?} after {session:.30}"));
                    }
                }
            }
        }
    }
    let dump = fixture.dump().await;
    for (n, (sql_type, _)) in samples.iter().enumerate() {
        let original = &dump[&format!("t{n}")];
        let copy = &dump[&format!("copy{n}")];
        if original != copy {
            faults.push(format!("{sql_type:.20} stores {copy:?} for {original:?}"));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[tokio::test]
async fn a_value_longer_than_a_packet_does_not_read_as_null() {
    let setup = "CREATE TABLE t (b LONGBLOB, t LONGTEXT); INSERT INTO t VALUES (REPEAT('b',2e6), REPEAT('t',2e6))";
    let fixture = Fixture::on(Server::private(&[]), setup).await;
    let table = fixture.table("t").await;
    fixture.setup("SET GLOBAL max_allowed_packet=1048576").await;
    let mut conn = connect(fixture.direct_opts().max_allowed_packet(Some(1 << 30))).await;
    for column in &table.columns {
        let read = cells(&mut conn, &format!("SELECT {} FROM t", column.kind.read(&column.name))).await;
        assert_eq!(read[0].as_ref().map(|bytes| bytes.len()), Some(2_000_000), "{}", column.name);
    }
}
