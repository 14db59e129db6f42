//! Tables without a key.

use futures_util::future::join_all;

use super::*;
use crate::types::{Choice, Receipt, RepairRequest, Resolution};

const TAGS: &str = "CREATE TABLE t (post INT NOT NULL, tag VARCHAR(9)) COLLATE utf8mb4_general_ci;
    INSERT INTO t VALUES (1,'a'),(1,'a'),(1,'A'),(1,'a '),(1,NULL),(1,''),(2,'b')";

fn rows(range: std::ops::Range<usize>, row: impl Fn(usize) -> String) -> String {
    range.map(|n| format!("({})", row(n))).collect::<Vec<_>>().join(",")
}

#[tokio::test]
async fn copies_are_counted_by_their_exact_bytes() {
    for index in ["DO 0", "ALTER TABLE t ADD KEY (tag, post)"] {
        let bench = Bench::new(&format!("{TAGS}; {index}")).await;
        for sql in [
            "INSERT INTO t VALUES (1,'a'),(1,'a'),(1,NULL),(1,'A '),(3,NULL),(3,NULL),(4,'x')",
            "DELETE FROM t WHERE tag='a' LIMIT 3",
            "UPDATE t SET tag='a'",
            "UPDATE t SET tag=NULL, post=post+1",
            "DELETE FROM t",
        ] {
            bench.assert_exact(&["t"], sql).await;
        }
    }
}

#[tokio::test]
async fn every_type_is_found_and_restored() {
    let samples = samples(Server::shared().is_mariadb());
    let bench = Bench::new("DO 0").await;
    for (kind, values) in &samples {
        let index = if can_be_key(kind) { ", KEY (v, n)" } else { "" };
        let values = rows(0..values.len(), |at| format!("{},1", values[at]));
        let insert = format!("INSERT INTO t VALUES {values}; INSERT INTO indexed VALUES {values}");
        let tables =
            format!("CREATE TABLE t (v {kind} NULL, n INT); CREATE TABLE indexed (v {kind} NULL, n INT{index})");
        bench.setup(&format!("{PERMISSIVE}; DROP TABLE IF EXISTS t, indexed; {tables}")).await;
        bench.assert_exact(&["t", "indexed"], &insert).await;
        bench.setup(&format!("{PERMISSIVE}; {insert}")).await;
        bench.assert_exact(&["t", "indexed"], "DELETE FROM t; UPDATE indexed SET v=NULL").await;
    }
}

#[tokio::test]
async fn many_values_share_statements_even_if_they_leave_copies_behind() {
    let values = rows(0..5000, |n| format!("{n},{}", if n % 3 == 0 { "NULL" } else { "'x'" }));
    let bench = Bench::new(TAGS).await;
    let insert = format!("INSERT INTO t VALUES {values}");
    bench.assert_exact(&["t"], &insert).await;
    bench.setup(&insert).await;
    bench.assert_exact(&["t"], &insert).await;
    bench.assert_exact(&["t"], "UPDATE t SET post=post+2500").await;
}

#[tokio::test]
async fn plain_writers_block_a_rollback_only_by_leaving_too_few_copies() {
    let bench = Bench::new(TAGS).await;
    let branch = bench.branch(&["t"], "INSERT INTO t VALUES (5,'x'),(5,'x'); DELETE FROM t WHERE post=2").await;
    bench.setup("UPDATE t SET tag='X' WHERE post=5 LIMIT 1").await;
    bench.assert_blocked(&branch, &["deleted a row"]).await;
    bench.setup("INSERT INTO t VALUES (5,'x'),(5,'x'),(2,'b')").await;
    bench.assert_undone(&branch).await;
    let left = "SELECT GROUP_CONCAT(post,tag ORDER BY post, HEX(tag)) FROM t WHERE post>1";
    assert_eq!(bench.value(left).await, "2b,2b,5X,5x");
}

