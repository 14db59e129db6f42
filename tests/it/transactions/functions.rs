//! The `global_*` functions.

use mysql_async::prelude::Queryable;

use crate::support::stock::*;
use crate::support::*;

#[tokio::test]
async fn each_xid_is_new_and_needs_no_quoting() {
    let stack = Stack::start().await;
    let mut app = stack.connect(0).await;
    let mut xids = std::collections::HashSet::new();
    for arguments in ["", "5000", "5000, 'it''s a name'"] {
        let xid = app.value(&format!("SELECT global_begin({arguments})")).await;
        assert!((16..=64).contains(&xid.len()), "{xid}");
        assert!(xid.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte)), "{xid}");
        assert!(xids.insert(xid));
    }
}

#[tokio::test]
async fn begin_does_not_join() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    app.run(TAKE).await;
    app.roll_back(&xid).await;
    assert_eq!(stock(&stack).await, "90,100");
}

#[tokio::test]
async fn the_functions_work_in_any_letter_case_and_spacing() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.value("select GLOBAL_BEGIN();").await;
    app.run(&format!("/* why */ SeLeCt\n  Global_Join( '{xid}' ) ;")).await;
    app.run(TAKE).await;
    assert_eq!(app.value(&format!("SELECT GLOBAL_ROLLBACK('{xid}')")).await, "rolled_back");
    assert_eq!(stock(&stack).await, "100,100");
}

#[tokio::test]
async fn the_functions_work_prepared_with_parameters() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    // The second turn executes the cached statements again.
    for (decide, outcome) in [("SELECT global_rollback(?)", "rolled_back"), ("SELECT global_commit(?)", "committed")] {
        let xid: String = app.exec_first("SELECT global_begin(?, ?)", (600_000, "a name")).await.unwrap().unwrap();
        assert_eq!(stack.api.get(&format!("/v1/transactions/{xid}")).await.json["name"], "a name");
        app.exec_drop("SELECT global_join(?)", (&xid,)).await.unwrap();
        app.run(TAKE).await;
        app.exec_drop("SELECT global_leave()", ()).await.unwrap();
        assert_eq!(app.exec_first("SELECT global_status(?)", (&xid,)).await.unwrap(), Some("active".to_owned()));
        assert_eq!(app.exec_first(decide, (&xid,)).await.unwrap(), Some(outcome.to_owned()));
    }
    assert_eq!(stock(&stack).await, "90,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_decision_is_safe_to_repeat_from_any_proxy_and_cannot_be_reversed() {
    let stack = stocked(Stack::plan().proxies(2)).await;
    let mut first = stack.connect(0).await;
    let mut second = stack.connect(1).await;
    let committed = first.begin().await;
    first.run(&tagged(&committed, TAKE)).await;
    second.commit(&committed).await;
    let rolled_back = first.begin().await;
    first.run(&tagged(&rolled_back, TAKE)).await;
    second.roll_back(&rolled_back).await;

    for app in [&mut first, &mut second] {
        app.commit(&committed).await;
        app.roll_back(&rolled_back).await;
        assert_refused(app, &format!("SELECT global_rollback('{committed}')"), 1399, &["committed"]).await;
        assert_refused(app, &format!("SELECT global_commit('{rolled_back}')"), 1402, &["rolled back"]).await;
        assert_eq!(app.status(&committed).await, "committed");
        assert_eq!(app.status(&rolled_back).await, "rolled_back");
    }
    assert_eq!(stock(&stack).await, "90,100");
    stack.settle().await;
}

#[tokio::test]
async fn a_write_after_the_decision_is_refused() {
    let stack = stocked(Stack::plan().proxies(2)).await;
    let mut caller = stack.connect(1).await;
    for (decision, code) in [("commit", 1399), ("rollback", 1402)] {
        let mut joined = stack.connect(0).await;
        let xid = joined.begin_and_join().await;
        caller.run(&format!("SELECT global_{decision}('{xid}')")).await;
        assert_refused(&mut joined, TAKE, code, &[]).await;
        assert_refused(&mut joined, TAKE, code, &[]).await;
        assert_refused(&mut caller, &tagged(&xid, TAKE), code, &[]).await;
    }
    assert_eq!(stock(&stack).await, "100,100");
    stack.settle().await;
}

#[tokio::test]
async fn an_unknown_xid_is_error_1397_and_writes_nothing() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    assert_eq!(app.status("never-begun").await, "unknown");
    for sql in ["SELECT global_commit('never-begun')", "SELECT global_rollback('never-begun')"] {
        assert_refused(&mut app, sql, 1397, &["xid", "unknown"]).await;
    }
    assert_refused(&mut app, &tagged("never-begun", TAKE), 1397, &["xid", "unknown"]).await;
    // Either the join or the first write may be the one that asks the coordinator.
    assert_refused(&mut app, &format!("SELECT global_join('never-begun'); {TAKE}"), 1397, &["xid", "unknown"]).await;
    assert_eq!(stock(&stack).await, "100,100");
    stack.settle().await;
}

#[tokio::test]
async fn wrong_arguments_are_explained_and_the_connection_lives_on() {
    let stack = Stack::start().await;
    let mut app = stack.connect(0).await;
    let too_long = format!("global_join('{}')", "x".repeat(65));
    let calls = ["global_begin('soon')", "global_join()", "global_join(NULL)", "global_commit('a b')", &too_long];
    for call in calls {
        let error = app.error(&format!("SELECT {call}")).await;
        assert!(error.message.starts_with("rowback:"), "{call}: {error}");
        assert_eq!(app.value("SELECT 1").await, "1");
    }
}

#[tokio::test]
async fn a_bare_database_fails_loudly() {
    let schemas = Schemas::create(Server::shared()).await;
    assert_eq!(schemas.direct().await.error("SELECT global_begin()").await.code, 1305);
}
