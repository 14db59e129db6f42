//! When a connection belongs to a global transaction, and when its branch ends.

use crate::support::stock::*;
use crate::support::*;

const TAKE_SECOND: &str = "UPDATE stock SET n = n - 1 WHERE id = 2";

#[tokio::test]
async fn a_join_lasts_until_a_leave_or_a_reset() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    for (reset, wanted) in [(false, "100,99"), (true, "100,98")] {
        let xid = app.begin_and_join().await;
        app.run(TAKE).await;
        app.run(TAKE).await;
        match reset {
            true => assert!(app.reset().await.unwrap()),
            false => app.run("SELECT global_leave()").await,
        }
        app.run(TAKE_SECOND).await;
        app.roll_back(&xid).await;
        assert_eq!(stock(&stack).await, wanted);
    }
    stack.settle().await;
}

#[tokio::test]
async fn a_join_ends_when_this_connection_decides() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    for decision in ["commit", "rollback"] {
        let xid = app.begin_and_join().await;
        app.run(&format!("SELECT global_{decision}('{xid}')")).await;
        app.run(TAKE).await;
    }
    assert_eq!(stock(&stack).await, "80,100");
    stack.settle().await;
}

#[tokio::test]
async fn deciding_another_xid_does_not_end_a_join() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let another = app.begin().await;
    let xid = app.begin_and_join().await;
    app.commit(&another).await;
    app.run(TAKE).await;
    app.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "100,100");
}

#[tokio::test]
async fn a_local_transaction_that_has_written_cannot_join() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    for start in ["BEGIN", "SET autocommit = 0"] {
        app.run(start).await;
        app.run(TAKE_SECOND).await;
        assert_refused(&mut app, &format!("SELECT global_join('{xid}')"), 1400, &[]).await;
        assert_refused(&mut app, &tagged(&xid, TAKE), 1400, &[]).await;
        app.run("COMMIT").await;
    }
    app.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "100,98");
}

#[tokio::test]
async fn a_local_transaction_that_has_only_read_can_join() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    app.run("BEGIN").await;
    app.run("SELECT * FROM stock").await;
    let xid = app.begin_and_join().await;
    app.run(TAKE).await;
    app.run("COMMIT").await;
    assert_eq!(stock(&stack).await, "90,100");
    app.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "100,100");
}

#[tokio::test]
async fn a_second_xid_is_refused_on_a_joined_connection_and_in_a_branch() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let first = app.begin().await;
    let second = app.begin().await;
    let join_second = format!("SELECT global_join('{second}')");

    app.join(&first).await;
    app.join(&first).await;
    assert_refused(&mut app, &join_second, 1400, &[]).await;
    assert_refused(&mut app, &tagged(&second, TAKE), 1400, &[]).await;
    app.run("SELECT global_leave()").await;

    app.run("BEGIN").await;
    app.run(&tagged(&first, TAKE)).await;
    assert_refused(&mut app, &join_second, 1400, &[]).await;
    assert_refused(&mut app, &tagged(&second, TAKE_SECOND), 1400, &[]).await;
    app.run("COMMIT").await;
    assert_eq!(stock(&stack).await, "90,100");

    app.roll_back(&first).await;
    assert_eq!(stock(&stack).await, "100,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_connection_cannot_commit_globally_while_its_own_branch_is_open() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("BEGIN").await;
    app.run(TAKE).await;
    assert_refused(&mut app, &format!("SELECT global_commit('{xid}')"), 1400, &["COMMIT"]).await;
    assert_eq!(stack.api.status(&xid).await, "active");
    app.run("COMMIT").await;
    app.commit(&xid).await;
    assert_eq!(stock(&stack).await, "90,100");
    stack.settle().await;
}

#[tokio::test]
async fn begin_and_turning_autocommit_on_commit_a_branch_as_commit_does() {
    let stack = stocked(Stack::plan()).await;
    for end in ["COMMIT", "BEGIN", "START TRANSACTION", "SET autocommit = 1", "SET @@session.autocommit = ON"] {
        let mut app = stack.connect(0).await;
        let xid = app.begin_and_join().await;
        app.run("SET autocommit = 0").await;
        app.run(TAKE).await;
        assert_eq!((stock(&stack).await.as_str(), stack.undo_rows().await), ("100,100", 0));
        app.run(end).await;
        assert_eq!((stock(&stack).await.as_str(), stack.undo_rows().await), ("90,100", 1), "{end}");
        stack.connect(0).await.roll_back(&xid).await;
        assert_eq!(stock(&stack).await, "100,100", "{end}");
        stack.settle().await;
    }
}

#[tokio::test]
async fn a_branch_that_rolls_back_locally_or_loses_its_client_leaves_nothing() {
    let stack = stocked(Stack::plan()).await;
    let mut caller = stack.connect(0).await;
    let xid = caller.begin().await;
    let mut app = stack.connect(0).await;
    app.join(&xid).await;
    app.run(&format!("BEGIN; {TAKE}; ROLLBACK; BEGIN; {TAKE_SECOND}")).await;
    app.disconnect().await.unwrap();
    caller.commit(&xid).await;
    assert_eq!(stack.admin().await.column("SELECT n FROM stock FOR UPDATE").await, ["100", "100"]);
    stack.settle().await;
}

#[tokio::test]
async fn a_branch_still_open_at_a_global_commit_lands_whole_or_fails_with_1399() {
    let stack = stocked(Stack::plan().proxies(2)).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(&format!("BEGIN; {TAKE}; {TAKE_SECOND}")).await;
    stack.connect(1).await.commit(&xid).await;
    match app.try_rows("COMMIT").await {
        Ok(_) => assert_eq!(stock(&stack).await, "90,99"),
        refused => {
            assert_eq!(error_code(refused), 1399);
            app.run("COMMIT").await;
            assert_eq!(stock(&stack).await, "100,100");
        }
    }
    stack.settle().await;
}

#[tokio::test]
async fn a_branch_still_open_at_a_global_rollback_can_never_commit() {
    let stack = stocked(Stack::plan().proxies(2)).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(&format!("BEGIN; {TAKE}")).await;
    stack.connect(1).await.roll_back(&xid).await;
    assert_refused(&mut app, "COMMIT", 1402, &[]).await;
    app.run("COMMIT").await;
    assert_eq!(stock(&stack).await, "100,100");
    stack.settle().await;
}

#[tokio::test]
async fn what_cannot_be_undone_is_refused_and_the_branch_goes_on() {
    let stack = stocked(Stack::plan()).await;
    stack.setup("CREATE TABLE flat (id INT PRIMARY KEY) ENGINE = MyISAM").await;
    let before = stack.dump().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run(&format!("BEGIN; {TAKE}")).await;
    assert_refused(&mut app, "INSERT INTO flat VALUES (1)", 1235, &["flat", "InnoDB"]).await;
    assert_refused(&mut app, "TRUNCATE stock", 1235, &[]).await;
    assert_eq!(stack.dump().await, before);
    app.run("COMMIT").await;
    assert_eq!(stock(&stack).await, "90,100");
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, before);
    stack.settle().await;
}
