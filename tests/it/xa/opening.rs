//! The ways in which a local transaction starts and ends.

use super::twin::Twins;
use super::*;

const PROGRAM: &str = "xa program";

#[tokio::test]
async fn every_way_to_end_a_local_transaction_ends_its_branch() {
    let twins = Twins::start("DO 0", &[]).await;
    let one = "CALL take(1)";
    let two = "CALL take(2)";
    let open = IN_TRANSACTION;
    twins.check(&["SET autocommit = 0", one, one, "COMMIT", open, two, "ROLLBACK", open], &[PROGRAM]).await;
    twins.check(&["SET autocommit = 0", one, "SET autocommit = 1", open, two], &[PROGRAM; 2]).await;
    twins.check(&["BEGIN", one, "COMMIT AND CHAIN", open, TAKE_OTHER, "COMMIT"], &[PROGRAM, "at captured"]).await;
    twins.check(&["BEGIN", one, "ROLLBACK AND CHAIN", open, two, "COMMIT"], &[PROGRAM]).await;
    twins.check(&["BEGIN", one, "BEGIN", two, "COMMIT"], &[PROGRAM; 2]).await;
    twins.check(&["BEGIN", one, "SET autocommit = 1", open, "ROLLBACK"], &[]).await;
    twins.check(&["BEGIN; CALL take(1); SELECT n FROM t; COMMIT; CALL take(2)"], &[PROGRAM; 2]).await;
    settle(&twins.stack).await;
}

#[tokio::test]
async fn savepoints_take_back_captured_and_uncaptured_writes() {
    let twins = Twins::start("DO 0", &[]).await;
    let writes = [
        "SAVEPOINT a; SELECT * FROM t",
        TAKE,
        "CALL take(2)",
        "ROLLBACK TO a",
        "CALL take(3)",
        "RELEASE SAVEPOINT a",
        "COMMIT",
    ];
    for start in ["BEGIN", "SET autocommit = 0"] {
        twins.check(&[&[start][..], &writes].concat(), &[PROGRAM]).await;
    }
    twins.check(&["BEGIN", TAKE, "SAVEPOINT a", TAKE_OTHER, "ROLLBACK TO a", "COMMIT"], &["at captured"]).await;
    settle(&twins.stack).await;
}

#[tokio::test]
async fn the_xid_may_come_with_begin_or_with_the_first_statement() {
    let stack = deploy(&MODES).await;
    let scripts: [&[&str]; 6] = [
        &["/*xid='$'*/ BEGIN", "CALL take(1)"],
        &["BEGIN", "/*xid='$'*/ CALL take(1)"],
        &["BEGIN", "SELECT global_join('$')", "CALL take(1)"],
        &["BEGIN", "SELECT 1", "SET @v = 1", "/*xid='$'*/ SELECT * FROM t", "CALL take(1)"],
        &["SET autocommit = 0", "CALL take(1) /*xid='$'*/"],
        &["SET autocommit = 0", "SELECT * FROM t", "COMMIT", "/*xid='$'*/ CALL take(1)"],
    ];
    for proxy in 0..2 {
        for script in scripts {
            let mut app = stack.connect(proxy).await;
            let xid = app.begin().await;
            for sql in script {
                app.run(&sql.replace('$', &xid)).await;
            }
            app.run(TAKE_OTHER).await;
            app.run("COMMIT").await;
            assert_eq!((prepared(&stack).await.len(), &*counts(&stack).await), (1, "100,100,100"), "{script:?}");
            app.roll_back(&xid).await;
        }
    }
    settle(&stack).await;
}

