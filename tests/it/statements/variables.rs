//! The server's variables that can change what capture sees or does, as `docs/reference/variables.md` lists them.

use mysql_async::Conn;
use mysql_async::prelude::Queryable;

use crate::support::*;

const TABLES: &str = "
    DROP TABLE IF EXISTS child, parent, copy;
    CREATE TABLE parent (id INT AUTO_INCREMENT PRIMARY KEY, u VARCHAR(9) UNIQUE, n INT, c CHAR(4), at TIMESTAMP NULL);
    CREATE TABLE child (id CHAR(1) PRIMARY KEY, p INT, FOREIGN KEY (p) REFERENCES parent (id) ON DELETE CASCADE);
    CREATE TABLE copy (id INT PRIMARY KEY, n INT);
    INSERT INTO parent VALUES (1, 'a', 1, 'x', NULL), (2, 'b', 2, '', NULL), (3, 'c', 3, 'x', NULL), (4, 'd', 4, 'x', NULL);
    INSERT INTO child VALUES ('a', 1), ('b', 2), ('c', 2)";

/// One write of each kind, under the session's `autocommit` and in local transactions that end in each way.
const SCRIPT: &[&str] = &[
    "UPDATE parent SET n = n - 1, at = '2021-01-01' WHERE id = 1",
    "ROLLBACK AND NO CHAIN NO RELEASE",
    "INSERT INTO parent (u, n) VALUES ('x', 1), ('y', 2)",
    "BEGIN",
    "INSERT INTO copy VALUES (1, 1), (2, 2)",
    "UPDATE parent SET c = 'longer' WHERE id > 2",
    "SELECT n FROM parent WHERE id > 3 FOR UPDATE",
    "DELETE FROM parent WHERE id = 2",
    "INSERT INTO parent (u, n) VALUES ('c', 9), ('z', 9) ON DUPLICATE KEY UPDATE n = n + 1",
    "COMMIT AND NO CHAIN NO RELEASE",
    "REPLACE INTO child VALUES ('a', 3), ('d', 4)",
    "UPDATE parent JOIN child ON child.p = parent.id SET n = 77 WHERE child.id = 'd'",
    "INSERT INTO copy SELECT id + 10, n FROM parent WHERE id < 5",
    "UPDATE copy SET id = 50 WHERE id = 1",
    "SELECT COUNT(*) FROM copy",
    "INSERT IGNORE INTO copy VALUES (2, 0), (3, 3)",
    "SET autocommit = 1",
    "UPDATE copy SET n = 5 WHERE id = 3",
];

const ON_BOTH: &[&str] = &[
    "autocommit = 0",
    "auto_increment_increment = 7",
    "character_set_connection = latin1",
    "character_set_results = binary",
    "completion_type = 1",
    "completion_type = 2",
    "foreign_key_checks = 0",
    "group_concat_max_len = 4",
    "lc_messages = 'de_DE'",
    "max_error_count = 0",
    "max_join_size = 1",
    "sql_auto_is_null = 1",
    "sql_mode = ''",
    "sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES,PAD_CHAR_TO_FULL_LENGTH,NO_AUTO_VALUE_ON_ZERO'",
    "sql_notes = 0",
    "sql_quote_show_create = 0",
    "sql_safe_updates = 1",
    "sql_select_limit = 0",
    "time_zone = '+05:30'",
    "unique_checks = 0",
];
const ON_MARIADB: &[&str] =
    &["sql_mode = 'ORACLE,EMPTY_STRING_IS_NULL'", "tx_isolation = 'READ-COMMITTED'", "tx_read_only = 1"];
const ON_MYSQL: &[&str] = &["transaction_isolation = 'READ-COMMITTED'", "transaction_read_only = 1"];

fn settings(server: &Server) -> impl Iterator<Item = &'static str> {
    ON_BOTH.iter().chain(if server.is_mariadb() { ON_MARIADB } else { ON_MYSQL }).copied()
}