#[tokio::test]
async fn other_people_s_open_writes_are_not_waited_for() {
    let bench = Bench::new(TAGS).await;
    let before = bench.dump().await;
    let mut other = bench.admin().await;
    other.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").await;
    for (sql, open) in [
        ("INSERT INTO t VALUES (7,'x'),(8,'y')", "INSERT INTO t VALUES (9,'z'),(7,'x')"),
        ("DELETE FROM t WHERE post=2", "UPDATE t SET tag='z' WHERE post=1"),
        ("UPDATE t SET tag='c' WHERE post=2", "UPDATE t SET tag='z' WHERE post=1"),
    ] {
        let branch = bench.branch(&["t"], sql).await;
        other.run(&format!("BEGIN; {open}")).await;
        bench.assert_undone(&branch).await;
        other.run("ROLLBACK").await;
        assert_eq!(bench.dump().await, before);
    }
}

#[tokio::test]
async fn an_index_keeps_a_rollback_from_older_rows_that_are_locked() {
    let bench = Bench::new(&format!("{TAGS}; ALTER TABLE t ADD KEY (post)")).await;
    let mut other = bench.admin().await;
    other.run("SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED").await;
    for values in ["(7,'x')", "(7,'x'),(8,'y')", "(7,'x'),(8,NULL)"] {
        let branch = bench.branch(&["t"], &format!("INSERT INTO t VALUES {values}")).await;
        other.run("BEGIN; UPDATE t SET tag='z' WHERE post=1").await;
        bench.assert_undone(&branch).await;
        other.run("ROLLBACK").await;
    }
}

#[tokio::test]
async fn rollbacks_whose_rows_are_interleaved_all_finish() {
    let bench = Bench::new(TAGS).await;
    let before = bench.dump().await;
    let mut branches = Vec::new();
    for post in 10..16 {
        branches.push(bench.branch(&["t"], &format!("INSERT INTO t VALUES ({post},'x'),({post},'y')")).await);
    }
    bench.setup("ALTER TABLE t ORDER BY tag").await;
    join_all(branches.iter().map(|branch| bench.assert_undone(branch))).await;
    assert_eq!(bench.dump().await, before);
}

#[tokio::test]
async fn a_keep_restores_no_old_value_beside_a_changed_row_and_a_force_does() {
    for (choice, left) in [(Choice::Keep, "2theirs"), (Choice::Force, "2b,2theirs")] {
        let bench = Bench::new(TAGS).await;
        let branch = bench.branch(&["t"], "UPDATE t SET tag='ours' WHERE post=2; INSERT INTO t VALUES (3,'c')").await;
        bench.setup("UPDATE t SET tag='theirs' WHERE post=2").await;
        let mut request = RepairRequest {
            branches: vec![branch],
            orphans: false,
            kept: Default::default(),
            receipts: Vec::new(),
            resolution: None,
        };
        let shown = bench.worker.inspect(request.clone(), None).await.unwrap().unwrap().conflict;
        let keys: BTreeSet<_> = shown.rows.iter().map(|row| &*row.key).collect();
        assert_eq!(keys, BTreeSet::from(["post=2, tag='b'", "post=2, tag='ours'"]));
        request.resolution = Some(Resolution { choice, fingerprint: shown.fingerprint, receipt: Receipt::random() });
        assert_eq!(bench.worker.repair(request).await, RollbackOutcome::Done);
        assert_eq!(bench.value("SELECT GROUP_CONCAT(post,tag ORDER BY tag) FROM t WHERE post>1").await, left);
    }
}

#[tokio::test]
async fn a_copy_that_is_locked_is_waited_for() {
    let bench = Bench::new(TAGS).await;
    let branch = bench.branch(&["t"], "INSERT INTO t VALUES (7,'x')").await;
    let mut other = bench.admin().await;
    other.run("BEGIN; DELETE FROM t WHERE post=7").await;
    let worker = bench.worker.clone();
    let undo = waiting(async move { worker.roll_back_branch(branch, Default::default()).await }).await;
    other.run("ROLLBACK").await;
    assert_eq!(undo.finish().await, RollbackOutcome::Done);
}