#[tokio::test]
async fn a_local_transaction_that_has_read_is_refused_in_mode_xa_and_captured_in_mode_auto() {
    let stack = deploy(&MODES).await;
    let reads =
        ["BEGIN; SELECT * FROM t", "START TRANSACTION WITH CONSISTENT SNAPSHOT", "SET autocommit = 0; SELECT * FROM t"];
    for read in reads {
        let mut strict = stack.connect(0).await;
        let mut auto = stack.connect(1).await;
        let xid = strict.begin().await;
        strict.run(read).await;
        for sql in [TAKE, "CALL take(1)"] {
            let error = strict.error(&tagged(&xid, sql)).await;
            assert_eq!(error.code, 1400, "{read}: {error}");
            assert_mentions(&error.message, &["already read"]);
        }
        strict.run("COMMIT").await;

        auto.run(read).await;
        let error = auto.error(&tagged(&xid, "CALL take(1)")).await;
        assert_eq!(error.code, 1235);
        assert_mentions(&error.message, &["first statement"]);
        auto.run(&tagged(&xid, TAKE)).await;
        auto.run("COMMIT").await;
        assert_eq!(branches(&stack, &xid).await, ["at already_read"]);
        auto.roll_back(&xid).await;
    }
    assert_eq!(counts(&stack).await, "100,100,100");
    settle(&stack).await;
}

#[tokio::test]
async fn an_isolation_level_holds_for_the_transaction_that_it_was_set_for() {
    let stack = deploy(&MODES).await;
    for proxy in 0..2 {
        for start in ["BEGIN", "SET autocommit = 0"] {
            let (mut app, xid) = holding(&stack, proxy, "SET TRANSACTION ISOLATION LEVEL READ COMMITTED").await;
            for (end, next, sees) in [("COMMIT AND CHAIN", start, 1), ("COMMIT", "DO 0", 1), ("COMMIT", start, 0)] {
                app.run(next).await;
                let before: u32 = app.value("SELECT COUNT(*) FROM heap").await.parse().unwrap();
                stack.setup("INSERT INTO heap VALUES (1)").await;
                let after = app.value("SELECT COUNT(*) FROM heap").await;
                assert_eq!(after, (before + sees).to_string(), "{start}, after {next}");
                app.run(end).await;
            }
            app.commit(&xid).await;
        }
    }
}

#[tokio::test]
async fn a_setting_for_one_transaction_does_not_reach_the_next() {
    let twins = Twins::start("DO 0", &[]).await;
    let script = ["SET TRANSACTION READ ONLY", "SELECT * FROM t", "BEGIN", "CALL take(2)", "COMMIT"];
    twins.check(&script, &[PROGRAM]).await;
    let script = ["SET autocommit = 0", "SET TRANSACTION READ ONLY", "SELECT * FROM t", "COMMIT", TAKE, "COMMIT"];
    twins.check(&script, &["at captured"]).await;
    let stack = &twins.stack;
    for proxy in 0..2 {
        let (mut app, xid) = holding(stack, proxy, "SET TRANSACTION ISOLATION LEVEL READ COMMITTED").await;
        app.run(TAKE).await;
        let before = app.value("BEGIN; SELECT COUNT(*) FROM heap").await;
        stack.setup("INSERT INTO heap VALUES (1)").await;
        assert_eq!(app.value("SELECT COUNT(*) FROM heap; COMMIT").await, before);
        app.commit(&xid).await;
    }
    settle(stack).await;
}

#[tokio::test]
async fn a_read_only_transaction_stays_read_only() {
    let twins = Twins::start("DO 0", &[]).await;
    let rest = ["SELECT * FROM t", TAKE, "CALL take(1)", "COMMIT", "BEGIN", "CALL take(2)", "COMMIT"];
    for start in ["START TRANSACTION READ ONLY", "SET TRANSACTION READ ONLY; BEGIN"] {
        twins.check(&[&[start][..], &rest].concat(), &[PROGRAM]).await;
    }
    twins.check(&["START TRANSACTION READ ONLY", "SELECT * FROM t", "COMMIT AND CHAIN", TAKE, "COMMIT"], &[]).await;
    settle(&twins.stack).await;
}