/// Connects without the queries that the driver sends by itself, which some of the settings would break.
async fn connect_quietly(opts: mysql_async::OptsBuilder) -> Conn {
    connect(opts.max_allowed_packet(Some(1 << 20)).wait_timeout(Some(600))).await
}

/// Runs [`SCRIPT`], and returns the rows and counts, or the error code, of each statement.
async fn replies(app: &mut Conn) -> Vec<String> {
    app.run("SET SESSION TRANSACTION READ WRITE").await;
    let mut replies = Vec::new();
    for sql in SCRIPT {
        replies.push(match app.try_rows(sql).await {
            Ok(rows) => format!("{sql}: {rows:?}, {} rows, id {:?}", app.affected_rows(), app.last_insert_id()),
            error => format!("{sql}: error {}", error_code(error)),
        });
    }
    replies
}

/// Asserts that the script does under an xid what it does on the bare database, and that it is undone exactly.
/// Each session starts with `opening`. `admin` has the server's usual settings.
async fn assert_exact(stack: &Stack, admin: &mut Conn, opening: &str, what: &str) {
    admin.run(TABLES).await;
    let mut direct = connect_quietly(stack.direct_opts()).await;
    direct.run(opening).await;
    let expected = (replies(&mut direct).await, dump_schema(admin, &stack.main).await);
    direct.disconnect().await.unwrap();

    admin.run(TABLES).await;
    let before = dump_schema(admin, &stack.main).await;
    assert_ne!(expected.1, before, "{what}");
    let mut app = connect_quietly(stack.opts(0)).await;
    let xid = app.begin_and_join().await;
    app.run(opening).await;
    assert_eq!((replies(&mut app).await, dump_schema(admin, &stack.main).await), expected, "{what}");
    app.roll_back(&xid).await;
    app.disconnect().await.unwrap();
    assert_eq!(dump_schema(admin, &stack.main).await, before, "{what}");
}

#[tokio::test]
async fn each_variable_as_a_session_setting_leaves_writes_as_they_are_and_undoable() {
    let stack = Stack::start().await;
    let mut admin = stack.admin().await;
    // MySQL lets no ordinary account set `max_error_count`.
    if !stack.server.is_mariadb() {
        admin.run(&format!("GRANT SESSION_VARIABLES_ADMIN ON *.* TO {}", stack.user)).await;
    }
    let session_only = ["insert_id = 100", "timestamp = 1000", "unique_checks = 0, foreign_key_checks = 0"];
    for setting in settings(&stack.server).chain(session_only) {
        assert_exact(&stack, &mut admin, &format!("SET {setting}"), setting).await;
    }
}

/// A stack on a server of its own. Its proxy has an ordinary account, for which `init_connect` runs too.
async fn on_private_server() -> (Stack, Conn) {
    let mut stack = Stack::plan().server(Server::private(&[])).proxies(0).start().await;
    let mut admin = stack.admin().await;
    admin.run(&format!("GRANT PROCESS ON *.* TO {}", stack.user)).await;
    let backend = format!("mysql://{}:{}@127.0.0.1:{}/{}", stack.user, stack.password, stack.server.port(), stack.main);
    stack.add_proxy(&backend, &[]).await;
    (stack, admin)
}

/// Changes a server default, and starts the proxy anew so that its own connections meet it too.
async fn set_default(stack: &Stack, admin: &mut Conn, setting: &str) {
    admin.run(&format!("SET GLOBAL {setting}")).await;
    stack.proxies[0].restart().await;
    let linked = async || connect_quietly(stack.opts(0)).await.try_rows("SELECT global_status('x')").await.is_ok();
    eventually("the proxy links", linked).await;
}

#[tokio::test]
async fn each_variable_as_a_server_default_leaves_writes_as_they_are_and_undoable() {
    let (stack, mut admin) = on_private_server().await;
    for setting in settings(&stack.server) {
        let name = setting.split(' ').next().unwrap();
        admin.run(&format!("SET @usual = @@global.{name}")).await;
        set_default(&stack, &mut admin, setting).await;
        assert_exact(&stack, &mut admin, "DO 0", setting).await;
        admin.run(&format!("SET GLOBAL {name} = @usual")).await;
    }
}