#[tokio::test]
async fn a_copy_that_appears_during_the_rollback_is_not_taken_for_another_value() {
    let bench = Bench::new(TAGS).await;
    let branch = bench.branch(&["t"], "INSERT INTO t VALUES (7,'x'),(8,'y')").await;
    let mut other = bench.admin().await;
    other.run("BEGIN; UPDATE t SET post=7, tag='x' LIMIT 1").await;
    let worker = bench.worker.clone();
    let undo = waiting(async move { worker.roll_back_branch(branch, Default::default()).await }).await;
    other.run("COMMIT").await;
    assert_eq!(undo.finish().await, RollbackOutcome::Done);
    assert_eq!(bench.value("SELECT GROUP_CONCAT(post) FROM t WHERE post>2").await, "7");
}

#[tokio::test]
async fn nullable_unique_keys_and_triggers_are_honoured() {
    let table = "CREATE TABLE t (u INT UNIQUE, n INT); INSERT INTO t VALUES (1,1),(2,2),(NULL,3),(NULL,3)";
    let swap = "UPDATE t SET u=u+10; UPDATE t SET u=13-u";
    let bench = Bench::new(table).await;
    bench.assert_exact(&["t"], swap).await;
    let branch = bench.branch(&["t"], "DELETE FROM t WHERE u=1").await;
    bench.setup("INSERT INTO t VALUES (1,9)").await;
    bench.assert_blocked(&branch, &["another row's"]).await;
    for event in ["INSERT", "UPDATE", "DELETE"] {
        let bench = Bench::new(table).await;
        let before = bench.dump().await;
        let branch = bench.branch(&["t"], "UPDATE t SET n=n+10").await;
        bench.setup(&format!("CREATE TRIGGER no BEFORE {event} ON t FOR EACH ROW SIGNAL SQLSTATE '45000'")).await;
        bench.assert_undone(&branch).await;
        assert_eq!(bench.dump().await, before);
    }
}

#[tokio::test]
async fn foreign_keys_are_checked_in_both_directions() {
    let family = "CREATE TABLE p (code INT UNIQUE); INSERT INTO p VALUES (1),(2);
        CREATE TABLE c (p INT, FOREIGN KEY (p) REFERENCES p (code) ON DELETE CASCADE); INSERT INTO c VALUES (1),(1),(NULL)";
    let bench = Bench::new(family).await;
    bench.assert_exact(&["p", "c"], "DELETE FROM p; DELETE FROM c").await;
    for (table, write, intrusion, reason) in [
        ("c", "DELETE FROM c", "DELETE FROM p WHERE code=1", "no longer exists"),
        ("p", "INSERT INTO p VALUES (3)", "INSERT INTO c VALUES (3)", "by (p), to a row"),
    ] {
        let bench = Bench::new(family).await;
        let branch = bench.branch(&[table], write).await;
        bench.setup(intrusion).await;
        bench.assert_blocked(&branch, &[reason]).await;
    }
}

#[tokio::test]
async fn a_column_or_a_key_may_be_added_meanwhile() {
    let bench = Bench::new(TAGS).await;
    let branch = bench.branch(&["t"], "INSERT INTO t VALUES (2,'b'),(3,'c'); DELETE FROM t WHERE tag IS NULL").await;
    bench
        .setup("ALTER TABLE t ADD note INT, ADD id INT AUTO_INCREMENT PRIMARY KEY; UPDATE t SET note=id WHERE post>1")
        .await;
    bench.assert_blocked(&branch, &["(note)"]).await;
    bench.setup("UPDATE t SET note=NULL WHERE id>6").await;
    bench.assert_undone(&branch).await;
    assert_eq!(bench.value("SELECT GROUP_CONCAT(post,tag,note) FROM t WHERE post>1").await, "2b6");
    assert_eq!(bench.value("SELECT COUNT(*) FROM t WHERE post=1").await, "6");
}
