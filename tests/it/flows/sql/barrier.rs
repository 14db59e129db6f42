//! `branch_barrier()`.

use futures_util::future::join_all;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Error};

use crate::support::*;

const ACCOUNTS: &str = "CREATE TABLE accounts (gid VARCHAR(64) PRIMARY KEY, free INT, held INT)";

fn barrier(gid: &str, op: &str) -> String {
    format!("SELECT branch_barrier('{gid}', '01', '{op}')")
}

/// What a participant does with a call. As any must, it starts again after a deadlock.
async fn handle(app: &mut Conn, gid: &str, op: &str) {
    let (free, held) = match op {
        "try" | "action" => (-10, 10),
        "confirm" => (0, -10),
        _ => (10, -10),
    };
    let business = format!(
        "INSERT INTO accounts VALUES ('{gid}', {free}, {held})
         ON DUPLICATE KEY UPDATE free = free + {free}, held = held + {held}; COMMIT"
    );
    loop {
        let handled = async {
            let runs = app.try_rows(&format!("BEGIN; {}", barrier(gid, op))).await? == [["1"]];
            app.try_rows(if runs { &business } else { "COMMIT" }).await
        };
        match handled.await {
            Err(Error::Server(error)) if error.code == 1213 => {}
            handled => return drop(handled.unwrap()),
        }
    }
}

/// The change in what is free, and in what is held.
async fn balance(app: &mut Conn, gid: &str) -> String {
    app.column(&format!("SELECT CONCAT(free, ' ', held) FROM accounts WHERE gid = '{gid}'")).await.concat()
}

fn orderings<'a>(ops: &[&'a str], longest: usize) -> Vec<Vec<&'a str>> {
    let shorter = if longest == 1 { Vec::new() } else { orderings(ops, longest - 1) };
    let tails: Vec<_> = [Vec::new()].into_iter().chain(shorter).collect();
    ops.iter().flat_map(|op| tails.iter().map(|tail| [&[*op], &tail[..]].concat())).collect()
}

#[tokio::test]
async fn every_ordering_and_repetition_leaves_the_right_balance() {
    let stack = Stack::start().await;
    stack.setup(ACCOUNTS).await;
    let all = [orderings(&["try", "confirm", "cancel"], 4), orderings(&["action", "compensate"], 4)].concat();
    assert_eq!(all.len(), 120 + 30);
    let check = async |share: &[Vec<&str>]| {
        let mut app = stack.connect(0).await;
        for ops in share {
            let gid = ops.join("-");
            for op in ops {
                handle(&mut app, &gid, op).await;
            }
            let opens = |op: &&str| ["try", "action"].contains(op);
            let expected = match ops.iter().find(|op| !opens(op)) {
                None => "-10 10",
                Some(&"confirm") if ops.iter().find(|op| **op != "confirm") == Some(&"try") => "-10 0",
                // Its caller confirmed without waiting for the try, which is still to come.
                Some(&"confirm") => "0 -10",
                Some(_) if opens(&ops[0]) => "0 0",
                Some(_) => "",
            };
            assert_eq!(balance(&mut app, &gid).await, expected, "{gid}");
        }
    };
    join_all(all.chunks(25).map(check)).await;
}

#[tokio::test]
async fn racing_calls_leave_the_right_balance() {
    let stack = Stack::start().await;
    stack.setup(ACCOUNTS).await;
    let mut apps = join_all((0..6).map(|_| stack.connect(0))).await;
    let races: [(_, &[&str]); 3] =
        [(["try", "cancel"], &["", "0 0"]), (["compensate", "action"], &["", "0 0"]), (["try", "confirm"], &["-10 0"])];
    for round in 0..18 {
        let gid = format!("g{round}");
        let (ops, right) = races[round % 3];
        join_all(apps.iter_mut().enumerate().map(|(at, app)| handle(app, &gid, ops[(at + round / 3) % 2]))).await;
        let balance = balance(&mut apps[0], &gid).await;
        assert!(right.contains(&&*balance), "{ops:?} left {balance:?}");
    }
}

#[tokio::test]
async fn a_cancel_or_a_check_waits_for_the_local_transaction_that_it_asks_about() {
    let stack = Stack::start().await;
    let pairs = [("try", "cancel"), ("msg", "check")];
    let cases = pairs.into_iter().flat_map(|pair| [(pair, "COMMIT", "1"), (pair, "ROLLBACK", "0")]);
    join_all(cases.map(async |((first, second), end, expected)| {
        let gid = format!("{first}-{end}");
        let mut app = stack.connect(0).await;
        let mut other = stack.connect(0).await;
        let whole = |op| format!("BEGIN; {}; COMMIT", barrier(&gid, op));
        assert_eq!(app.value(&format!("BEGIN; {}", barrier(&gid, first))).await, "1");
        // Its snapshot is older than the commit that it must see.
        other.run("SET autocommit = 0; SELECT COUNT(*) FROM rowback_barrier").await;
        let sql = format!("{}; COMMIT", barrier(&gid, second));
        let asking = waiting(async move { other.value(&sql).await }).await;
        app.run(end).await;
        assert_eq!(asking.finish().await, expected, "{gid}");
        assert_eq!(app.value(&whole(first)).await, "0", "{gid}");
        assert_eq!(app.value(&whole(second)).await, if second == "check" { expected } else { "0" }, "{gid}");
    }))
    .await;
}

