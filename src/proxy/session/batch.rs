//! The proxy's own statements on a client's connection.
//!
//! Pipelined commands go on after an error. That will not do: a deadlock ends the transaction, and the client's write
//! would then commit by itself. So a batch is one multi-statement query, which stops at the first error. A client
//! that did not ask for multi-statements never has them for a query of its own.

use bytes::Bytes;

use super::error::{Error, Result};
use crate::plan::Row;
use crate::proxy::connection::{Connection, Reply};
use crate::wire::command::Query;
use crate::wire::{OkPacket, ResultSet};

/// Longer batches are cut into several.
const BATCH_BYTES: usize = 512 * 1024;

/// For results that hold no images.
pub const SMALL_RESULT_BYTES: usize = 64 << 20;

/// What a command may add to its text.
pub const PACKET_SLACK_BYTES: usize = 256;

/// Statements that go to the server together, and stop at the first error.
pub struct Batch<'a> {
    pub statements: &'a [&'a [u8]],
    /// Lends its query attributes.
    pub original: Option<&'a Query>,
    pub max_packet_bytes: usize,
    pub max_result_bytes: usize,
}

impl Batch<'_> {
    /// Sends the statements, and returns one reply for each, up to and including the first error or result over the bound.
    pub async fn run(self, connection: &mut Connection) -> Result<Vec<Reply>> {
        let room = BATCH_BYTES.min(self.max_packet_bytes.saturating_sub(PACKET_SLACK_BYTES));
        let mut replies = Vec::new();
        let mut rest = self.statements;
        let mut result_bytes = self.max_result_bytes;
        while !rest.is_empty() && !replies.iter().any(|reply| matches!(reply, Reply::Err(_) | Reply::TooLarge { .. })) {
            let mut bytes = 0;
            let count = rest
                .iter()
                .take_while(|text| {
                    bytes += text.len() + 2;
                    bytes <= room
                })
                .count()
                .max(1);
            connection.send_batch(&rest[..count], self.original);
            rest = &rest[count..];
            let before = replies.len();
            loop {
                let reply = connection.read_result_within_budget(result_bytes).await?;
                if let Reply::Rows(set) = &reply {
                    result_bytes = result_bytes.saturating_sub(set.rows.iter().map(Bytes::len).sum());
                }
                let last = !reply.more_results();
                replies.push(reply);
                if last {
                    break;
                }
            }
            let results = replies.len() - before;
            let failed = matches!(replies.last(), Some(Reply::Err(_)));
            if results > count || (results < count && !failed) {
                return Err(Error::out_of_step("the database cut a query into other statements than the proxy did"));
            }
        }
        Ok(replies)
    }
}

/// Runs statements in one round trip. Unlike those of a [`Batch`], each runs whatever became of those before it.
pub async fn each(connection: &mut Connection, statements: &[impl AsRef<[u8]>]) -> Result<Vec<Reply>> {
    statements.iter().for_each(|statement| connection.send_query(statement.as_ref()));
    let mut replies = Vec::new();
    for _ in statements {
        replies.push(connection.read_result(0).await?);
    }
    Ok(replies)
}

/// Cuts the rows of a text result into cells.
pub fn split(set: &ResultSet) -> Result<Vec<Row>> {
    let rows: std::result::Result<_, _> = set.rows.iter().map(ResultSet::text_row).collect();
    // The database's malformed reply ends the connection, unlike a client's malformed command.
    rows.map_err(|malformed| Error::Connection(malformed.into()))
}

async fn one(connection: &mut Connection, sql: &[u8]) -> Result<Reply> {
    connection.send_query(sql);
    match connection.read_result(SMALL_RESULT_BYTES).await? {
        Reply::Err(error) => Err(Error::Server(error)),
        reply => Ok(reply),
    }
}

/// Runs one query, and returns its rows.
pub async fn rows(connection: &mut Connection, sql: &[u8]) -> Result<Vec<Row>> {
    match one(connection, sql).await? {
        Reply::Rows(set) => Ok(split(&set)?),
        _ => Err(Error::out_of_step("a query gave no rows")),
    }
}

/// Runs one statement that returns no rows.
pub async fn ok(connection: &mut Connection, sql: &[u8]) -> Result<OkPacket> {
    match one(connection, sql).await? {
        Reply::Ok(ok) => Ok(ok),
        _ => Err(Error::out_of_step("a statement gave rows")),
    }
}

/// Returns a cell as text. `NULL` and bytes that are not text are empty.
pub fn text_of(cell: &Option<Bytes>) -> &str {
    cell.as_deref().and_then(|bytes| std::str::from_utf8(bytes).ok()).unwrap_or_default()
}

/// Asks for the session's `LAST_INSERT_ID()`.
pub async fn last_insert_id(connection: &mut Connection) -> Result<u64> {
    let rows = rows(connection, b"SELECT CAST(LAST_INSERT_ID() AS BINARY) LIMIT 1").await?;
    Ok(rows.iter().flatten().find_map(|id| text_of(id).parse().ok()).unwrap_or_default())
}

/// Returns a number in "Rows matched: 3  Changed: 2  Warnings: 0", which has them in that order in every language.
pub fn info_number(ok: &OkPacket, place: usize) -> Option<u64> {
    // The text may be in UTF-16.
    let info: Vec<_> = ok.info.iter().copied().filter(|&byte| byte != 0).collect();
    let mut numbers = info.split(|byte| !byte.is_ascii_digit()).filter(|number| !number.is_empty());
    std::str::from_utf8(numbers.nth(place)?).ok()?.parse().ok()
}
