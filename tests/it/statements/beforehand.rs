//! What the proxy reads before a write may no longer hold when the write runs.

use mysql_async::prelude::Queryable;

use crate::support::*;

const TABLES: &str = "CREATE TABLE sale (k INT PRIMARY KEY, n INT); INSERT INTO sale VALUES (1, 5);
                      CREATE TABLE total (k INT PRIMARY KEY, n INT); INSERT INTO total VALUES (1, 100), (2, 200)";

#[tokio::test]
async fn a_source_row_that_comes_after_the_look_does_not_escape() {
    for write in [
        "INSERT INTO total SELECT k, n FROM sale ON DUPLICATE KEY UPDATE n = total.n + VALUES(n)",
        "REPLACE INTO total SELECT k, n FROM sale",
        "INSERT INTO total VALUES ((SELECT MAX(k) FROM sale), 1) ON DUPLICATE KEY UPDATE n = total.n + 1",
    ] {
        let stack = Stack::start().await;
        stack.setup(TABLES).await;
        // The look predicts key 1, and the statement then waits here for that key's global lock.
        let mut holder = stack.connect(0).await;
        let mut app = stack.connect(0).await;
        let held = holder.begin_and_join().await;
        holder.run("UPDATE total SET n = 0 WHERE k = 1").await;
        app.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").await;
        let xid = app.begin_and_join().await;
        let writing = tokio::spawn(async move { (app.run(write).await, app).1 });
        eventually("it waits", async || stack.api.locks().await.iter().any(|lock| lock["waiter_count"] == 1)).await;
        stack.setup("INSERT INTO sale VALUES (2, 7)").await;
        holder.roll_back(&held).await;
        let mut app = finishes(write, writing).await.unwrap();
        assert_ne!(stack.value("SELECT n FROM total WHERE k = 2").await, "200", "{write}");
        app.roll_back(&xid).await;
        assert_eq!(stack.value("SELECT GROUP_CONCAT(n ORDER BY k) FROM total").await, "100,200", "{write}");
    }
}

#[tokio::test]
async fn values_that_are_read_beforehand_are_stored_as_the_database_would() {
    let stack = Stack::start().await;
    stack
        .setup(
            "CREATE TABLE a (id INT PRIMARY KEY, f FLOAT, d DOUBLE, m DECIMAL(6,2), b BIT(1));
             INSERT INTO a VALUES (1, 1234567.9, 2.5, 2.5, 1);
             CREATE TABLE b (id CHAR(36) PRIMARY KEY, f DECIMAL(12,2), d INT, m INT, b TINYINT);
             CREATE TABLE c (at DATETIME(6) PRIMARY KEY, given DATETIME(6), own DATETIME(6) DEFAULT NOW(6))",
        )
        .await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("INSERT INTO b SELECT UUID(), f, d, m, b FROM a").await;
    assert_eq!(app.rows("SELECT f, d, m, b FROM b").await, [["1234567.88", "2", "3", "1"]]);
    app.run("INSERT INTO c (at, given) VALUES (NOW(6), NOW(6))").await;
    assert_eq!(app.value("SELECT at = given AND at = own FROM c").await, "1");
    app.roll_back(&xid).await;
    assert_eq!(stack.value("SELECT (SELECT COUNT(*) FROM b) + (SELECT COUNT(*) FROM c)").await, "0");
}

#[tokio::test]
async fn a_prepare_does_not_hide_that_a_deadlock_ended_the_branch() {
    let stack = Stack::start().await;
    stack
        .setup(&format!("{TABLES}; CREATE TABLE keyless (n INT); INSERT INTO keyless VALUES (1), (2), (3), (4)"))
        .await;
    let mut app = stack.connect(0).await;
    let mut rival = stack.admin().await;
    let xid = app.begin_and_join().await;
    app.run("SET autocommit = 0; UPDATE total SET n = 0 WHERE k = 1").await;
    // The rival has written more, so InnoDB spares it.
    rival.run("BEGIN; UPDATE keyless SET n = n + 1; UPDATE keyless SET n = n + 1").await;
    let rival = waiting(async move { rival.run("SELECT * FROM total WHERE k = 1 FOR UPDATE; ROLLBACK").await }).await;
    assert_eq!(app.error("SELECT * FROM keyless FOR UPDATE").await.code, 1213);
    rival.finish().await;
    app.prep("SELECT 1").await.unwrap();
    app.run("UPDATE total SET n = 0 WHERE k = 2; COMMIT").await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value("SELECT GROUP_CONCAT(n ORDER BY k) FROM total").await, "100,200");
}

#[tokio::test]
async fn selected_bytes_that_are_no_text_are_stored_whole() {
    let stack = Stack::start().await;
    stack.setup(&format!("{TABLES}; CREATE TABLE file (id CHAR(36) PRIMARY KEY, body BLOB)")).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    let selecting = |value: &[u8]| [b"INSERT INTO file SELECT UUID(), ", value, b" FROM sale"].concat();
    app.query_drop(&b"SET @bytes = 'a\xFF'"[..]).await.unwrap();
    let values = [&b"'a\xFF'"[..], b"_binary'a\xFF'", b"('a\xFF') 'alias'", b"@bytes", b"CONCAT('a', '\xFF')"];
    for value in values {
        app.query_drop(selecting(value)).await.unwrap();
    }
    assert_eq!(app.column("SELECT HEX(body) FROM file").await, ["61FF"; 5]);
    app.roll_back(&xid).await;
    assert_eq!(stack.value("SELECT COUNT(*) FROM file").await, "0");
}

