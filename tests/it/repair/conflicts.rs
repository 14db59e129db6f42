//! Every other reason for a blocked rollback has a way out, and none overwrites a row that was not shown.

use super::*;

const FAMILY: &str =
    "CREATE TABLE p (id INT PRIMARY KEY, code CHAR(1) UNIQUE); INSERT INTO p VALUES (1, 'a'), (2, 'b');
    CREATE TABLE c (id INT PRIMARY KEY, p INT, n INT, FOREIGN KEY (p) REFERENCES p (id) ON DELETE CASCADE);
    INSERT INTO c VALUES (1, 1, 0)";

struct Case {
    writes: &'static str,
    intrusion: &'static str,
    keys: &'static [&'static str],
    mentions: &'static str,
    /// `p`, then `c`.
    after_keep: &'static str,
}

/// The branch also writes `t`, which every keep must restore.
async fn keep(stack: &Stack, case: Case, can_force: bool) {
    stack.setup(&format!("DROP TABLE IF EXISTS c, p; {FAMILY}")).await;
    let xid = block(stack, &format!("BEGIN; UPDATE t SET n = 0; {}; COMMIT", case.writes), case.intrusion).await;
    let before = stack.dump().await;
    let shown = conflict(stack, &xid).await;
    let mut keys: Vec<String> = serde_json::from_value(each(&shown["rows"], "key")).unwrap();
    keys.sort();
    assert_eq!((json!(keys), &shown["can_force"]), (json!(case.keys), &json!(can_force)), "{shown}");
    assert_mentions(&shown.to_string(), &[case.mentions]);
    if !can_force {
        assert_eq!(post(stack, &xid, "resolve", resolution("force", &shown)).await, "409 cannot_force");
    }
    assert_eq!(stack.dump().await, before);
    assert_eq!(post(stack, &xid, "resolve", resolution("keep", &shown)).await, "200 rolled_back");
    assert_eq!(format!("{} | {}", table(stack, "p").await, table(stack, "c").await), case.after_keep);
    assert_eq!(table(stack, "t").await, "1,100;2,200");
    stack.settle().await;
}

#[tokio::test]
async fn rows_that_a_stranger_s_row_holds_in_place_can_only_be_kept() {
    let stack = start(TABLE).await;
    for case in [
        Case {
            writes: "UPDATE p SET code = id",
            intrusion: "INSERT INTO p VALUES (9, 'A')",
            keys: &["id=1"],
            mentions: "(code) now belongs to the row id=9",
            after_keep: "1,1;2,b;9,A | 1,1,0",
        },
        Case {
            writes: "INSERT INTO p VALUES (3, 'c'), (4, 'd')",
            intrusion: "INSERT INTO c VALUES (9, 3, 0)",
            keys: &["id=3"],
            mentions: "refer, by (p)",
            after_keep: "1,a;2,b;3,c | 1,1,0;9,3,0",
        },
        Case {
            writes: "INSERT INTO p VALUES (3, 'c')",
            intrusion: "UPDATE p SET code = 'x' WHERE id = 3; INSERT INTO c VALUES (9, 3, 0)",
            keys: &["id=3"],
            mentions: "cannot be forced",
            after_keep: "1,a;2,b;3,x | 1,1,0;9,3,0",
        },
        Case {
            writes: "DELETE FROM c",
            intrusion: "DELETE FROM p WHERE id = 1",
            keys: &["id=1"],
            mentions: "no longer exists",
            after_keep: "2,b | ",
        },
    ] {
        keep(&stack, case, false).await;
    }
}

#[tokio::test]
async fn keeping_a_child_keeps_its_parent_and_says_so() {
    let stack = start(TABLE).await;
    let writes = "INSERT INTO p VALUES (3, 'c'); INSERT INTO c VALUES (5, 3, 0)";
    let intrusion = "UPDATE c SET n = 7 WHERE id = 5";
    let after_keep = "1,a;2,b;3,c | 1,1,0;5,3,7";
    keep(&stack, Case { writes, intrusion, keys: &["id=3", "id=5"], mentions: "refer, by (p)", after_keep }, true)
        .await;

    stack.setup("DELETE FROM p WHERE id = 3").await;
    let xid = block(&stack, &format!("BEGIN; {writes}; COMMIT"), intrusion).await;
    assert_eq!(resolve(&stack, &xid, "force").await, "200 rolled_back");
    assert_eq!((table(&stack, "p").await, table(&stack, "c").await), ("1,a;2,b".into(), "1,1,0".into()));
    assert_eq!(each(&entries(&stack, &xid).await[0]["rows"], "key"), json!(["id=5"]));
}

