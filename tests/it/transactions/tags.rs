//! Joining by a comment.

use mysql_async::prelude::Queryable;

use crate::support::stock::*;
use crate::support::*;

/// Sends `queries` with an xid in place of `XID`, rolls that xid back, and returns the stock before and after.
async fn before_and_after_rollback(stack: &Stack, queries: &[&str], prepared: bool) -> [String; 2] {
    stack.setup("UPDATE stock SET n = 100").await;
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    for sql in queries.iter().map(|sql| sql.replace("'XID'", &format!("'{xid}'"))) {
        match prepared {
            true => app.exec_drop(sql, ()).await.unwrap(),
            false => app.run(&sql).await,
        }
    }
    let before = stock(stack).await;
    app.roll_back(&xid).await;
    stack.settle().await;
    [before, stock(stack).await]
}

#[tokio::test]
async fn every_spelling_of_a_tag_joins() {
    let stack = stocked(Stack::plan()).await;
    for sql in [
        format!("/*xid='XID'*/ {TAKE}"),
        format!("/*xid='XID'*/{TAKE}"),
        format!("\n /* xid='XID' */\n{TAKE}"),
        format!("{TAKE} /*xid='XID'*/"),
        format!("{TAKE} /*xid='XID'*/;"),
        format!("{TAKE}; /*xid='XID'*/"),
        format!("{TAKE} /*action='pay',route='%2Fpay',xid='XID',z='1'*/"),
        format!("/* first */ /*xid='XID'*/ {TAKE} /* last */"),
        format!("/*+ XID('XID') */ {TAKE}"),
        TAKE.replace("UPDATE", "UPDATE /*+ XID('XID') */"),
        format!("/* app=shop xid='XID' */ {TAKE}"),
        format!("/*rowback-xid='XID'*/ {TAKE}"),
        format!("/*xid:'XID'*/ {TAKE}"),
        format!("-- xid='XID'\n{TAKE}"),
        format!("{TAKE} # 'XID'"),
        format!("{TAKE} /*!999999 'XID' */"),
    ] {
        // A bare database does not prepare text after a `;`.
        for prepared in [false, !sql.contains("; ")] {
            let seen = before_and_after_rollback(&stack, &[&sql], prepared).await;
            assert_eq!(seen, ["90,100", "100,100"], "{sql}, prepared: {prepared}");
        }
    }
}

#[tokio::test]
async fn a_tag_at_either_end_covers_every_statement_of_its_query() {
    let stack = stocked(Stack::plan()).await;
    let both = format!("{TAKE}; UPDATE stock SET n = 0 WHERE id = 2");
    for sql in [format!("/*xid='XID'*/ {both}"), format!("{both} /*xid='XID'*/"), format!("{both}; /*xid='XID'*/")] {
        assert_eq!(before_and_after_rollback(&stack, &[&sql], false).await, ["90,0", "100,100"], "{sql}");
    }
}

#[tokio::test]
async fn a_tag_joins_its_local_transaction_and_no_later_one() {
    let stack = stocked(Stack::plan()).await;
    let tagged_take = tagged("XID", TAKE);
    let plain = "UPDATE stock SET n = 0 WHERE id = 2";
    let scripts: [&[&str]; 4] = [
        &[&tagged_take, &tagged_take, plain],
        &["/*xid='XID'*/ BEGIN", TAKE, TAKE, "COMMIT", plain],
        &["BEGIN", &tagged_take, TAKE, "COMMIT", plain],
        &["SET autocommit = 0", &tagged_take, TAKE, "COMMIT", plain, "COMMIT"],
    ];
    for script in scripts {
        assert_eq!(before_and_after_rollback(&stack, script, false).await, ["80,0", "100,0"], "{script:?}");
    }
}

#[tokio::test]
async fn text_that_only_looks_like_a_tag_does_not_join() {
    let stack = stocked(Stack::plan()).await;
    for sql in [
        format!(r#"{TAKE} AND '' <> "/*xid='XID'*/""#),
        format!(r#"{TAKE} AND '' <> "\" /*xid='XID'*/""#),
        format!("{TAKE} /*taxid='1'*/"),
        format!("{TAKE} /*traceparent='00-1af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01'*/"),
        format!("-- xid='10.0.0.1:8091:2612341'\n{TAKE}"),
    ] {
        assert_eq!(before_and_after_rollback(&stack, &[&sql], false).await, ["90,100", "90,100"], "{sql}");
    }
}

#[tokio::test]
async fn a_tag_that_holds_no_valid_xid_never_runs_as_plain_sql() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    for xid in ["", "a b", "é", &"x".repeat(65)] {
        let error = app.error(&tagged(xid, TAKE)).await;
        assert_mentions(&error.message, &["rowback:", "xid"]);
    }
    let first = app.begin().await;
    let second = app.begin().await;
    assert_refused(&mut app, &format!("/*xid='{first}'*/ {TAKE} /*xid='{second}'*/"), 1400, &[]).await;
    assert_eq!(stock(&stack).await, "100,100");
}

#[tokio::test]
async fn an_xid_in_a_comment_that_cannot_join_is_an_error() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let first = app.begin().await;
    let second = app.begin().await;
    for (sql, cause) in [
        (format!("/* {first} */ {TAKE} -- {second}"), "two different xids"),
        (format!("{TAKE}; /* {first} */; {TAKE}"), "between two semicolons"),
        (format!("PREPARE s FROM '/*xid={first}*/ {TAKE}'"), "PREPARE"),
    ] {
        assert_refused(&mut app, &sql, 1400, &[cause]).await;
    }
    // MySQL has no compound statements, and says so.
    app.error(&format!("BEGIN NOT ATOMIC DO 1; /*xid='{first}'*/ {TAKE}; END")).await;
    assert_eq!(stock(&stack).await, "100,100");
}

#[tokio::test]
async fn a_tagged_begin_that_fails_does_not_join_the_transaction_that_has_written() {
    let stack = stocked(Stack::plan()).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin().await;
    app.run(&format!("BEGIN; {TAKE}")).await;
    assert_eq!(app.error(&tagged(&xid, "START TRANSACTION READ")).await.code, 1064);
    assert_refused(&mut app, &tagged(&xid, TAKE), 1400, &["already written"]).await;
}
