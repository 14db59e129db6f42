//! Children that had no parent before the branch wrote.

use crate::support::*;

/// The children 1 and 2 dangle from the parent 7 and the code 'x'. `tag` has no key, and two equal rows that dangle.
const FAMILY: &str = "CREATE TABLE parent (id INT AUTO_INCREMENT PRIMARY KEY, code VARCHAR(9) UNIQUE);
    CREATE TABLE child (id INT PRIMARY KEY, parent INT, code VARCHAR(9), n INT,
      FOREIGN KEY (parent) REFERENCES parent (id) ON DELETE CASCADE, FOREIGN KEY (code) REFERENCES parent (code));
    CREATE TABLE tag (parent INT, FOREIGN KEY (parent) REFERENCES parent (id));
    INSERT INTO parent VALUES (6, 'a');
    SET foreign_key_checks = 0;
    INSERT INTO child VALUES (1, 7, NULL, 0), (2, NULL, 'X', 0), (3, 6, NULL, 0);
    INSERT INTO tag VALUES (7), (7)";

#[tokio::test]
async fn a_rollback_leaves_them_as_it_found_them() {
    let stack = Stack::start().await;
    stack.setup(FAMILY).await;
    let before = stack.dump().await;
    let mut app = stack.connect(0).await;
    for writes in [
        "INSERT INTO parent (code) VALUES ('b')",
        "INSERT INTO parent VALUES (8, 'b'), (7, 'x')",
        "UPDATE parent SET code = 'x'",
        "INSERT INTO parent VALUES (6, 'a') ON DUPLICATE KEY UPDATE code = 'x'",
        "DELETE FROM child",
        "UPDATE child SET parent = 6, code = NULL",
        "BEGIN; INSERT INTO parent VALUES (7, 'b'); INSERT INTO child VALUES (4, 7, NULL, 0); COMMIT",
        "BEGIN; INSERT INTO parent VALUES (7, 'b'); DELETE FROM child WHERE id = 1; COMMIT",
    ] {
        let xid = app.begin_and_join().await;
        app.run(writes).await;
        app.roll_back(&xid).await;
        assert_eq!(stack.dump().await, before, "{writes}");
    }
    stack.settle().await;
}

#[tokio::test]
async fn any_newer_child_still_blocks_it() {
    let stack = Stack::start().await;
    stack.setup(FAMILY).await;
    let mut app = stack.connect(0).await;
    for (intrusion, repair) in [
        ("INSERT INTO child VALUES (4, 7, NULL, 0)", "DELETE FROM child WHERE id = 4"),
        ("UPDATE child SET id = 4 WHERE id = 1", "UPDATE child SET id = 1, n = 5 WHERE id = 4"),
        ("UPDATE child SET parent = 7 WHERE id = 3", "UPDATE child SET parent = 6 WHERE id = 3"),
        ("INSERT INTO tag VALUES (7)", "DELETE FROM tag LIMIT 1"),
    ] {
        let xid = app.begin_and_join().await;
        app.run("INSERT INTO parent VALUES (7, 'b')").await;
        assert_eq!(stack.value("SELECT context FROM undo_log").await, "rowback/2");
        stack.setup(intrusion).await;
        let blocked = app.error(&format!("SELECT global_rollback('{xid}')")).await;
        assert_mentions(&blocked.message, &["refer, by (parent)"]);

        stack.setup(repair).await;
        super::conflicts::retry(&stack, &xid).await;
        app.run("SELECT global_leave()").await;
    }
}

#[tokio::test]
async fn a_parent_without_them_keeps_a_record_of_version_1() {
    let stack = Stack::start().await;
    stack.setup(FAMILY).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("BEGIN; INSERT INTO parent VALUES (8, 'b'); DELETE FROM child WHERE id = 3; COMMIT").await;
    assert_eq!(stack.value("SELECT GROUP_CONCAT(context) FROM undo_log").await, "rowback/1");
    app.roll_back(&xid).await;
    stack.settle().await;
}
