//! The database's address moves to a new primary, while the old one stays up with its connections.

use super::*;

const LINES: &str =
    "CREATE TABLE line (id INT PRIMARY KEY, t INT, FOREIGN KEY (t) REFERENCES t (id) ON DELETE CASCADE);
                     INSERT INTO line VALUES (10, 1), (11, 1)";
const UPSERT: &str = "INSERT INTO t VALUES (3, 0), (4, 0) ON DUPLICATE KEY UPDATE n = n + 1";

/// Promotes the replica and points the address at it. Returns a connection to it.
async fn switch_over(wired: &Wired, replica: &Server) -> Conn {
    let mut new = replica.connect("").await;
    catch_up(&wired.server, &mut new).await;
    new.run(&format!("STOP REPLICA; SET GLOBAL read_only = 0; USE {}", wired.main)).await;
    wired.database.redirect(&format!("127.0.0.1:{}", replica.port()));
    new
}

#[tokio::test]
async fn metadata_and_side_reads_come_from_the_server_that_takes_the_write() {
    let (primary, replica) = replicating_pair().await;
    let wired = Wired::on(primary).await;
    // Every pool of the proxy now has a connection to the old primary.
    assert_eq!(decide(&wired.api, &wired.written(&[TAKE, UPSERT]).await, "rollback").await, "rolled_back");
    let open = wired.written(&[TAKE_OTHER]).await;
    let mut new = switch_over(&wired, &replica).await;
    wired.setup("SET GLOBAL read_only = 1").await;

    new.run(&format!("{LINES}; INSERT INTO t VALUES (3, 30)")).await;
    let later = wired.written(&["DELETE FROM t WHERE id = 1", UPSERT]).await;
    assert_eq!(new.column("SELECT n FROM t ORDER BY id").await, ["90", "31", "0"]);
    for xid in [later, open] {
        decide(&wired.api, &xid, "rollback").await;
        ends_rolled_back(&wired, &xid).await;
    }
    assert_eq!(new.column("SELECT n FROM t ORDER BY id").await, ["100", "100", "30"]);
    assert_eq!(new.column("SELECT id FROM line ORDER BY id").await, ["10", "11"]);
}

#[tokio::test]
async fn a_rollback_honours_a_foreign_key_that_only_the_new_primary_has() {
    let (primary, replica) = replicating_pair().await;
    let wired = Wired::on(primary).await;
    assert_eq!(decide(&wired.api, &wired.written(&[TAKE]).await, "rollback").await, "rolled_back");
    let xid = wired.written(&["INSERT INTO t VALUES (3, 0)"]).await;
    let mut new = switch_over(&wired, &replica).await;
    wired.setup("SET GLOBAL read_only = 1").await;

    new.run(&format!("{LINES}, (12, 3)")).await;
    decide(&wired.api, &xid, "rollback").await;
    eventually("the rollback is blocked", async || wired.api.status(&xid).await == "blocked").await;
    assert_eq!(new.value("SELECT COUNT(*) FROM t WHERE id = 3").await, "1");
}

#[tokio::test]
async fn a_connection_that_stays_on_a_writable_old_primary_commits_no_branch_there() {
    let (primary, replica) = replicating_pair().await;
    let wired = Wired::on(primary).await;
    let mut idle = wired.connect(0).await;
    let mut busy = wired.connect(0).await;
    let xid = busy.begin_and_join().await;
    busy.run(&format!("BEGIN; {TAKE}")).await;
    let mut new = switch_over(&wired, &replica).await;
    let later = wired.written(&[TAKE_OTHER]).await;

    assert_eq!(idle.value("SELECT n FROM t WHERE id = 2").await, "100", "plain SQL stays where it is");
    for error in [busy.error("COMMIT").await, idle.error(&tagged(&xid, TAKE_OTHER)).await] {
        assert_eq!((error.code, &*error.state), (1152, "08S01"));
        assert_mentions(&error.message, &["has moved", "connect again"]);
    }
    assert_eq!(counts(&wired).await, "100,100");
    decide(&wired.api, &later, "rollback").await;
    ends_rolled_back(&wired, &later).await;
    assert_eq!(new.column("SELECT n FROM t ORDER BY id").await, ["100", "100"]);
}

#[tokio::test]
async fn a_branch_that_replication_lost_does_not_block_the_rollback() {
    let (primary, replica) = replicating_pair().await;
    let wired = Wired::on(primary).await;
    let mut new = replica.connect("").await;
    catch_up(&wired.server, &mut new).await;
    new.run(&format!("STOP REPLICA; SET GLOBAL read_only = 0; USE {}", wired.main)).await;
    let xid = wired.written(&[TAKE]).await;

    wired.database.move_to(&format!("127.0.0.1:{}", replica.port()));
    decide(&wired.api, &xid, "rollback").await;
    ends_rolled_back(&wired, &xid).await;
    assert_eq!(new.column("SELECT n FROM t ORDER BY id").await, ["100", "100"]);
}

#[tokio::test]
async fn a_rollback_leaves_a_writable_old_primary_though_every_pool_is_warm() {
    let (primary, replica) = replicating_pair().await;
    let wired = Wired::on(primary).await;
    assert_eq!(decide(&wired.api, &wired.written(&[TAKE]).await, "rollback").await, "rolled_back");
    let xid = wired.written(&[TAKE]).await;
    let mut new = switch_over(&wired, &replica).await;
    // The last connection that was opened vouches for the address for 100 ms.
    tokio::time::sleep(std::time::Duration::from_millis(150)).await;

    decide(&wired.api, &xid, "rollback").await;
    ends_rolled_back(&wired, &xid).await;
    assert_eq!(new.column("SELECT n FROM t ORDER BY id").await, ["100", "100"]);
}
