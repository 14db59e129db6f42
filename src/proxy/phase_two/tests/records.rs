use super::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1,100),(2,200),(3,300)";

fn assert_failed(undone: RollbackOutcome, mention: &str) {
    let RollbackOutcome::Unchanged { reason } = undone else { panic!("{undone:?}") };
    assert_mentions(&reason, &[mention]);
}

#[tokio::test]
async fn a_branch_that_is_still_committing_is_waited_for() {
    let bench = Bench::new(TABLE).await;
    let before = bench.dump().await;
    for end in ["COMMIT", "ROLLBACK"] {
        let (mut conn, branch) = bench.open_branch(&["t"], "UPDATE t SET n=0").await;
        let worker = bench.worker.clone();
        let again = branch.clone();
        let undo = waiting(async move { worker.roll_back_branch(branch, Default::default()).await }).await;
        conn.run(end).await;
        let no_record = bench.no_record().await;
        assert_eq!(undo.finish().await, if end == "COMMIT" { RollbackOutcome::Done } else { no_record.clone() });
        assert_eq!(bench.worker.roll_back_branch(again, Default::default()).await, no_record);
        assert_eq!((bench.dump().await, &*bench.undo_rows().await), (before.clone(), "0"));
    }
}

#[tokio::test]
async fn two_workers_undo_one_branch_once() {
    let bench = Bench::new(TABLE).await;
    let branch = bench.branch(&["t"], "UPDATE t SET n=n-30").await;
    let second = Worker::new(bench.database.clone(), Default::default());
    let both = tokio::join!(
        bench.worker.roll_back_branch(branch.clone(), Default::default()),
        second.roll_back_branch(branch, Default::default())
    );
    let no_record = bench.no_record().await;
    assert!(
        both == (RollbackOutcome::Done, no_record.clone()) || both == (no_record, RollbackOutcome::Done),
        "{both:?}"
    );
    assert_eq!(bench.value("SELECT SUM(n) FROM t").await, "600");
}

#[tokio::test]
async fn only_a_lock_on_the_branch_s_own_rows_delays_it() {
    let bench = Bench::new(TABLE).await;
    let free = bench.branch(&["t"], "UPDATE t SET n=0 WHERE id=1; INSERT INTO t VALUES (0,0),(4,4)").await;
    let many: Vec<_> = (10..60).map(|id| format!("({id},1)")).collect();
    let many = bench.branch(&["t"], &format!("INSERT INTO t VALUES {}", many.join(","))).await;
    let held = bench.branch(&["t"], "UPDATE t SET n=0 WHERE id=2").await;
    let (mut conn, _) = bench.open_branch(&["t"], "UPDATE t SET n=1 WHERE id=2").await;
    bench.assert_undone(&many).await;
    bench.assert_undone(&free).await;
    assert_failed(bench.worker.roll_back_branch(held.clone(), Default::default()).await, "1205");
    conn.run("ROLLBACK").await;
    bench.assert_undone(&held).await;
    assert_eq!(bench.value("SELECT SUM(n) FROM t").await, "600");
}

#[tokio::test]
async fn a_damaged_forged_or_newer_record_is_reported() {
    let bench = Bench::new(TABLE).await;
    let branch = bench.branch(&["t"], "UPDATE t SET n=0").await;
    let mut forged = branch.clone();
    forged.record.digest[0] ^= 1;
    bench.assert_blocked(&forged, &["not the one that the branch registered"]).await;
    bench.setup("UPDATE undo_log SET rollback_info=REPLACE(rollback_info,'100','999')").await;
    bench.assert_blocked(&branch, &["checksum"]).await;
    bench.setup("UPDATE undo_log SET context='rowback/99'").await;
    assert_failed(bench.worker.roll_back_branch(branch, Default::default()).await, "upgrade rowback");
}

