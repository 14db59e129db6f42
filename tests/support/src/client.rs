//! Short ways to say things on a MySQL connection. Each panics, naming the SQL, on an outcome that it does not expect.

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Error, Row, ServerError, Value};

use super::finishes;

#[expect(async_fn_in_trait, reason = "callers know the type, and so that its futures are Send")]
pub trait Sql {
    /// Runs text, of one statement or several, and returns the rows of all its results. NULL reads `NULL`.
    async fn try_rows(&mut self, sql: &str) -> mysql_async::Result<Vec<Vec<String>>>;

    async fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        self.try_rows(sql).await.unwrap_or_else(|error| panic!("{error}\n  in: {sql:.500}"))
    }

    async fn run(&mut self, sql: &str) {
        self.rows(sql).await;
    }

    /// The first cell of every row.
    async fn column(&mut self, sql: &str) -> Vec<String> {
        self.rows(sql).await.into_iter().map(|mut row| row.swap_remove(0)).collect()
    }

    /// The first cell of the only row.
    async fn value(&mut self, sql: &str) -> String {
        let mut cells = self.column(sql).await;
        assert_eq!(cells.len(), 1, "one row from: {sql}");
        cells.remove(0)
    }

    /// The error that `sql` must end in.
    async fn error(&mut self, sql: &str) -> ServerError {
        match self.try_rows(sql).await {
            Err(Error::Server(error)) => error,
            other => panic!("expected an error packet, got {other:?}\n  in: {sql:.500}"),
        }
    }

    /// Begins a global transaction, with a timeout that a slow test does not reach, and returns its xid.
    async fn begin(&mut self) -> String {
        self.value("SELECT global_begin(600000)").await
    }

    async fn join(&mut self, xid: &str) {
        self.run(&format!("SELECT global_join('{xid}')")).await;
    }

    async fn begin_and_join(&mut self) -> String {
        let xid = self.begin().await;
        self.join(&xid).await;
        xid
    }

    async fn commit(&mut self, xid: &str) {
        assert_eq!(self.value(&format!("SELECT global_commit('{xid}')")).await, "committed");
    }

    async fn roll_back(&mut self, xid: &str) {
        assert_eq!(self.value(&format!("SELECT global_rollback('{xid}')")).await, "rolled_back");
    }

    async fn status(&mut self, xid: &str) -> String {
        self.value(&format!("SELECT global_status('{xid}')")).await
    }
}

impl Sql for Conn {
    async fn try_rows(&mut self, sql: &str) -> mysql_async::Result<Vec<Vec<String>>> {
        finishes(&format!("{sql:.500}"), async {
            let mut results = self.query_iter(sql).await?;
            let mut rows = Vec::new();
            // One more turn than `is_empty` asks for, since a later statement's error surfaces only when collected.
            loop {
                let last = results.is_empty();
                rows.extend(results.collect::<Row>().await?);
                if last {
                    return Ok(rows.into_iter().map(|row| row.unwrap().into_iter().map(text).collect()).collect());
                }
            }
        })
        .await
    }
}

fn text(value: Value) -> String {
    match value {
        Value::Bytes(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        other => other.as_sql(false),
    }
}

/// The code of the error packet that `result` must hold.
#[track_caller]
pub fn error_code<T>(result: mysql_async::Result<T>) -> u16 {
    match result {
        Err(Error::Server(error)) => error.code,
        Err(other) => panic!("expected an error packet, got: {other}"),
        Ok(_) => panic!("expected an error packet, but it succeeded"),
    }
}

/// Asserts that `text` holds each of `parts`, in any letter case.
#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.to_lowercase().contains(&part.to_lowercase()), "{part:?} is missing from:\n{text}");
    }
}
