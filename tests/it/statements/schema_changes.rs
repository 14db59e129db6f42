//! Changes made behind the proxy's back, straight after it has learned a table's metadata.

use mysql_async::Conn;

use crate::support::*;

/// A joined connection whose proxy has cached `t`.
async fn warmed() -> (Stack, Conn, String) {
    let stack = Stack::start().await;
    stack
        .setup("CREATE TABLE t (id INT PRIMARY KEY, n INT, old INT); INSERT INTO t VALUES (1, 10, 0), (2, 20, 0)")
        .await;
    let mut app = stack.connect(0).await;
    let warm = app.begin_and_join().await;
    app.run("UPDATE t SET old = 1 WHERE id = 1").await;
    app.commit(&warm).await;
    let xid = app.begin_and_join().await;
    (stack, app, xid)
}

async fn is_undone_after(change: &str, write: &str) {
    let (stack, mut app, xid) = warmed().await;
    stack.setup(change).await;
    let seed = stack.dump().await;
    app.run(write).await;
    assert_ne!(stack.dump().await, seed);
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, seed);
    stack.settle().await;
}

async fn is_refused_after(change: &str, write: &str, cause: &str) {
    let (stack, mut app, _) = warmed().await;
    stack.setup(change).await;
    let seed = stack.dump().await;
    let error = app.error(write).await;
    assert_eq!(error.code, 1235, "{error}");
    assert_mentions(&error.message, &[cause]);
    assert_eq!(stack.dump().await, seed);
}

#[tokio::test]
async fn columns_that_come_go_or_change_are_followed() {
    is_undone_after("ALTER TABLE t ADD extra INT; UPDATE t SET extra = id", "DELETE FROM t WHERE id = 1").await;
    is_undone_after("ALTER TABLE t DROP old", "INSERT INTO t VALUES (3, 30)").await;
    is_undone_after("ALTER TABLE t MODIFY n FLOAT; UPDATE t SET n = 16777215", "UPDATE t SET n = 0").await;
}

#[tokio::test]
async fn a_new_key_is_followed() {
    is_undone_after("ALTER TABLE t ADD UNIQUE (n)", "REPLACE INTO t VALUES (3, 20, 0)").await;
    is_undone_after("ALTER TABLE t DROP PRIMARY KEY, ADD PRIMARY KEY (id, n)", "UPDATE t SET n = 5 WHERE id = 1").await;
}

#[tokio::test]
async fn a_new_cascade_is_followed() {
    let child = "CREATE TABLE u (id INT PRIMARY KEY, t INT, FOREIGN KEY (t) REFERENCES t (id) ON DELETE CASCADE);
                 INSERT INTO u VALUES (1, 1)";
    is_undone_after(child, "DELETE FROM t WHERE id = 1").await;
}

#[tokio::test]
async fn a_new_trigger_or_engine_is_refused() {
    let write = "UPDATE t SET n = 0 WHERE id = 1";
    is_refused_after("CREATE TRIGGER keep BEFORE UPDATE ON t FOR EACH ROW SET NEW.old = 9", write, "trigger").await;
    is_refused_after("ALTER TABLE t ENGINE = MyISAM", write, "MyISAM").await;
}

#[tokio::test]
async fn an_allowed_trigger_runs_and_its_own_table_is_restored() {
    let mut stack = Stack::start().await;
    stack
        .setup("CREATE TABLE t (id INT PRIMARY KEY, n INT); CREATE TABLE log (n INT); INSERT INTO t VALUES (1, 1)")
        .await;
    stack.setup("CREATE TRIGGER audit AFTER UPDATE ON t FOR EACH ROW INSERT INTO log VALUES (NEW.n)").await;
    let url = stack.server.url(&stack.main);
    let table = format!("{}.t", stack.main);
    let allowing = stack.add_proxy(&url, &["--allow-triggers", &table]).await;
    stack.ready().await;
    let mut app = stack.connect(allowing).await;
    let xid = app.begin_and_join().await;
    app.run("UPDATE t SET n = 2").await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value("SELECT CONCAT(n, ':', (SELECT GROUP_CONCAT(n) FROM log)) FROM t").await, "1:2,1");
}

/// A proxy that is busy looks for DDL only now and then, so some of these writes meet stale metadata.
#[tokio::test]
async fn a_write_straight_after_ddl_neither_fails_nor_skips_an_id() {
    let stack = Stack::start().await;
    stack
        .setup("CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, n INT, extra INT); CREATE TABLE busy (id INT)")
        .await;
    let mut app = stack.connect(0).await;
    let mut admin = stack.admin().await;
    let xid = app.begin_and_join().await;
    let changes = ["DROP extra", "ADD extra INT", "ADD UNIQUE twice (n)", "DROP KEY twice"];
    for (round, change) in changes.iter().cycle().take(24).enumerate() {
        app.run(&"DELETE FROM busy;".repeat(20)).await;
        admin.run(&format!("ALTER TABLE t {change}")).await;
        app.run(&format!("INSERT INTO t (n) VALUES ({round})")).await;
    }
    app.commit(&xid).await;
    assert_eq!(admin.rows("SELECT COUNT(*), MAX(id) FROM t").await, [["24", "24"]]);
}
