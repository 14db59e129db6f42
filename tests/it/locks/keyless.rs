//! The rows of a table without a key are locked by all their values.

use super::*;

const LINKS: &str = "CREATE TABLE link (post INT, tag INT); INSERT INTO link VALUES (1, 1), (1, 1), (2, NULL)";

#[tokio::test]
async fn an_undecided_value_keeps_out_writes_and_locking_reads_of_its_equals_and_of_nothing_else() {
    for first in ["INSERT INTO link VALUES (1, 1)", "DELETE FROM link WHERE post = 1 LIMIT 1"] {
        let stack = impatient(LINKS).await;
        let seed = stack.dump().await;
        let (mut holder, held) = holding(&stack, first).await;
        let (mut app, xid) = joined(&stack, 1).await;
        for sql in [
            "INSERT INTO link VALUES (1, 1)",
            "DELETE FROM link WHERE tag = 1",
            "UPDATE link SET post = 1, tag = 1 WHERE post = 2",
            "SELECT * FROM link WHERE post = 1 FOR UPDATE",
        ] {
            assert_eq!(app.error(sql).await.code, 1205, "{first}; {sql}");
        }
        app.run("INSERT INTO link VALUES (1, 2), (2, NULL); UPDATE link SET tag = 3 WHERE post = 2").await;
        holder.roll_back(&held).await;
        app.roll_back(&xid).await;
        assert_eq!(stack.dump().await, seed);
    }
}

#[tokio::test]
async fn open_transactions_insert_side_by_side_without_an_index() {
    let stack = impatient(LINKS).await;
    let (mut kept, committed) = holding(&stack, "BEGIN; INSERT INTO link VALUES (3, 1)").await;
    let (mut undone, rolled_back) = joined(&stack, 1).await;
    finishes("the second insert", undone.run("BEGIN; INSERT INTO link VALUES (3, 2)")).await;
    finishes("the third insert", kept.run("INSERT INTO link VALUES (3, 3); COMMIT")).await;
    undone.run("COMMIT").await;
    undone.roll_back(&rolled_back).await;
    kept.commit(&committed).await;
    assert_eq!(stack.value("SELECT GROUP_CONCAT(tag ORDER BY tag) FROM link WHERE post = 3").await, "1,3");
}

#[tokio::test]
async fn a_plain_writer_s_uncommitted_copy_is_not_taken_for_the_branch_s_own() {
    let stack = impatient(LINKS).await;
    let mut plain = stack.admin().await;
    plain.run("BEGIN; INSERT INTO link VALUES (3, 1)").await;
    let (mut app, xid) = holding(&stack, "INSERT INTO link VALUES (3, 1)").await;
    plain.run("COMMIT").await;
    app.roll_back(&xid).await;
    assert_eq!(stack.value("SELECT COUNT(*) FROM link WHERE post = 3").await, "1");
}

#[tokio::test]
async fn another_transaction_s_update_of_an_equal_row_is_not_taken_for_the_insert() {
    let stack = impatient("CREATE TABLE fare (zone INT, rate DOUBLE); INSERT INTO fare VALUES (1, 1.5)").await;
    let mut plain = stack.admin().await;
    plain.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN; UPDATE fare SET rate = 2.5").await;
    let (mut app, xid) = joined(&stack, 0).await;
    // Only the client's own count can tell the two rows apart, and that waits for the update.
    let inserting = waiting(async move { (app.run("INSERT INTO fare VALUES (1, 1.5)").await, app).1 }).await;
    plain.run("COMMIT").await;
    inserting.finish().await.roll_back(&xid).await;
    assert_eq!(stack.admin().await.column("SELECT rate FROM fare").await, ["2.5"]);
}

#[tokio::test]
async fn inserts_are_undone_while_a_plain_writer_keeps_adding_equal_rows() {
    for (isolation, value) in [("REPEATABLE READ", "1"), ("READ COMMITTED", "1"), ("REPEATABLE READ", "0 + 1")] {
        let stack = impatient("CREATE TABLE vote (option_ INT, KEY (option_))").await;
        let mut plain = stack.admin().await;
        let adding = async {
            for _ in 0..150 {
                plain.run("INSERT INTO vote VALUES (1)").await;
            }
        };
        let undoing = async {
            let mut app = stack.connect(0).await;
            app.run(&format!("SET SESSION TRANSACTION ISOLATION LEVEL {isolation}")).await;
            for _ in 0..15 {
                let xid = app.begin_and_join().await;
                app.run(&format!("INSERT INTO vote VALUES ({value})")).await;
                app.roll_back(&xid).await;
            }
        };
        tokio::join!(adding, undoing);
        assert_eq!(stack.value("SELECT COUNT(*) FROM vote").await, "150", "{isolation}, {value}");
    }
}
