//! SIGTERM to a proxy that is in the middle of global work.

use tokio::net::TcpStream;

use super::*;

async fn terminate(proxy: &Process) {
    proxy.signal("TERM");
    eventually("it stops listening", async || TcpStream::connect(proxy.port.address()).await.is_err()).await;
}

async fn exits_cleanly(proxy: &Process) {
    eventually("the proxy exits", async || proxy.exit_status().is_some()).await;
    assert!(proxy.exit_status().unwrap().success());
}

#[tokio::test]
async fn an_open_branch_may_still_write_and_commit_and_another_proxy_undoes_it() {
    let mut wired = Wired::start().await;
    let mut app = wired.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("BEGIN").await;
    app.run(TAKE).await;
    terminate(&wired.proxies[0]).await;
    app.run(TAKE_OTHER).await;
    app.run("COMMIT").await;
    exits_cleanly(&wired.proxies[0]).await;
    assert_eq!(counts(&wired).await, "90,90");

    wired.another_proxy().await.roll_back(&xid).await;
    assert_eq!(counts(&wired).await, "100,100");
    wired.settle().await;
}

#[tokio::test]
async fn a_branch_that_outlasts_the_grace_period_leaves_nothing() {
    let stack = Stack::plan().proxy_flags(&["--shutdown-grace-ms", "100"]).start().await;
    stack.setup(TABLE).await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("BEGIN").await;
    app.run(TAKE).await;
    terminate(&stack.proxies[0]).await;
    exits_cleanly(&stack.proxies[0]).await;

    assert!(app.try_rows("COMMIT").await.is_err());
    assert_eq!(decide(&stack.api, &xid, "rollback").await, "rolled_back");
    assert_eq!(stack.value("SELECT n FROM t WHERE id = 1 FOR UPDATE").await, "100");
    stack.settle().await;
}

#[tokio::test]
async fn phase_two_that_has_begun_is_completed() {
    let mut wired = Wired::start().await;
    let xid = wired.written(&[TAKE]).await;
    let commit = half_rolled_back(&wired, &xid).await;
    terminate(&wired.proxies[0]).await;
    assert_eq!(wired.proxies[0].exit_status(), None);
    commit.release();
    exits_cleanly(&wired.proxies[0]).await;
    assert_eq!((&*counts(&wired).await, wired.undo_rows().await), ("100,100", 0));
    assert!(!wired.proxies[0].log().contains("unfinished"));

    wired.another_proxy().await;
    ends_rolled_back(&wired, &xid).await;
    wired.settle().await;
}
