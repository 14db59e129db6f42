//! Faults between a branch's three steps: insert the undo record, register, commit.

use super::*;

const LOCAL_COMMIT: &str = "COMMIT AND NO CHAIN";

async fn branch_count(stack: &Stack, xid: &str) -> serde_json::Value {
    stack.api.get(&format!("/v1/transactions/{xid}")).await.json["branch_count"].take()
}

#[tokio::test]
async fn a_branch_that_is_registered_but_never_commits_leaves_nothing_after_either_decision() {
    for (action, status) in [("rollback", "rolled_back"), ("commit", "committed")] {
        let mut wired = Wired::start().await;
        let xid = wired.written(&[]).await;
        let mut commit = wired.database.trap(LOCAL_COMMIT, Mishap::Hold);
        let write = send(wired.connect(0).await, tagged(&xid, TAKE));
        commit.sprung().await;
        assert_eq!(branch_count(&wired, &xid).await, 1);
        wired.proxies[0].kill();
        drop(commit);
        assert!(write.await.unwrap().is_err());

        wired.another_proxy().await;
        assert_eq!(decide(&wired.api, &xid, action).await, status);
        let finished = async || wired.api.get(&format!("/v1/transactions/{xid}")).await.json["finished"] == true;
        eventually("phase two ends", finished).await;
        assert_eq!(counts(&wired).await, "100,100");
        wired.settle().await;
    }
}

#[tokio::test]
async fn a_local_commit_whose_reply_is_lost_is_error_1180_and_is_undone() {
    let wired = Wired::start().await;
    let xid = wired.written(&[]).await;
    let _trap = wired.database.trap(LOCAL_COMMIT, Mishap::LoseReply);
    let error = wired.connect(0).await.error(&tagged(&xid, TAKE)).await;
    assert_eq!((error.code, &*counts(&wired).await), (1180, "90,100"));

    wired.connect(0).await.roll_back(&xid).await;
    assert_eq!(counts(&wired).await, "100,100");
    wired.settle().await;
}

#[tokio::test]
async fn a_rollback_that_overtakes_a_proxy_before_it_registers_fences_the_branch() {
    let wired = Wired::start().await;
    let xid = wired.written(&[]).await;
    let mut insert = wired.database.trap("undo_log", Mishap::Hold);
    let write = send(wired.connect(0).await, tagged(&xid, TAKE));
    insert.sprung().await;
    wired.proxies[0].pause().await;
    insert.release();
    assert_eq!(decide(&wired.api, &xid, "rollback").await, "rolled_back");

    wired.proxies[0].signal("CONT");
    assert_eq!(error_code(write.await.unwrap()), 1402);
    assert_eq!(wired.value("SELECT n FROM t WHERE id = 1 FOR UPDATE").await, "100");
    wired.settle().await;
}

#[tokio::test]
async fn a_rollback_that_overtakes_a_proxy_after_it_registers_waits_for_the_late_commit() {
    let mut wired = Wired::start().await;
    let xid = wired.written(&[]).await;
    let mut other = wired.another_proxy().await;
    let mut commit = wired.database.trap(LOCAL_COMMIT, Mishap::Hold);
    let _write = send(wired.connect(0).await, tagged(&xid, TAKE));
    commit.sprung().await;
    wired.proxies[0].pause().await;
    assert_eq!(other.value(&format!("SELECT global_rollback('{xid}')")).await, "rolling_back");
    assert_eq!(wired.api.locks().await.len(), 1);

    commit.release();
    ends_rolled_back(&wired, &xid).await;
    assert_eq!(counts(&wired).await, "100,100");
    wired.settle().await;
}

#[tokio::test]
async fn a_global_commit_that_overtakes_a_local_one_still_deletes_its_record() {
    let wired = Wired::start().await;
    let xid = wired.written(&[]).await;
    let mut commit = wired.database.trap(LOCAL_COMMIT, Mishap::Hold);
    let write = send(wired.connect(0).await, tagged(&xid, TAKE));
    commit.sprung().await;
    assert_eq!(decide(&wired.api, &xid, "commit").await, "committed");
    problem_mentions(&wired.api, &xid, "could not delete").await;

    commit.release();
    write.await.unwrap().unwrap();
    assert_eq!(counts(&wired).await, "90,100");
    wired.settle().await;
}

#[tokio::test]
async fn a_registration_whose_reply_is_lost_makes_one_branch() {
    let wired = Wired::start().await;
    let xid = wired.written(&[]).await;
    let mut app = wired.connect(0).await;
    app.run(&tagged(&xid, "BEGIN")).await;
    app.run(TAKE).await;
    let mut register = wired.link.trap(&xid, Mishap::LoseReply);
    app.run("COMMIT").await;
    register.sprung().await;
    assert_eq!((branch_count(&wired, &xid).await, &*counts(&wired).await), (1.into(), "90,100"));

    app.roll_back(&xid).await;
    assert_eq!(counts(&wired).await, "100,100");
    wired.settle().await;
}
