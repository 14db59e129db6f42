//! What others see of a prepared branch, and who finishes it.

use super::*;

#[tokio::test]
async fn readers_see_nothing_before_the_decision_and_everything_once_it_is_committed() {
    let stack = deploy(&MODES).await;
    let mut reader = stack.direct().await;
    for round in 0..20 {
        let (mut app, xid) = holding(&stack, round % 2, "CALL take(1); INSERT INTO hooked VALUES (2)").await;
        assert_eq!((prepared(&stack).await.len(), stack.undo_rows().await), (2, 0));
        assert_eq!(reader.value("SELECT SUM(n) FROM t").await, (300 - 2 * round).to_string());
        app.commit(&xid).await;
        assert_eq!(reader.value("SELECT SUM(n) FROM t").await, (298 - 2 * round).to_string());
        reader.run("DELETE FROM hooked").await;
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_captured_write_is_prepared_in_mode_xa_and_committed_at_once_in_mode_auto() {
    let stack = deploy(&MODES).await;
    for sql in [TAKE.to_owned(), format!("BEGIN; {TAKE}; COMMIT")] {
        for (proxy, seen, held) in [(0, "100,100,100", (1, 0)), (1, "90,100,100", (0, 1))] {
            let (mut app, xid) = holding(&stack, proxy, &sql).await;
            assert_eq!(counts(&stack).await, seen);
            assert_eq!((prepared(&stack).await.len(), stack.undo_rows().await), held);
            app.roll_back(&xid).await;
            assert_eq!(counts(&stack).await, "100,100,100");
            settle(&stack).await;
        }
    }
}

#[tokio::test]
async fn another_proxy_in_any_mode_finishes_the_branches_of_one_that_died() {
    for mode in ["at", "auto"] {
        let stack = deploy(&["xa", mode]).await;
        let kept = holding(&stack, 0, TAKE).await;
        let undone = holding(&stack, 0, TAKE_OTHER).await;
        stack.proxies[0].kill();
        let mut app = stack.connect(1).await;
        app.roll_back(&undone.1).await;
        app.commit(&kept.1).await;
        settle(&stack).await;
        assert_eq!(counts(&stack).await, "90,100,100");
    }
}

#[tokio::test]
async fn a_local_transaction_that_changes_nothing_is_no_branch() {
    let stack = deploy(&MODES).await;
    stack.setup("CREATE PROCEDURE look() SELECT n FROM t").await;
    let scripts = [
        "SELECT * FROM t",
        "CALL look()",
        "UPDATE t SET n = 0 WHERE id = 9",
        "BEGIN; SELECT * FROM t FOR UPDATE; CALL look(); COMMIT",
        "BEGIN; CALL take(1); ROLLBACK",
    ];
    for proxy in 0..2 {
        for sql in scripts {
            let (mut app, xid) = holding(&stack, proxy, sql).await;
            assert_eq!((branches(&stack, &xid).await, prepared(&stack).await), (vec![], vec![]), "{sql}");
            assert!(!in_transaction(&mut app).await);
            app.commit(&xid).await;
        }
    }
    assert_eq!(counts(&stack).await, "100,100,100");
    settle(&stack).await;
}

#[tokio::test]
async fn a_timeout_frees_the_rows_of_a_prepared_branch() {
    let stack = deploy(&["xa"]).await;
    let mut app = stack.connect(0).await;
    let xid = app.value("SELECT global_begin(3000)").await;
    app.run(&tagged(&xid, TAKE)).await;
    assert_eq!(stack.value("SELECT n FROM t WHERE id = 1 FOR UPDATE").await, "100");
    assert_eq!(app.error(&format!("SELECT global_commit('{xid}')")).await.code, 1402);
    settle(&stack).await;
}
