//! Stores and databases that cannot grow.

use std::process::Command;

use super::*;

/// Nothing is promised or half done while the store fails, and everything goes on once `mend` has run.
async fn outlasts_a_failing_store(stack: &Stack, fill: impl FnOnce(), mend: impl FnOnce()) {
    stack.setup(TABLE).await;
    let mut app = stack.connect(0).await;
    let open = app.begin().await;
    let refused = app.begin().await;
    app.run(&tagged(&open, TAKE)).await;

    fill();
    assert_eq!(app.error(&tagged(&refused, TAKE_OTHER)).await.code, 1429);
    assert_mentions("unavailable or no_answer", &[&decide(&stack.api, &open, "commit").await]);
    let ready = stack.api.get("/readyz").await;
    assert_eq!((ready.status, &*counts(stack).await, stack.undo_rows().await), (503, "90,100", 1), "{}", ready.text);
    app.run("UPDATE t SET n = 7 WHERE id = 2").await;

    mend();
    stack.ready().await;
    app.commit(&open).await;
    app.roll_back(&refused).await;
    assert_eq!(counts(stack).await, "90,7");
    stack.settle().await;
}

/// A limit on file sizes stands in for the disk. It fails writes to the log too, as a full disk would.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_coordinator_whose_disk_is_full_promises_nothing_and_recovers_by_itself() {
    let stack = Stack::plan().coordinator_down().start().await;
    let mut command = Command::new("sh");
    command.args(["-c", r#"trap '' XFSZ; exec "$@""#, "sh"]).arg(rowback_command().get_program()).env_clear();
    command.args(["coordinator", "--listen", &stack.coordinator.port.address()]).current_dir(&*stack.coordinator.dir);
    let log = stack.coordinator.dir.join("log");
    let coordinator = Guarded::spawn(&mut command, &log, &log);
    stack.ready().await;

    let limit = |bytes| {
        rlimit::prlimit(coordinator.id() as i32, rlimit::Resource::FSIZE, Some((bytes, rlimit::INFINITY)), None)
            .unwrap()
    };
    outlasts_a_failing_store(&stack, || limit(0), || limit(rlimit::INFINITY)).await;
}

#[tokio::test]
async fn a_coordinator_whose_etcd_is_over_its_quota_promises_nothing_and_recovers_by_itself() {
    let etcd = Arc::new(Etcd::start(1, &["--quota-backend-bytes=2000000"]));
    let cluster = Cluster::start(etcd.clone(), 1, &[]).await;
    let mut stack = Stack::plan().proxies(0).coordinator_down().start().await;
    stack.api = cluster.api(0);
    stack.add_proxy(&stack.server.url(&stack.main), &[]).await;
    stack.ready().await;

    let fill = || {
        let full = (0..100).find_map(|_| etcd.ctl(&["put", "ballast", &"x".repeat(100_000)]).err());
        assert_mentions(&full.unwrap(), &["space exceeded"]);
    };
    let mend = || {
        let deleted: serde_json::Value =
            serde_json::from_str(&etcd.ctl(&["del", "ballast", "-w=json"]).unwrap()).unwrap();
        etcd.ctl(&["compact", "--physical", &deleted["header"]["revision"].to_string()]).unwrap();
        etcd.ctl(&["defrag"]).unwrap();
        etcd.ctl(&["alarm", "disarm"]).unwrap();
    };
    outlasts_a_failing_store(&stack, fill, mend).await;
}

#[tokio::test]
async fn a_full_database_fails_a_branch_whole_and_a_rollback_waits_for_room() {
    let server =
        Server::private(&["--innodb-file-per-table=0", "--innodb-data-file-path=ibdata1:12M:autoextend:max:48M"]);
    let wired = Wired::on(server).await;
    let noise = "(SELECT GROUP_CONCAT(SHA2(RAND(), 512)) FROM digits a, digits b, digits c, digits d)";
    wired
        .setup(&format!(
            "CREATE TABLE digits (n INT); INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
             CREATE TABLE big (id INT PRIMARY KEY, b LONGBLOB); CREATE TABLE ballast (b LONGBLOB);
             SET group_concat_max_len = 9000000; INSERT INTO big VALUES (1, {noise}), (2, {noise})"
        ))
        .await;
    const CONTENTS: &str = "SELECT SHA2(b, 256) FROM big ORDER BY id";
    let before = wired.admin().await.column(CONTENTS).await;
    // Its snapshot keeps the room of deleted rows from being used again.
    let mut reader = wired.direct().await;
    reader.run("START TRANSACTION WITH CONSISTENT SNAPSHOT").await;
    let deleted = wired.written(&["DELETE FROM big WHERE id = 1"]).await;
    let refused = wired.written(&[]).await;
    let mut filler = wired.direct().await;
    while filler.try_rows("INSERT INTO ballast VALUES (REPEAT('x', 1000000))").await.is_ok() {}

    assert_eq!(wired.connect(0).await.error(&tagged(&refused, "DELETE FROM big WHERE id = 2")).await.code, 1114);
    assert_eq!(decide(&wired.api, &deleted, "rollback").await, "rolling_back");
    problem_mentions(&wired.api, &deleted, "is full").await;
    assert_eq!(wired.admin().await.column(CONTENTS).await, before[1..]);

    // The same files, on a larger disk.
    let files = format!("--datadir={}", wired.value("SELECT @@datadir").await);
    wired.server.kill();
    let roomy = Server::private(&[&files]);
    wired.database.move_to(&format!("127.0.0.1:{}", roomy.port()));
    ends_rolled_back(&wired, &deleted).await;
    assert_eq!(decide(&wired.api, &refused, "rollback").await, "rolled_back");
    let mut admin = roomy.connect(&wired.main).await;
    assert_eq!(admin.column(CONTENTS).await, before);
    assert_eq!((&*admin.value("SELECT COUNT(*) FROM undo_log").await, wired.api.locks().await.len()), ("0", 0));
}
