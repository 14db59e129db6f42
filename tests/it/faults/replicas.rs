//! A real replica behind the proxy's address, before and after it is promoted.

use super::*;

#[tokio::test]
async fn phase_two_waits_on_a_lagging_replica_and_ends_on_it_once_it_is_promoted() {
    let (primary, replica) = replicating_pair().await;
    let wired = Wired::on(primary.clone()).await;
    let mut follower = replica.connect("").await;
    catch_up(&primary, &mut follower).await;
    follower.run(&format!("STOP REPLICA; USE {}", wired.main)).await;
    let kept = wired.written(&[TAKE]).await;
    let undone = wired.written(&[TAKE_OTHER]).await;

    // The replica has neither record yet, which must not pass for work that is done.
    wired.database.move_to(&format!("127.0.0.1:{}", replica.port()));
    assert_eq!(decide(&wired.api, &kept, "commit").await, "committed");
    assert_eq!(decide(&wired.api, &undone, "rollback").await, "rolling_back");
    problem_mentions(&wired.api, &undone, "read-only").await;
    let refused = wired.written(&[]).await;
    let mut app = wired.connect(0).await;
    assert_mentions(&app.error(&tagged(&refused, TAKE)).await.message, &["read-only"]);
    app.roll_back(&refused).await;

    follower.run("START REPLICA").await;
    catch_up(&primary, &mut follower).await;
    assert_eq!(follower.column("SELECT n FROM t ORDER BY id").await, ["90", "90"]);
    primary.kill();
    follower.run("STOP REPLICA; SET GLOBAL read_only = 0").await;
    ends_rolled_back(&wired, &undone).await;
    assert_eq!(follower.column("SELECT n FROM t ORDER BY id").await, ["90", "100"]);

    let next = wired.written(&[TAKE_OTHER]).await;
    assert_eq!(decide(&wired.api, &next, "rollback").await, "rolled_back");
    assert_eq!(follower.column("SELECT n FROM t ORDER BY id").await, ["90", "100"]);
    eventually("undo_log is empty", async || follower.value("SELECT COUNT(*) FROM undo_log").await == "0").await;
    assert!(wired.api.locks().await.is_empty());
}
