//! Faults around the decision, and around the coordinator's return.

use std::time::Duration;

use super::*;

#[tokio::test]
async fn a_commit_that_was_stored_but_not_answered_is_found_by_asking_again() {
    let mut wired = Wired::start().await;
    let xid = wired.written(&[TAKE]).await;
    let mut request = wired.link.trap(&xid, Mishap::Hold);
    let commit = send(wired.connect(0).await, format!("SELECT global_commit('{xid}')"));
    request.sprung().await;
    wired.link.set(Flow::LoseReplies);
    request.release();
    assert_eq!(error_code(commit.await.unwrap()), 1180);

    wired.coordinator.restart().await;
    let mut other = wired.another_proxy().await;
    assert_eq!(other.status(&xid).await, "committed");
    other.commit(&xid).await;
    assert_eq!(counts(&wired).await, "90,100");
    wired.settle().await;
}

/// Each commit is sent later than the last if that one won, and earlier if it lost, so they close in on the deadline.
#[tokio::test]
async fn a_commit_that_races_its_timeout_wins_or_loses_whole() {
    const TIMEOUT_MS: u64 = 400;
    let wired = Wired::start().await;
    let mut app = wired.connect(0).await;
    let mut won = 0;
    let mut lost = 0;
    let mut delay_ms = 0;
    let mut step_ms = TIMEOUT_MS * 2;
    while won + lost < 12 || won == 0 || lost == 0 {
        assert!(won + lost < 100, "{won} won and {lost} lost");
        let start = tokio::time::Instant::now();
        let xid = app.value(&format!("SELECT global_begin({TIMEOUT_MS})")).await;
        let mut outcome = app.try_rows(&tagged(&xid, &format!("{TAKE}; {TAKE_OTHER}"))).await;
        if outcome.is_ok() {
            tokio::time::sleep_until(start + Duration::from_millis(delay_ms)).await;
            outcome = app.try_rows(&format!("SELECT global_commit('{xid}')")).await;
        }
        if outcome.is_ok() {
            won += 1;
            delay_ms += step_ms;
            assert_eq!(app.status(&xid).await, "committed");
        } else {
            lost += 1;
            delay_ms = delay_ms.saturating_sub(step_ms);
            assert_eq!(error_code(outcome), 1402);
            ends_rolled_back(&wired, &xid).await;
        }
        step_ms = step_ms.div_ceil(2);
        assert_eq!(counts(&wired).await, format!("{0},{0}", 100 - 10 * won));
    }
    wired.settle().await;
}

#[tokio::test]
async fn a_waiter_does_not_get_a_held_lock_from_a_restarted_coordinator() {
    let wired = Wired::start().await;
    let holder = wired.written(&[TAKE]).await;
    let waiter = wired.written(&[]).await;
    let mut app = wired.connect(0).await;
    let write = tagged(&waiter, "UPDATE t SET n = n * 2 WHERE id = 1");
    app.run("SET innodb_lock_wait_timeout = 600").await;
    let write = waiting(async move { app.try_rows(&write).await }).await;

    wired.coordinator.restart().await;
    eventually("it waits again", async || wired.api.locks().await[0]["waiter_count"] == 1).await;
    assert_eq!((&wired.api.locks().await[0]["holder"], &*counts(&wired).await), (&holder.clone().into(), "90,100"));
    assert_eq!(decide(&wired.api, &holder, "rollback").await, "rolled_back");
    write.finish().await.unwrap();
    assert_eq!(decide(&wired.api, &waiter, "commit").await, "committed");
    assert_eq!(counts(&wired).await, "200,100");
    wired.settle().await;
}
