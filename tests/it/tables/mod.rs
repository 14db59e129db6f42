//! Table settings: `undo`, `allow_triggers` and `require_xid`.

mod guards;
mod operators;
mod undo_off;
mod xa;

use mysql_async::Conn;

use crate::support::*;

/// `seq` and `seqs` are Hibernate's two kinds of id table. `t` is undone.
const TABLES: &str = "
    CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 100);
    CREATE TABLE seq (next_val BIGINT); INSERT INTO seq VALUES (1);
    CREATE TABLE seqs (sequence_name VARCHAR(255) PRIMARY KEY, NEXT_VAL BIGINT); INSERT INTO seqs VALUES ('a', 1)";
const TAKE: &str = "UPDATE t SET n = n - 10 WHERE id = 1";
const NEXT_BLOCK: &str = "UPDATE seq SET next_val = next_val + 50";
const VALUES: &str = "SELECT CONCAT_WS(' ', n, seq.next_val, seqs.next_val) FROM t, seq, seqs";

async fn deploy(proxy_flags: &[&str]) -> Stack {
    let stack = Stack::plan().proxy_flags(proxy_flags).start().await;
    stack.setup(TABLES).await;
    stack
}

/// Runs `rowback tables set` for a table of the main schema, and waits until no proxy lags.
async fn set(stack: &Stack, table: &str, flag: &str, value: &str) {
    let name = format!("{}.{table}", stack.main);
    let run = rowback(&["tables", "set", &name, flag, value, "--coordinator", &stack.api.url]).await;
    assert!(matches!(run.status.code(), Some(0 | 6)), "{run:?}");
    let applied = async || stack.api.get("/v1/tables").await.json["lagging"] == serde_json::json!([]);
    eventually("every proxy has the setting", applied).await;
}

/// Asserts that `sql` gets error 1235 with these words.
async fn refuses(app: &mut Conn, sql: &str, words: &[&str]) {
    let error = app.error(sql).await;
    assert_eq!(error.code, 1235, "{sql}: {error}");
    assert_mentions(&error.message, words);
}