#[tokio::test]
async fn a_table_that_has_changed_is_kept_and_the_others_are_restored() {
    let stack = start(TABLE).await;
    let writes = "DELETE FROM c";
    for (intrusion, keys, mentions, after_keep) in [
        ("ALTER TABLE c DROP n", &[][..], "no column n", "1,a;2,b | "),
        ("CREATE TRIGGER tr AFTER INSERT ON c FOR EACH ROW SET @x = 1", &["id=1"], "triggers", "1,a;2,b | "),
    ] {
        keep(&stack, Case { writes, intrusion, keys, mentions, after_keep }, false).await;
    }

    let xid = block(&stack, "BEGIN; UPDATE t SET n = 0; UPDATE p SET code = id; COMMIT", "DROP TABLE t").await;
    assert_mentions(&conflict(&stack, &xid).await.to_string(), &["dropped or renamed", r#""rows":[]"#]);
    assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
    assert_eq!(table(&stack, "p").await, "1,a;2,b");
    let row = &entries(&stack, &xid).await[0]["rows"][1];
    assert_eq!((&row["exists"]["current"], &row["columns"][1]["discarded"]), (&Value::Null, &json!("200")));
}

#[tokio::test]
async fn a_force_shows_and_audits_a_column_that_was_added_since() {
    let stack = start(TABLE).await;
    let xid = block(&stack, "INSERT INTO t VALUES (3, 0)", "ALTER TABLE t ADD m INT; UPDATE t SET m = 5").await;
    assert_eq!(resolve(&stack, &xid, "force").await, "200 rolled_back");
    assert_eq!(table(&stack, "t").await, "1,100,5;2,200,5");
    assert_eq!(each(&entries(&stack, &xid).await[0]["rows"][0]["columns"], "discarded"), json!(["3", "0", "5"]));
}

#[tokio::test]
async fn a_damaged_record_can_only_be_dropped() {
    let stack = start(TABLE).await;
    for (damage, kept) in [("rollback_info = LEFT(rollback_info, 30)", "1,101;2,200"), ("context = 'x'", "1,102;2,200")]
    {
        let writes = "UPDATE t SET n = 0 WHERE id = 2; UPDATE t SET n = n + 1 WHERE id = 1";
        let xid =
            block(&stack, writes, &format!("UPDATE undo_log SET {damage} ORDER BY log_created DESC LIMIT 1")).await;
        assert_mentions(&conflict(&stack, &xid).await.to_string(), &["damaged", r#""rows":[]"#]);
        assert_eq!(resolve(&stack, &xid, "force").await, "409 cannot_force");
        assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
        assert_eq!(table(&stack, "t").await, kept);
        stack.settle().await;
    }
}

#[tokio::test]
async fn a_force_does_not_pass_over_a_row_whose_key_was_respelled() {
    let stack = start("CREATE TABLE k (id VARCHAR(9) COLLATE utf8mb4_general_ci PRIMARY KEY)").await;
    let xid = block(&stack, "INSERT INTO k VALUES ('abc')", "UPDATE k SET id = 'ABC'").await;
    assert_mentions(conflict(&stack, &xid).await["reason"].as_str().unwrap(), &["another spelling"]);
    assert_eq!(resolve(&stack, &xid, "force").await, "409 cannot_force");
    assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
    assert_eq!(table(&stack, "k").await, "ABC");
}

#[tokio::test]
async fn a_table_without_its_tablespace_blocks_and_can_be_kept() {
    let stack = start(TABLE).await;
    let xid = block(&stack, "UPDATE t SET n = 0", "ALTER TABLE t DISCARD TABLESPACE").await;
    assert_eq!(resolve(&stack, &xid, "keep").await, "200 rolled_back");
    stack.settle().await;
}
