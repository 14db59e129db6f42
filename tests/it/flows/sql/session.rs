//! What the two functions leave of a session's state.

use crate::flows::*;

#[tokio::test]
async fn each_leaves_what_a_select_of_one_row_would() {
    let stack = Stack::start().await;
    let shop = Participant::start().await;
    stack.setup("CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY)").await;
    let mut app = stack.connect(0).await;
    for joined in [false, true] {
        let xid = app.begin().await;
        if joined {
            app.join(&xid).await;
        }
        app.run("BEGIN").await;
        let barrier = "SELECT branch_barrier('g', '01', 'try')";
        for sql in [barrier, barrier, &format!("SELECT outbox_send('{}', LAST_INSERT_ID())", shop.url)] {
            app.run("INSERT INTO t VALUES (), ()").await;
            let id = app.value("SELECT MAX(id) - 1 FROM t").await;
            app.run("SELECT 1 UNION SELECT 2").await;
            app.run(sql).await;
            assert_eq!(app.get_warnings(), 0, "{sql}");
            let state = app.rows("SELECT ROW_COUNT(), FOUND_ROWS(), LAST_INSERT_ID(), @@warning_count").await;
            assert_eq!(state, [["-1", "1", &id, "0"]], "{sql} {joined}");
            for next in ["DO 0", "DO 1"] {
                // MySQL deprecates FOUND_ROWS().
                let warnings = app.rows("SHOW WARNINGS").await;
                assert!(warnings.iter().all(|warning| warning[1] == "1287"), "{sql} {joined}: {warnings:?}");
                app.run(next).await;
            }
        }
        app.run("ROLLBACK").await;
        app.roll_back(&xid).await;
    }
    stack.settle().await;
}

#[tokio::test]
async fn a_payload_can_name_what_the_last_write_did() {
    let stack = Stack::start().await;
    let shop = Participant::start().await;
    stack.setup("CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY)").await;
    let mut app = stack.connect(0).await;
    for (joined, expected) in [(false, "1 2"), (true, "3 2")] {
        let xid = app.begin().await;
        if joined {
            app.join(&xid).await;
        }
        app.run("BEGIN; INSERT INTO t VALUES (), ()").await;
        let send = format!("SELECT outbox_send('{}', CONCAT(LAST_INSERT_ID(), ' ', ROW_COUNT()))", shop.url);
        let gid = app.value(&send).await;
        app.run("COMMIT").await;
        app.commit(&xid).await;
        shop.receives(&gid, "action 01").await;
        assert_eq!(shop.of(&gid)[0].body, expected);
    }
    stack.settle().await;
}
