//! Faults during a rollback.

use crate::faults::*;
use crate::support::*;

#[tokio::test]
async fn a_rollback_goes_on_after_everything_died_half_way_whether_or_not_its_step_landed() {
    for (landed, half_way) in [(true, "80,90"), (false, "70,90")] {
        let mut wired = Wired::start().await;
        let xid = wired.written(&[TAKE, TAKE_OTHER, TAKE, TAKE]).await;
        let commit = half_rolled_back(&wired, &xid).await;
        wired.proxies[0].kill();
        wired.coordinator.kill();
        if landed {
            commit.release();
        } else {
            drop(commit);
        }
        assert_eq!(wired.admin().await.column("SELECT n FROM t ORDER BY id FOR UPDATE").await.join(","), half_way);

        wired.coordinator.restart().await;
        assert_eq!(wired.api.locks().await.len(), 2);
        wired.another_proxy().await;
        ends_rolled_back(&wired, &xid).await;
        assert_eq!(counts(&wired).await, "100,100");
        wired.settle().await;
    }
}

#[tokio::test]
async fn a_second_proxy_that_is_handed_a_branch_does_not_undo_it_again() {
    let mut wired = Wired::start().await;
    let xid = wired.written(&[TAKE, TAKE]).await;
    let commit = half_rolled_back(&wired, &xid).await;
    wired.link.set(Flow::Cut);
    wired.another_proxy().await;
    problem_mentions(&wired.api, &xid, "1205").await;

    commit.release();
    ends_rolled_back(&wired, &xid).await;
    assert_eq!(counts(&wired).await, "100,100");
    wired.settle().await;
}

#[tokio::test]
async fn a_proxy_that_freezes_in_the_middle_of_an_undo_loses_its_row_locks() {
    let mut wired = Wired::start().await;
    let xid = wired.written(&[TAKE]).await;
    let _commit = half_rolled_back(&wired, &xid).await;
    wired.proxies[0].pause().await;
    wired.another_proxy().await;
    problem_mentions(&wired.api, &xid, "attempt 5 failed").await;

    ends_rolled_back(&wired, &xid).await;
    assert_eq!(counts(&wired).await, "100,100");
    wired.settle().await;
}

#[tokio::test]
async fn a_proxy_that_wakes_with_stale_work_does_not_undo_a_later_write() {
    let mut wired = Wired::start().await;
    let xid = wired.written(&[TAKE]).await;
    let mut begin = wired.database.trap("rollback_info FROM", Mishap::Hold);
    let _rollback = send(wired.connect(0).await, format!("SELECT global_rollback('{xid}')"));
    begin.sprung().await;
    wired.link.set(Flow::Cut);
    let mut other = wired.another_proxy().await;
    ends_rolled_back(&wired, &xid).await;
    // The row is the stale branch's after image once more.
    other.run(TAKE).await;

    begin.release();
    wired.proxies[0].signal("TERM");
    eventually("the proxy ends its work", async || wired.proxies[0].exit_status().is_some()).await;
    assert_eq!(counts(&wired).await, "90,100");
    wired.settle().await;
}

#[tokio::test]
async fn work_waits_for_a_pod_that_never_returns_until_one_at_a_new_address_takes_it() {
    let mut wired = Wired::start().await;
    let kept = wired.written(&[TAKE]).await;
    let undone = wired.written(&[TAKE_OTHER]).await;
    // Unlike a kill, this closes no connection.
    wired.proxies[0].pause().await;
    assert_eq!(decide(&wired.api, &kept, "commit").await, "committed");
    assert_eq!(decide(&wired.api, &undone, "rollback").await, "rolling_back");
    problem_mentions(&wired.api, &undone, "no proxy").await;
    assert_eq!((wired.undo_rows().await, wired.api.locks().await.len()), (2, 1));

    wired.another_proxy().await;
    ends_rolled_back(&wired, &undone).await;
    assert_eq!(counts(&wired).await, "90,100");
    wired.settle().await;
}

#[tokio::test]
async fn a_rollback_that_is_stuck_on_a_row_lock_delays_no_other_transaction() {
    let wired = Wired::start().await;
    let stuck = wired.written(&[TAKE]).await;
    let mut hog = wired.direct().await;
    hog.run("BEGIN; SELECT * FROM t WHERE id = 1 FOR UPDATE").await;
    assert_eq!(decide(&wired.api, &stuck, "rollback").await, "rolling_back");

    for (action, status) in [("rollback", "rolled_back"), ("commit", "committed"), ("rollback", "rolled_back")] {
        assert_eq!(decide(&wired.api, &wired.written(&[TAKE_OTHER]).await, action).await, status);
    }
    eventually("only its record is left", async || wired.undo_rows().await == 1).await;
    assert_eq!((&*wired.api.status(&stuck).await, &*counts(&wired).await), ("rolling_back", "90,90"));
    assert_mentions(&wired.coordinator.log(), &["phase two failed", &stuck]);

    hog.run("ROLLBACK").await;
    ends_rolled_back(&wired, &stuck).await;
    assert_eq!(counts(&wired).await, "100,90");
    wired.settle().await;
}

#[tokio::test]
async fn a_damaged_or_newer_record_is_reported_and_applied_once_it_is_put_back() {
    for (damage, status, problem) in [
        ("rollback_info = REPLACE(rollback_info, '100', '999')", "blocked", "checksum"),
        ("rollback_info = LEFT(rollback_info, 5)", "blocked", "damaged"),
        ("context = 'rowback/99'", "rolling_back", "upgrade rowback"),
    ] {
        let wired = Wired::start().await;
        let xid = wired.written(&[TAKE]).await;
        wired.setup(&format!("CREATE TABLE saved AS SELECT * FROM undo_log; UPDATE undo_log SET {damage}")).await;
        assert_eq!(decide(&wired.api, &xid, "rollback").await, status);
        problem_mentions(&wired.api, &xid, problem).await;
        assert_eq!((&*counts(&wired).await, wired.undo_rows().await, wired.api.locks().await.len()), ("90,100", 1, 1));

        wired.setup("REPLACE INTO undo_log SELECT * FROM saved").await;
        decide(&wired.api, &xid, "retry").await;
        ends_rolled_back(&wired, &xid).await;
        assert_eq!(counts(&wired).await, "100,100");
        wired.settle().await;
    }
}
