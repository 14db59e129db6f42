use super::*;

const TABLE: &str = "CREATE TABLE t (k VARCHAR(9) PRIMARY KEY, n INT, u VARCHAR(9) UNIQUE) COLLATE utf8mb4_general_ci;
    INSERT INTO t VALUES ('a',100,'secret'),('b',200,NULL)";

#[tokio::test]
async fn somebody_else_s_write_blocks_the_whole_branch_until_it_is_taken_back() {
    let bench = Bench::new(TABLE).await;
    let update = "UPDATE t SET n=n-30";
    let delete = "DELETE FROM t WHERE k='a'";
    let original = bench.dump().await;
    for (write, intrusion, repair, reason) in [
        (update, "UPDATE t SET n=55 WHERE k='a'", "UPDATE t SET n=70 WHERE k='a'", ".t (n)"),
        (update, "UPDATE t SET n=n+30", "UPDATE t SET n=n-30", "changed 2 rows"),
        (update, "UPDATE t SET u=UPPER(u)", "UPDATE t SET u=LOWER(u)", ".t (u)"),
        (update, "UPDATE t SET k=UPPER(k)", "UPDATE t SET k=LOWER(k)", "deleted 2 rows"),
        (delete, "INSERT INTO t VALUES ('a',100,'secret')", delete, "reused the key"),
        (delete, "INSERT INTO t VALUES ('A',1,NULL)", delete, "PRIMARY"),
        (delete, "UPDATE t SET u='secret'", "UPDATE t SET u=NULL", "another row's"),
    ] {
        let branch = bench.branch(&["t"], write).await;
        bench.setup(intrusion).await;
        let reason = bench.assert_blocked(&branch, &[reason, &bench.name("t").to_string()]).await;
        assert!(!reason.to_lowercase().contains("secret"), "{reason}");
        bench.setup(repair).await;
        bench.assert_undone(&branch).await;
        assert_eq!(bench.dump().await, original);
    }
}

const FAMILY: &str = "CREATE TABLE p (id INT PRIMARY KEY, code CHAR(1) UNIQUE); INSERT INTO p VALUES (1,'a');
    CREATE TABLE c (id INT PRIMARY KEY, p INT, code CHAR(1),
      FOREIGN KEY (p) REFERENCES p (id) ON DELETE CASCADE, FOREIGN KEY (code) REFERENCES p (code) ON UPDATE CASCADE);
    INSERT INTO c VALUES (1,1,NULL)";

#[tokio::test]
async fn a_rollback_neither_cascades_nor_leaves_orphans() {
    for (table, write, intrusion, reason) in [
        ("p", "INSERT INTO p VALUES (2,'b')", "INSERT INTO c VALUES (2,2,NULL)", "by (p), to a row"),
        ("p", "UPDATE p SET code='z'", "UPDATE c SET code='Z'", "by (code), to a row"),
        ("c", "DELETE FROM c", "DELETE FROM p", "no longer exists"),
        ("c", "UPDATE c SET p=NULL", "DELETE FROM p", "no longer exists"),
    ] {
        let bench = Bench::new(FAMILY).await;
        let branch = bench.branch(&[table], write).await;
        bench.setup(intrusion).await;
        bench.assert_blocked(&branch, &[reason]).await;
    }
}

#[tokio::test]
async fn a_parent_that_is_being_deleted_is_waited_for() {
    let bench = Bench::new(FAMILY).await;
    let branch = bench.branch(&["c"], "DELETE FROM c").await;
    let mut other = bench.admin().await;
    let worker = bench.worker.clone();
    other.run("BEGIN; DELETE FROM p").await;
    let undo = waiting(async move { worker.roll_back_branch(branch, Default::default()).await }).await;
    other.run("COMMIT").await;
    assert_ne!(undo.finish().await, RollbackOutcome::Done);
    assert_eq!(bench.value("SELECT COUNT(*) FROM c").await, "0");
}

#[tokio::test]
async fn ddl_that_rules_out_an_exact_rollback_is_named() {
    let insert = "INSERT INTO t VALUES ('c',1,NULL)";
    let delete = "DELETE FROM t";
    let mut cases = vec![
        (delete, "DROP TABLE t", "dropped or renamed"),
        (delete, "RENAME TABLE t TO moved", "dropped or renamed"),
        (delete, "ALTER TABLE t DROP n", "no column n"),
        (delete, "ALTER TABLE t MODIFY n FLOAT", "another type for column n"),
        (delete, "ALTER TABLE t MODIFY n TINYINT", "column n"),
        (delete, "ALTER TABLE t MODIFY u VARCHAR(9) NOT NULL", "column u"),
        (delete, "ALTER TABLE t DROP PRIMARY KEY, ADD PRIMARY KEY (n)", "no unique key on (k)"),
        (delete, "ALTER TABLE t ENGINE=MyISAM", "MyISAM"),
        (delete, "CREATE TRIGGER tr AFTER INSERT ON t FOR EACH ROW SET @x=1", "triggers"),
        (insert, "ALTER TABLE t ADD note INT; UPDATE t SET note=1", "(note)"),
        (
            insert,
            "CREATE TABLE c (k VARCHAR(9), FOREIGN KEY (k) REFERENCES t (k)) COLLATE utf8mb4_general_ci; INSERT INTO c VALUES ('c')",
            "refer",
        ),
    ];
    // MySQL enforces CHECK from 8.0.16 on.
    cases.extend(Server::shared().is_mariadb().then_some((delete, "ALTER TABLE t ADD CHECK (n<5)", "CHECK")));
    for (write, ddl, reason) in cases {
        let bench = Bench::new(TABLE).await;
        // The worker now remembers the old metadata.
        bench.assert_exact(&["t"], write).await;
        let branch = bench.branch(&["t"], write).await;
        bench.setup(ddl).await;
        bench.assert_blocked(&branch, &[reason]).await;
    }
}