#[tokio::test]
async fn a_cancel_that_gave_up_waiting_can_be_repeated_in_its_local_transaction() {
    let stack = Stack::start().await;
    let mut app = stack.connect(0).await;
    let mut other = stack.connect(0).await;
    app.run(&format!("BEGIN; {}", barrier("g", "try"))).await;
    other.run("SET innodb_lock_wait_timeout = 1; BEGIN").await;
    assert_eq!(other.error(&barrier("g", "cancel")).await.code, 1205);
    app.run("COMMIT").await;
    assert_eq!(other.value(&barrier("g", "cancel")).await, "1");
    assert_eq!(other.value(&barrier("g", "cancel")).await, "0");
}

#[tokio::test]
async fn under_xids_a_compensation_waits_for_the_decision_on_its_action() {
    let stack = Stack::plan().proxy_flags(&["--lock-wait-ms", "600000"]).start().await;
    for (gid, commits, expected) in [("kept", true, "1"), ("undone", false, "0")] {
        let mut app = stack.connect(0).await;
        let mut other = stack.connect(0).await;
        let first = app.begin_and_join().await;
        let second = other.begin_and_join().await;
        let whole = |op| format!("BEGIN; {}; COMMIT", barrier(gid, op));
        app.run(&whole("action")).await;
        let sql = whole("compensate");
        let asking = waiting(async move { other.value(&sql).await }).await;
        if commits {
            app.commit(&first).await
        } else {
            app.roll_back(&first).await
        }
        assert_eq!(asking.finish().await, expected, "{gid}");
        app.commit(&second).await;
    }
    stack.settle().await;
}

#[tokio::test]
async fn arguments_are_checked_and_compared_exactly() {
    let stack = Stack::start().await;
    let mut app = stack.connect(0).await;
    let outside = app.error(&barrier("g", "try")).await;
    assert_eq!(outside.code, 1400);
    assert_mentions(&outside.message, &["BEGIN"]);
    app.run("BEGIN").await;
    let long = format!("'{}', '01', 'try'", "g".repeat(129));
    for bad in ["", "'g', '01'", "'g', '01', 'undo'", "'g', '01', NULL", "NULL, '01', 'try'", "'g', '', 'try'", &long] {
        assert_eq!(app.error(&format!("SELECT branch_barrier({bad})")).await.code, 1210, "{bad}");
    }
    assert_eq!(app.error(&barrier("g''", "try")).await.code, 1210);
    assert_eq!(app.value("SELECT COUNT(*) FROM rowback_barrier").await, "0");

    let prepared = "select Branch_Barrier(?, ?, 'try')";
    let ids = [("g", "01"), ("G", "01"), ("g", "02")].map(|(gid, branch)| (mysql_async::Value::from(gid), branch));
    let numbers = [1u64 << 60, (1 << 60) + 1].map(|gid| (gid.into(), "01"));
    for expected in [1, 0] {
        for arguments in ids.iter().chain(&numbers) {
            assert_eq!(app.exec_first(prepared, arguments.clone()).await.unwrap(), Some(expected), "{arguments:?}");
        }
    }
    app.run("ROLLBACK").await;
    stack.setup("DROP TABLE rowback_barrier").await;
    assert_mentions(&app.error(&format!("BEGIN; {}", barrier("g", "try"))).await.message, &["rowback init"]);
}

/// A call whose global transaction was rolled back has not happened.
pub async fn follows_its_xid(stack: &Stack) {
    stack.setup(ACCOUNTS).await;
    let mut app = stack.connect(0).await;
    for (op, commits, expected) in [
        ("action", false, ""),
        ("action", true, "-10 10"),
        ("action", false, "-10 10"),
        ("action", true, "-10 10"),
        ("compensate", false, "-10 10"),
        ("compensate", true, "0 0"),
    ] {
        let xid = app.begin_and_join().await;
        handle(&mut app, "g", op).await;
        if commits {
            app.commit(&xid).await
        } else {
            app.roll_back(&xid).await
        }
        assert_eq!(balance(&mut app, "g").await, expected, "{op} {commits}");
    }
    stack.settle().await;
}

#[tokio::test]
async fn its_rows_are_undone_with_their_xid() {
    follows_its_xid(&Stack::start().await).await;
}