#[tokio::test]
async fn what_init_connect_does_to_a_session_is_seen() {
    let (stack, mut admin) = on_private_server().await;
    for init in [
        "SET autocommit = 0",
        "START TRANSACTION WITH CONSISTENT SNAPSHOT",
        "SET NAMES latin1, sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES', timestamp = 1000, sql_select_limit = 0",
    ] {
        set_default(&stack, &mut admin, &format!("init_connect = \"{init}\"")).await;
        assert_exact(&stack, &mut admin, "DO 0", init).await;
    }
}

#[tokio::test]
async fn with_autocommit_off_by_default_only_the_client_ends_a_local_transaction_in_every_mode() {
    let mut stack = Stack::plan().server(Server::private(&[])).proxies(0).start().await;
    let mut admin = stack.admin().await;
    admin.run("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100)").await;
    for mode in ["at", "auto", "xa"] {
        stack.add_proxy(&stack.server.url(&stack.main), &["--mode", mode]).await;
    }
    stack.ready().await;
    let take = "UPDATE t SET n = n - 30 WHERE id = 1";
    for default in ["autocommit = 0", "autocommit = 1, GLOBAL init_connect = 'SET autocommit = 0'"] {
        admin.run(&format!("SET GLOBAL {default}")).await;
        for proxy in 0..stack.proxies.len() {
            for (script, committed) in [
                (format!("{take}; ROLLBACK"), "100"),
                (format!("SELECT n FROM t; {take}; SET autocommit = 1"), "70"),
                (format!("SELECT n FROM t; {take}; SET @a = 1; SET autocommit = 1; {take}; ROLLBACK"), "40"),
                (format!("SELECT branch_barrier('g', 'b', 'try'); SAVEPOINT s; {take}; ROLLBACK TO s; COMMIT"), "100"),
            ] {
                // An XA branch keeps its row until the decision, so a second one cannot write it.
                if proxy == 2 && committed == "40" {
                    continue;
                }
                for commit in [false, true] {
                    let mut app = connect_quietly(stack.opts(proxy)).await;
                    let xid = app.begin_and_join().await;
                    app.run(&script).await;
                    if commit {
                        app.commit(&xid).await
                    } else {
                        app.roll_back(&xid).await
                    }
                    let expected = if commit { committed } else { "100" };
                    eventually(&format!("n is {expected} after {script}, proxy {proxy}, {default}"), async || {
                        admin.value("SELECT n FROM t").await == expected
                    })
                    .await;
                    admin.run("UPDATE t SET n = 100; DELETE FROM rowback_barrier").await;
                }
            }
        }
    }
}

#[tokio::test]
async fn a_time_limit_for_reads_spares_the_reads_of_a_write_and_binds_a_locking_read() {
    let stack = Stack::start().await;
    stack.setup(TABLES).await;
    // MariaDB's limit binds writes too, so there this is a wait with no limit.
    let limit = if stack.server.is_mariadb() { "DO 0" } else { "SET max_execution_time = 200" };
    let mut holder = stack.admin().await;
    for write in [
        "UPDATE parent SET n = 0 WHERE id = 1",
        "UPDATE parent SET n = 0 WHERE n > 0",
        "DELETE FROM parent WHERE id = 2",
        "REPLACE INTO parent (id) VALUES (3)",
        "INSERT INTO copy SELECT id, n FROM parent",
    ] {
        let before = stack.dump().await;
        let mut app = stack.connect(0).await;
        let xid = app.begin_and_join().await;
        holder.run("BEGIN; SELECT * FROM parent FOR UPDATE").await;
        app.run(limit).await;
        if !stack.server.is_mariadb() {
            assert_eq!(app.error("SELECT * FROM parent WHERE n > 0 FOR UPDATE").await.code, 3024);
        }
        let written = waiting(async move { app.run(&format!("BEGIN; {write}; COMMIT")).await }).await;
        holder.run("COMMIT").await;
        written.finish().await;
        assert_ne!(stack.dump().await, before);
        stack.connect(0).await.roll_back(&xid).await;
        assert_eq!(stack.dump().await, before, "{write}");
    }
}

