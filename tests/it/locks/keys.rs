//! Which writes meet each other's locks.

use super::*;

#[tokio::test]
async fn keys_are_equal_as_their_collation_and_index_have_it() {
    let stack = impatient("DO 0").await;
    // A key, and values that are and are not the same as 'abe'.
    let cases: [(_, &[&str], &[&str]); 6] = [
        ("VARCHAR(9) COLLATE utf8mb4_general_ci, PRIMARY KEY (k)", &["ABE", "abé", "abe  "], &["abf", " abe"]),
        ("CHAR(9) COLLATE utf8mb4_unicode_ci, PRIMARY KEY (k)", &["ÀBE", "abe "], &["ab"]),
        ("VARCHAR(9) COLLATE latin1_swedish_ci, PRIMARY KEY (k)", &["abÉ "], &["äbe"]),
        ("VARCHAR(9) COLLATE utf8mb4_bin, PRIMARY KEY (k)", &["abe "], &["ABE", "abé"]),
        ("VARBINARY(9), PRIMARY KEY (k)", &["abe"], &["abe ", "ABE"]),
        ("VARCHAR(9) COLLATE utf8mb4_general_ci, PRIMARY KEY (k(3))", &["ABEL", "abex"], &["abfe"]),
    ];
    for (number, (key, same, different)) in cases.into_iter().enumerate() {
        stack.setup(&format!("CREATE TABLE t{number} (k {key}); INSERT INTO t{number} VALUES ('abe')")).await;
        let inserts = |values: &[&str]| -> Vec<_> {
            values.iter().map(|value| format!("INSERT INTO t{number} VALUES ('{value}')")).collect()
        };
        let same = inserts(same);
        let different = inserts(different);
        let [same, different] = [&same, &different].map(|all| all.iter().map(String::as_str).collect::<Vec<_>>());
        assert_conflicts(&stack, &format!("DELETE FROM t{number}"), &same, &different).await;
    }
}

#[tokio::test]
async fn unique_values_that_a_write_frees_or_takes_are_locked() {
    let stack = impatient(
        "CREATE TABLE t (id INT AUTO_INCREMENT PRIMARY KEY, u VARCHAR(9) UNIQUE, n INT);
         INSERT INTO t VALUES (1, 'a', 0), (2, 'b', 0), (3, NULL, 0)",
    )
    .await;
    let takers = [
        "INSERT INTO t VALUES (9, 'A', 0)",
        "INSERT INTO t (u) VALUES ('a')",
        "INSERT IGNORE INTO t (u) VALUES ('a')",
        "INSERT INTO t (u) SELECT 'a'",
        "INSERT INTO t (u) VALUES ('a') ON DUPLICATE KEY UPDATE n = 1",
        "REPLACE INTO t (u) VALUES ('a')",
        "UPDATE t SET u = 'a' WHERE id = 2",
        "UPDATE t SET u = CHAR(ASCII(u) - 1) WHERE u = 'b'",
    ];
    let others = ["INSERT INTO t (u) VALUES ('c'), (NULL)", "UPDATE t SET u = NULL WHERE id = 2"];
    for frees in ["DELETE FROM t WHERE id = 1", "UPDATE t SET u = NULL WHERE id = 1", "REPLACE t VALUES (1, 'z', 0)"] {
        assert_conflicts(&stack, frees, &takers, &others).await;
    }
    // Whether these are duplicates is not decided yet.
    let rivals =
        ["INSERT INTO t VALUES (9, 'x', 0)", "INSERT INTO t (u) VALUES ('x')", "UPDATE t SET u = 'x' WHERE id = 2"];
    assert_conflicts(&stack, "UPDATE t SET u = 'x' WHERE id = 3", &rivals, &others).await;
}