#[tokio::test]
async fn a_key_that_reads_as_another_rows_key_does_not_escape() {
    let stack = Stack::start().await;
    stack
        .setup(
            "CREATE TABLE bytes (k VARBINARY(9) PRIMARY KEY, n INT);
             INSERT INTO bytes VALUES (x'61FF', 0), ('a?', 0), ('a', 0);
             CREATE TABLE bits (k BIT(8) PRIMARY KEY, n INT); INSERT INTO bits VALUES (0, 0), (1, 0), (49, 0);
             CREATE TABLE ints (k INT PRIMARY KEY, n INT); INSERT INTO ints VALUES (0, 0), (1, 0), (49, 0);
             CREATE TABLE years (k YEAR PRIMARY KEY, n INT); INSERT INTO years VALUES (0, 0), (2000, 0);
             CREATE TABLE enums (k ENUM('2', '1') PRIMARY KEY, n INT); INSERT INTO enums VALUES ('1', 0), ('2', 0);
             CREATE TABLE sets (k SET('2', '1') PRIMARY KEY, n INT); INSERT INTO sets VALUES ('1', 0), ('2', 0)",
        )
        .await;
    let seed = stack.dump().await;
    for (table, rows, key) in [
        ("bytes", &b"SELECT @bytes, 5"[..], "61FF"),
        ("bytes", b"SELECT CONCAT(@bytes, ''), 5", "61FF"),
        ("bytes", b"VALUES (@bytes, 5)", "61FF"),
        ("bits", b"SELECT b'1', 5", "1"),
        ("bits", b"SELECT '1', 5", "31"),
        ("bits", b"VALUES ('1', 5)", "31"),
        ("ints", b"SELECT 0x31, 5", "31"),
        ("years", b"VALUES ('0', 5)", "7D0"),
        ("years", b"SELECT '0', 5", "7D0"),
        ("years", b"SELECT 0, 5", "0"),
        ("enums", b"SELECT 1, 5", "32"),
        ("enums", b"SELECT '1', 5", "31"),
        ("sets", b"SELECT 1, 5", "32"),
    ] {
        let mut app = stack.connect(0).await;
        app.query_drop(&b"SET @bytes = 'a\xFF'"[..]).await.unwrap();
        let xid = app.begin_and_join().await;
        let sql = [format!("INSERT INTO {table} ").as_bytes(), rows, b" ON DUPLICATE KEY UPDATE n = 1"].concat();
        let shown = String::from_utf8_lossy(&sql).into_owned();
        app.query_drop(sql).await.expect(&shown);
        let changed = stack.admin().await.column(&format!("SELECT HEX(k) FROM {table} WHERE n = 1")).await;
        assert_eq!(changed, [key], "{shown}");
        app.roll_back(&xid).await;
        assert_eq!(stack.dump().await, seed, "{shown}");
    }
}

#[tokio::test]
async fn delete_ignore_locks_only_the_rows_within_its_limit() {
    let stack = Stack::start().await;
    let child = "CREATE TABLE part (k INT PRIMARY KEY, FOREIGN KEY (k) REFERENCES total (k) ON DELETE CASCADE)";
    stack.setup(&format!("{TABLES}; {child}")).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("DELETE IGNORE FROM total ORDER BY k LIMIT 1").await;
    let keys: Vec<_> = stack.api.locks().await.iter().map(|lock| lock["key"].to_string()).collect();
    assert!(!keys.is_empty() && keys.iter().all(|key| !key.contains('2')), "{keys:?}");
    app.roll_back(&xid).await;
}

#[tokio::test]
async fn comparing_a_table_leaves_out_what_others_have_written_and_not_committed() {
    let stack = Stack::start().await;
    stack.setup(TABLES).await;
    let mut other = stack.admin().await;
    other.run("BEGIN; INSERT INTO total VALUES (5, 0); UPDATE total SET n = 0 WHERE k = 1").await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    // The proxy expects the key 5, and the server stores 4.
    app.run("INSERT INTO total VALUES (4.5e0, 7)").await;
    other.run("COMMIT").await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value("SELECT GROUP_CONCAT(k, ':', n ORDER BY k) FROM total").await, "1:0,2:200,5:0");
}

#[tokio::test]
async fn the_clock_goes_on_after_a_key_from_it_unless_the_client_had_stopped_it() {
    let stack = Stack::start().await;
    stack.setup("CREATE TABLE beat (at DATETIME(6) PRIMARY KEY, n INT NOT NULL)").await;
    let mut app = stack.connect(0).await;
    app.begin_and_join().await;
    app.run("INSERT INTO beat VALUES (NOW(6), 1)").await;
    assert_eq!(app.error("INSERT INTO beat VALUES (NOW(6), NULL)").await.code, 1048);
    assert_ne!(app.value("SELECT NOW(6)").await, app.value("SELECT NOW(6)").await);
    app.run("SET timestamp = 1700000000.25; INSERT INTO beat VALUES (NOW(6), 2)").await;
    assert_eq!(app.value("SELECT UNIX_TIMESTAMP(NOW(2))").await, "1700000000.25");
}