#[tokio::test]
async fn an_absent_record_proves_nothing_on_a_replica_or_another_database() {
    let bench = Bench::on(Server::private(&[]), TABLE).await;
    let branch = bench.branch(&["t"], "UPDATE t SET n=0").await;
    for (change, reason) in [
        ("DELETE FROM undo_log; SET GLOBAL read_only=1", "read-only"),
        ("SET GLOBAL read_only=0; UPDATE rowback_identity SET database_id=REPEAT('0',32)", "identity"),
    ] {
        bench.setup(change).await;
        assert_failed(bench.worker.roll_back_branch(branch.clone(), Default::default()).await, reason);
        assert_eq!(bench.worker.commit_branches(vec![branch.clone()]).await, [false]);
    }
    bench.server.kill();
    assert_failed(bench.worker.roll_back_branch(branch, Default::default()).await, "cannot reach");
}

#[tokio::test]
async fn a_slow_branch_does_not_hold_up_the_records_of_others() {
    let bench = Bench::new(TABLE).await;
    let mut branches = Vec::new();
    for _ in 0..6 {
        branches.push(bench.branch(&["t"], "UPDATE t SET n=n+1").await);
    }
    let kept = branches.pop().unwrap();
    let (mut conn, slow) = bench.open_branch(&["t"], "UPDATE t SET n=0").await;
    branches.insert(2, slow);
    assert_eq!(bench.worker.commit_branches(branches.clone()).await, [true, true, false, true, true, true]);
    conn.run("COMMIT").await;
    assert_eq!(bench.worker.commit_branches(branches).await, [true; 6]);
    assert_eq!(bench.value("SELECT xid FROM undo_log").await, kept.xid.as_str());
}

#[tokio::test]
async fn a_table_that_seata_uses_serves_unchanged() {
    for (id, has_id) in [("", false), ("id BIGINT AUTO_INCREMENT PRIMARY KEY, ext VARCHAR(100),", true)] {
        let bench = Bench::new(&format!(
            "{TABLE}; CREATE TABLE undo_log ({id} branch_id BIGINT NOT NULL, xid VARCHAR(100) NOT NULL,
               context VARCHAR(128) NOT NULL, rollback_info LONGBLOB NOT NULL, log_status INT NOT NULL,
               log_created DATETIME NOT NULL, log_modified DATETIME NOT NULL,
               UNIQUE KEY ux_undo_log (xid, branch_id)) CHARSET utf8;
             INSERT INTO undo_log (branch_id,xid,context,rollback_info,log_status,log_created,log_modified)
               VALUES (0,'theirs','serializer=jackson','{{}}',0,NOW(),NOW())"
        ))
        .await;
        assert_eq!(bench.database.undo_log_has_auto_increment(), has_id);
        bench.assert_undone(&bench.branch(&["t"], "DELETE FROM t").await).await;
        let ours = bench.branch(&["t"], "UPDATE t SET n=n+1").await;
        let mut theirs = BranchRef { xid: "theirs".parse().unwrap(), ..ours.clone() };
        theirs.record.branch = BranchId(0);
        assert_eq!(bench.worker.commit_branches(vec![ours, theirs]).await, [true, true]);
        assert_eq!(bench.value("SELECT xid FROM undo_log").await, "theirs");
        assert_eq!(bench.value("SELECT SUM(n) FROM t").await, "603");
    }
}

#[tokio::test]
async fn the_documented_privileges_are_enough() {
    let mut bench = Bench::new(TABLE).await;
    bench.setup(&format!("GRANT PROCESS ON *.* TO {}", bench.user)).await;
    bench.worker =
        Arc::new(Worker::new(bench.open_with("SELECT, INSERT, UPDATE, DELETE, TRIGGER").await, Default::default()));
    assert_eq!(bench.worker.accept(crate::types::CoordinatorId::random()).await, Ok(()));
    bench.assert_exact(&["t"], "DELETE FROM t WHERE id=1; UPDATE t SET n=0; INSERT INTO t VALUES (9,9)").await;
    assert_eq!(bench.worker.commit_branches(vec![bench.branch(&["t"], "DELETE FROM t").await]).await, [true]);
}