#[tokio::test]
async fn a_hidden_key_comes_back_with_its_row() {
    let (stack, mut admin) = on_private_server().await;
    let hidden_key = if stack.server.is_mariadb() {
        "CREATE TABLE t (my_row_id INT AUTO_INCREMENT PRIMARY KEY INVISIBLE, u INT NOT NULL UNIQUE)"
    } else {
        set_default(&stack, &mut admin, "show_gipk_in_create_table_and_information_schema = OFF").await;
        "SET sql_generate_invisible_primary_key = ON; CREATE TABLE t (u INT NOT NULL UNIQUE)"
    };
    admin.run(&format!("{hidden_key}; INSERT INTO t VALUES (10), (20), (30)")).await;
    stack.ready().await;
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("DELETE FROM t WHERE u = 10; REPLACE INTO t VALUES (20); INSERT INTO t VALUES (40)").await;
    app.roll_back(&xid).await;
    assert_eq!(admin.column("SELECT CONCAT(my_row_id, ':', u) FROM t ORDER BY u").await, ["1:10", "2:20", "3:30"]);
}

#[tokio::test]
async fn what_a_setting_keeps_from_being_undone_is_refused() {
    let server = Server::private(&["--log-bin=binlog", "--server-id=1"]);
    let stack = Stack::plan().server(server).start().await;
    stack.setup(&format!("{TABLES}; GRANT SUPER ON *.* TO {}", stack.user)).await;
    let before = stack.dump().await;
    for (opening, write, cause) in [
        ("SET sql_log_bin = 0", "UPDATE parent SET n = 0", "sql_log_bin"),
        ("SET sql_auto_is_null = 1", "DELETE FROM parent WHERE id IS NULL", "sql_auto_is_null"),
        (
            "SET sql_auto_is_null = 1",
            "DELETE FROM child WHERE p IN (SELECT id FROM parent WHERE ISNULL(id))",
            "IS NULL",
        ),
    ] {
        let mut app = stack.connect(0).await;
        app.run(opening).await;
        app.begin_and_join().await;
        let error = app.error(write).await;
        assert_eq!(error.code, 1235, "{opening}");
        assert_mentions(&error.message, &[cause]);
    }
    let mut app = stack.connect(0).await;
    let xid = app.begin_and_join().await;
    app.run("SET sql_auto_is_null = 1; UPDATE parent SET n = 0 WHERE at IS NULL").await;
    assert_eq!(app.affected_rows(), 4);
    app.run("UPDATE parent SET n = 1 WHERE ISNULL(at) AND at IS NULL AND id IN (SELECT p FROM child)").await;
    assert_eq!(app.affected_rows(), 2);
    app.roll_back(&xid).await;
    assert_eq!(stack.dump().await, before);
}

#[tokio::test]
async fn a_prepared_statement_is_refused_once_its_text_would_parse_otherwise() {
    let stack = Stack::start().await;
    stack.setup(TABLES).await;
    let before = stack.dump().await;
    for (then, sql, now) in [
        ("SET sql_mode = 'PIPES_AS_CONCAT'", "UPDATE parent SET n = ? WHERE id = (0 || 2)", "SET sql_mode = ''"),
        (
            "SET NAMES utf8mb4 COLLATE utf8mb4_bin",
            "SELECT n FROM parent WHERE id = IF('a' = 'A', ?, 2) FOR UPDATE",
            "SET NAMES utf8mb4 COLLATE utf8mb4_general_ci",
        ),
    ] {
        let mut app = stack.connect(0).await;
        app.run(then).await;
        let (sensitive, other) = (app.prep(sql).await.unwrap(), app.prep("UPDATE parent SET n = ?").await.unwrap());
        app.run(now).await;
        let xid = app.begin_and_join().await;
        assert_eq!(error_code(app.exec_drop(&sensitive, (1,)).await), 1235, "{sql}");
        app.exec_drop(&other, (9,)).await.unwrap();
        app.roll_back(&xid).await;
        assert_eq!(stack.dump().await, before);
    }
}