const FAMILY: &str =
    "CREATE TABLE parent (id INT PRIMARY KEY, n INT); INSERT INTO parent VALUES (1, 0), (2, 0), (3, 0);
    CREATE TABLE child (id INT PRIMARY KEY, p INT, n INT,
        FOREIGN KEY (p) REFERENCES parent (id) ON DELETE CASCADE ON UPDATE CASCADE);
    INSERT INTO child VALUES (1, 1, 0), (2, 2, 0)";

#[tokio::test]
async fn a_parent_stays_while_a_reference_to_it_is_undecided() {
    let stack = impatient(FAMILY).await;
    let removals =
        ["DELETE FROM parent WHERE id = 1", "UPDATE parent SET id = 9 WHERE id = 1", "REPLACE parent VALUES (1, 1)"];
    let others = [
        "UPDATE parent SET n = 1 WHERE id = 1",
        "INSERT INTO parent VALUES (1, 1) ON DUPLICATE KEY UPDATE n = 1",
        "INSERT INTO child VALUES (8, 1, 0)",
    ];
    for refers in [
        "INSERT INTO child VALUES (7, 1, 0)",
        "DELETE FROM child WHERE id = 1",
        "UPDATE child SET p = 3 WHERE id = 1",
        "UPDATE child SET p = 1 WHERE id = 2",
    ] {
        assert_conflicts(&stack, refers, &removals, &others).await;
    }
}

#[tokio::test]
async fn children_wait_for_their_parent_to_exist_and_for_nothing_else() {
    let stack = impatient(FAMILY).await;
    let adopt = [
        "INSERT INTO child VALUES (7, 4, 0)",
        "UPDATE child SET p = 4 WHERE id = 2",
        "UPDATE child SET p = p + 2 WHERE id = 2",
    ];
    assert_conflicts(&stack, "INSERT INTO parent VALUES (4, 0)", &adopt, &["INSERT INTO child VALUES (7, 3, 0)"]).await;
    let children = ["INSERT INTO child VALUES (7, 1, 0)", "DELETE FROM child WHERE id = 1", "UPDATE child SET p = 1"];
    assert_conflicts(&stack, "UPDATE parent SET n = 1", &[], &children).await;
    let cascaded = ["INSERT INTO child VALUES (1, 2, 0)", "INSERT INTO child VALUES (7, 1, 0)"];
    assert_conflicts(&stack, "DELETE FROM parent WHERE id = 1", &cascaded, &["DELETE FROM parent WHERE id = 2"]).await;
    assert_conflicts(&stack, "UPDATE child SET n = 1 WHERE id = 1", &["DELETE FROM parent WHERE id = 1"], &[]).await;
}

#[tokio::test]
async fn values_that_an_index_takes_for_equal_are_one_lock_however_they_are_kept() {
    let parents = "CREATE TABLE day (at DATETIME(6) PRIMARY KEY);
                   CREATE TABLE shift (id INT PRIMARY KEY, at DATETIME(5), FOREIGN KEY (at) REFERENCES day (at))";
    let stack = impatient(parents).await;
    let child = "INSERT INTO shift VALUES (1, '2024-01-01 10:00:00.5')";
    assert_conflicts(&stack, "INSERT INTO day VALUES ('2024-01-01 10:00:00.5')", &[child], &[]).await;

    let (column, equal) = match stack.server.is_mariadb() {
        true => ("utf8mb4_uca1400_ai_cs UNIQUE", "á"),
        false => ("utf8mb4_unicode_ci, UNIQUE ((LOWER(v)))", "a "),
    };
    let table = format!("CREATE TABLE t (id INT PRIMARY KEY, v VARCHAR(9) COLLATE {column})");
    stack.setup(&format!("{table}; INSERT INTO t VALUES (1, 'a')")).await;
    let waits = format!("INSERT INTO t VALUES (2, '{equal}')");
    let passes = "INSERT INTO t VALUES (2, 'b')";
    assert_conflicts(&stack, "DELETE FROM t WHERE id = 1", &[&waits], &[passes]).await;
}
