//! The plan of each kind of statement. After a deliberate change, run with `INSTA_UPDATE=always` and read the diff.

use insta::assert_snapshot;

use super::render::render;
use crate::plan::fixtures::Session;

/// Renders the plan of each line.
fn plans(session: &Session, statements: &str) -> String {
    statements.lines().map(str::trim).map(|sql| format!("{sql}\n{}\n", session.with(sql, render))).collect()
}

#[test]
fn by_key() {
    let statements = "UPDATE account SET cents = cents - 30 WHERE id = 1
        UPDATE account SET cents = ? WHERE id = ? AND cents > 0
        UPDATE account SET mail = 'c@x' WHERE id IN (1, 2)
        UPDATE card SET account = 2 WHERE id = 7
        UPDATE stock SET count = @left := count - 1 WHERE id = 1
        UPDATE stock SET id = id, count = 0 WHERE id = 1
        DELETE FROM line WHERE cart = 1 AND (item = 2 OR item = 3)";
    assert_snapshot!("by_key", plans(&Session::default(), statements), statements);
}

#[test]
fn by_scan() {
    let statements = "UPDATE account SET cents = 0 WHERE cents > 150
        UPDATE account SET cents = 0 WHERE mail = 'a@x'
        UPDATE account SET cents = 0 WHERE id = 1 OR cents > 150
        UPDATE account SET cents = 0 WHERE RAND() < 0.5
        UPDATE stock SET count = 5, id = count + 1 WHERE id = 1
        UPDATE account a JOIN card c ON c.account = a.id SET a.cents = c.id WHERE a.id = 1
        UPDATE account a JOIN card c ON c.account = a.id SET a.cents = 0 WHERE (@n := c.id) > 0
        UPDATE stock SET count = 0 WHERE id = NEXTVAL(numbers)
        UPDATE stock SET count = 0 ORDER BY RAND(7) LIMIT 1
        UPDATE log SET message = ''
        DELETE FROM line WHERE cart = 1
        DELETE FROM account WHERE id = 1
        DELETE IGNORE FROM stock ORDER BY id LIMIT 2
        DELETE c, s FROM card c JOIN stock s ON s.id = c.id";
    assert_snapshot!("by_scan", plans(&Session::default(), statements), statements);
}

#[test]
fn inserts() {
    let statements = "INSERT INTO card VALUES (8, 2)
        INSERT INTO account (mail, cents) VALUES ('c@x', 1), ('d@x', 2)
        INSERT INTO account VALUES (?, ?, ?)
        INSERT IGNORE INTO line SET cart = 1, item = 2
        INSERT INTO card SELECT id + 10, id FROM account
        INSERT INTO card SELECT id + 10, id FROM account ORDER BY RAND() LIMIT 1
        INSERT INTO visit (hits) SELECT cents FROM account
        INSERT INTO account (mail) SELECT UUID() FROM card";
    assert_snapshot!("inserts", plans(&Session::default(), statements), statements);
}

#[test]
fn upserts() {
    let statements = "INSERT INTO account (mail, cents) VALUES ('b@x', 5) ON DUPLICATE KEY UPDATE cents = cents + 5
        INSERT INTO stock VALUES (1, 5) ON DUPLICATE KEY UPDATE id = id + 100
        INSERT INTO stock VALUES (1, 5) ON DUPLICATE KEY UPDATE id = VALUES(id)
        REPLACE INTO account VALUES (1, 'a@x', 0)";
    assert_snapshot!("upserts", plans(&Session::default(), statements), statements);
}

#[test]
fn cautious() {
    let statements = "UPDATE account SET cents = cents - 30 WHERE id = 1
        INSERT INTO stock VALUES (1, 5) ON DUPLICATE KEY UPDATE count = 6";
    assert_snapshot!("cautious", plans(&Session { cautious: true, ..Session::default() }, statements), statements);
}

#[test]
fn undo_off() {
    let statements = "UPDATE ids SET next_val = 101 WHERE next_val = 51
        INSERT INTO ids VALUES (1)
        UPDATE ids, stock SET next_val = count
        UPDATE ids, stock SET next_val = 1, count = 1";
    assert_snapshot!("undo_off", plans(&Session::default(), statements), statements);
}

#[test]
fn locking_reads() {
    let statements = "SELECT cents FROM account WHERE id = 1 FOR UPDATE
        SELECT * FROM account a JOIN card c ON c.account = a.id WHERE c.id = 7 LOCK IN SHARE MODE
        SELECT id FROM stock ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED
        SELECT next_val FROM ids FOR UPDATE
        SELECT * FROM log FOR UPDATE
        SELECT * FROM rich FOR UPDATE";
    assert_snapshot!("locking_reads", plans(&Session::default(), statements), statements);
}

#[test]
fn refusals() {
    let statements = "UPDATE nowhere SET a = 1
        UPDATE stock SET colour = 1
        DELETE FROM rich
        DELETE other FROM stock
        INSERT INTO stock VALUES (1)";
    assert_snapshot!("refusals", plans(&Session::default(), statements), statements);
}