#[tokio::test]
async fn preparing_a_call_keeps_the_count_of_found_rows() {
    let stack = Stack::start().await;
    stack.setup(&format!("{TABLES}; CREATE PROCEDURE keep(x INT) INSERT INTO copy VALUES (x, FOUND_ROWS())")).await;
    let mut app = stack.connect(0).await;
    app.run("SELECT SQL_CALC_FOUND_ROWS * FROM parent LIMIT 1").await;
    app.exec_drop("CALL keep(?)", (1,)).await.unwrap();
    assert_eq!(stack.value("SELECT n FROM copy").await, "4");
}

#[tokio::test]
async fn a_read_that_was_prepared_after_a_count_of_found_rows_runs_under_an_xid() {
    let stack = Stack::start().await;
    stack.setup(TABLES).await;
    let mut app = stack.connect(0).await;
    app.run("SELECT SQL_CALC_FOUND_ROWS * FROM parent LIMIT 1").await;
    let read = app.prep("SELECT n FROM parent WHERE id = ?").await.unwrap();
    app.run("SET @x = 1").await;
    app.begin_and_join().await;
    assert_eq!(app.exec::<i32, _, _>(&read, (2,)).await.unwrap(), [2]);
}

#[tokio::test]
async fn a_transaction_s_own_isolation_level_counts_and_not_the_session_s() {
    let stack = Stack::start().await;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY); CREATE TABLE pick (id INT PRIMARY KEY)").await;
    stack.setup("INSERT INTO t VALUES (1)").await;
    let session = "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED";
    for opening in [
        format!("{session}; COMMIT; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; BEGIN"),
        format!("BEGIN; {session}"),
    ] {
        let mut app = stack.connect(0).await;
        let xid = app.begin_and_join().await;
        app.run(&format!("{opening}; SELECT * FROM pick")).await;
        // The write's subquery sees this row, although the snapshot lacks it.
        stack.setup("INSERT INTO pick VALUES (1)").await;
        app.run("UPDATE t SET id = 2 WHERE id IN (SELECT id FROM pick); COMMIT").await;
        assert_eq!(stack.value("SELECT id FROM t").await, "2", "{opening}");
        app.roll_back(&xid).await;
        stack.setup("DELETE FROM pick").await;
    }
}

#[tokio::test]
async fn a_prepared_read_keeps_the_schema_that_it_was_prepared_in() {
    let stack = Stack::start().await;
    let main = &stack.main;
    let other = &stack.other;
    stack.setup("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100)").await;
    stack
        .setup(&format!("CREATE TABLE {other}.t LIKE t; CREATE FUNCTION {other}.f() RETURNS INT NO SQL RETURN 0"))
        .await;
    stack.setup("CREATE FUNCTION f() RETURNS INT DETERMINISTIC BEGIN DELETE FROM t; RETURN 0; END").await;
    let mut reader = stack.connect(0).await;
    let read = reader.prep("SELECT n FROM t WHERE id = ? FOR UPDATE").await.unwrap();
    let call = reader.prep("SELECT f()").await.unwrap();
    reader.run(&format!("USE {other}")).await;
    reader.begin_and_join().await;
    assert_eq!(error_code(reader.exec_drop(&call, ()).await), 1235);
    assert_eq!(reader.value("SELECT DATABASE()").await, *other);

    let mut holder = stack.connect(0).await;
    let xid = holder.begin_and_join().await;
    holder.run(&format!("UPDATE {main}.t SET n = 0 WHERE id = 1")).await;
    let rows = waiting(async move { reader.exec::<i32, _, _>(&read, (1,)).await.unwrap() }).await;
    holder.roll_back(&xid).await;
    assert_eq!(rows.finish().await, [100]);
}
