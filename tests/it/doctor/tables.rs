//! What the doctor says of a table is what a proxy does with it.

use super::doctor;
use crate::support::{Schemas, Server, Sql, Stack, assert_mentions, rowback};

const TABLES: &str = "
    CREATE TABLE sound (id INT PRIMARY KEY, n INT);
    CREATE TABLE keyless (id INT, n INT);
    CREATE TABLE heap (id INT PRIMARY KEY, n INT) ENGINE = MyISAM;
    CREATE VIEW seen AS SELECT * FROM sound;
    CREATE TABLE on_update (id INT PRIMARY KEY, n INT);
    CREATE TRIGGER a BEFORE UPDATE ON on_update FOR EACH ROW SET @fired = 1;
    CREATE TABLE on_delete (id INT PRIMARY KEY, n INT);
    CREATE TRIGGER b BEFORE DELETE ON on_delete FOR EACH ROW SET @fired = 1;
    CREATE TABLE allowed (id INT PRIMARY KEY, n INT);
    CREATE TRIGGER c BEFORE UPDATE ON allowed FOR EACH ROW SET @fired = 1;
    CREATE TABLE parent (id INT PRIMARY KEY, n INT);
    CREATE TABLE child (id INT, FTS_DOC_ID BIGINT UNSIGNED NOT NULL DEFAULT 1 INVISIBLE,
        FOREIGN KEY (id) REFERENCES parent (id) ON DELETE CASCADE);
    CREATE FUNCTION writes() RETURNS INT DETERMINISTIC BEGIN DELETE FROM sound; RETURN 1; END;
    CREATE FUNCTION pure() RETURNS INT DETERMINISTIC RETURN 1";

#[tokio::test]
async fn it_lists_the_tables_that_a_proxy_refuses_and_no_others() {
    let mut stack = Stack::plan().proxies(0).start().await;
    stack.setup(TABLES).await;
    let url = stack.server.url(&stack.main);
    let allowed = format!("{}.allowed", stack.main);
    let flags = ["--allow-triggers", &allowed];
    stack.add_proxy(&url, &flags).await;
    stack.ready().await;
    let diagnosis = doctor(&url, &flags).await;
    assert_eq!(diagnosis.exit, 4, "{diagnosis:?}");

    let mut app = stack.connect(0).await;
    for (table, refused_writes, said) in [
        ("sound", 0, &[][..]),
        ("allowed", 0, &[]),
        ("keyless", 0, &["warning", "add a primary key"]),
        ("heap", 3, &["refused", "MyISAM", "InnoDB"]),
        ("seen", 3, &["warning", "is a view"]),
        ("on_update", 1, &["refused", "rules out updates", "--allow-triggers"]),
        ("on_delete", 2, &["refused", "rules out inserts, deletes"]),
        ("parent", 1, &["refused", "cascade", "child has an FTS_DOC_ID"]),
    ] {
        let problems = diagnosis.problems("table", &format!("{}.{table}", stack.main));
        assert_eq!(problems.is_empty(), said.is_empty(), "{table}: {problems}");
        assert_mentions(&problems, said);

        stack.setup(&format!("REPLACE INTO {table} VALUES (1, 1)")).await;
        let xid = app.begin_and_join().await;
        let mut refused = 0;
        for write in ["INSERT INTO ? VALUES (2, 2)", "UPDATE ? SET n = 5", "DELETE FROM ?"] {
            if let Err(error) = app.try_rows(&write.replace('?', table)).await {
                assert_mentions(&error.to_string(), &["1235"]);
                refused += 1;
            }
        }
        app.roll_back(&xid).await;
        assert_eq!(refused, refused_writes, "{table}");
    }
    let functions = diagnosis.problems("check", "functions");
    assert!(functions.contains("writes may write") && !functions.contains("pure"), "{functions}");
    stack.settle().await;
}

#[tokio::test]
async fn tables_are_judged_before_init_and_their_names_cannot_drive_a_terminal() {
    let schemas = Schemas::create(Server::shared()).await;
    schemas.setup("CREATE TABLE sound (id INT PRIMARY KEY); CREATE TABLE `a\x1b[2J'``b` (n INT) ENGINE = MyISAM").await;
    let run = rowback(&["doctor", "--backend", &schemas.server.url(&schemas.main)]).await;
    assert_eq!(run.status.code(), Some(4), "{run:?}");
    assert_mentions(&run.stdout, &["a\\u{1b}[2J'`b uses the MyISAM engine", "1 of the 2 tables"]);
}
