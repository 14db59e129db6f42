//! A released proxy beside one of this build, on the same rows and under this build's coordinator.

use super::*;
use crate::support::stock::tagged;

const RELEASED: usize = 0;
const CURRENT: usize = 1;
const BOTH_WAYS: [[usize; 2]; 2] = [[RELEASED, CURRENT], [CURRENT, RELEASED]];

async fn mixed() -> Stack {
    let stack = Stack::plan().proxies(2).proxy_flags(NO_WAIT).start().await;
    stack.setup(TABLES).await;
    stack.proxies[RELEASED].restart_as(Build::Released).await;
    stack.ready().await;
    stack
}

#[tokio::test]
async fn each_meets_the_locks_of_the_other() {
    let stack = mixed().await;
    let before = stack.dump().await;
    let share = "SELECT n FROM item WHERE id = 3 LOCK IN SHARE MODE";
    let write = "UPDATE item SET n = 0 WHERE id = 3";
    // What one proxy holds, what the other then cannot do, and what it can.
    let cases = [
        (write, "DELETE FROM item WHERE id = 3", "DELETE FROM item WHERE id = 4"),
        (write, share, "SELECT n FROM item WHERE id = 4 FOR UPDATE"),
        (share, write, share),
        ("DELETE FROM item WHERE id = 2", "INSERT INTO part VALUES (3, NULL)", "INSERT INTO part VALUES (4, NULL)"),
        (
            "UPDATE item SET code = 'other' WHERE id = 2",
            "INSERT INTO item (id, code) VALUES (8, 'TWO')",
            "INSERT INTO item (id, code) VALUES (8, 'eight')",
        ),
        (
            "DELETE FROM label",
            "INSERT INTO label VALUES ('arger ', '2024-01-01', 1.5, X'00FF', 9)",
            "INSERT INTO label VALUES ('arger ', '2024-01-02', 1.5, X'00FF', 9)",
        ),
    ];
    for [first, second] in BOTH_WAYS {
        let mut holder = stack.connect(first).await;
        let mut other = stack.connect(second).await;
        for (held, waits, passes) in cases {
            let holding = holder.begin_and_join().await;
            holder.run(held).await;
            let xid = other.begin_and_join().await;
            assert_eq!(other.error(waits).await.code, 1205, "{waits}\n  after proxy {first} ran: {held}");
            other.run(passes).await;
            other.roll_back(&xid).await;
            holder.roll_back(&holding).await;
        }
    }
    stack.settle().await;
    assert_eq!(stack.dump().await, before);
}

#[tokio::test]
async fn each_finishes_the_branches_of_the_other() {
    let stack = mixed().await;
    for [writer, survivor] in BOTH_WAYS {
        let mut app = stack.connect(writer).await;
        let to_commit = app.begin().await;
        app.run(&tagged(&to_commit, "UPDATE item SET n = n - 10 WHERE id = 3")).await;
        let wanted = stack.dump().await;
        let to_roll_back = app.begin().await;
        for sql in WRITES {
            app.run(&tagged(&to_roll_back, sql)).await;
        }
        assert_ne!(stack.dump().await, wanted);

        stack.proxies[writer].kill();
        let mut app = stack.connect(survivor).await;
        app.roll_back(&to_roll_back).await;
        app.commit(&to_commit).await;
        stack.settle().await;
        assert_eq!(stack.dump().await, wanted, "written by proxy {writer}");
        stack.proxies[writer].restart().await;
        stack.ready().await;
    }
}

#[tokio::test]
async fn either_rolls_back_a_transaction_that_both_wrote_to_the_same_rows() {
    let stack = mixed().await;
    let before = stack.dump().await;
    for [dying, survivor] in BOTH_WAYS {
        let mut apps = [stack.connect(survivor).await, stack.connect(dying).await];
        let xid = apps[0].begin().await;
        for (turn, sql) in WRITES.iter().enumerate() {
            apps[turn % 2].run(&tagged(&xid, sql)).await;
        }
        stack.proxies[dying].kill();
        apps[0].roll_back(&xid).await;
        stack.settle().await;
        assert_eq!(stack.dump().await, before, "rolled back by proxy {survivor}");
        stack.proxies[dying].restart().await;
        stack.ready().await;
    }
}
