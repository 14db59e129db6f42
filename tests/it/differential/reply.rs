//! Sends a step and records all that the client sees of it.

use mysql_async::consts::StatusFlags;
use mysql_async::prelude::{Protocol, Queryable};
use mysql_async::{Column, Conn, Error, QueryResult, Row, Value};

use crate::support::exact_row;

/// The answer to one statement.
#[derive(Debug, PartialEq)]
pub enum Reply {
    Done {
        affected: u64,
        id: Option<u64>,
        warnings: u16,
        info: String,
    },
    Rows {
        columns: Vec<String>,
        rows: Vec<String>,
    },
    Error {
        code: u16,
        state: String,
        message: String,
    },
    /// Follows the last answer to a step that has no error.
    Status {
        in_transaction: bool,
        autocommit: bool,
        warnings: u16,
    },
}

/// `own_name` is left out of what is recorded, since twins differ in it. An `Err` means that the connection broke.
pub async fn send(conn: &mut Conn, sql: &str, prepared: bool, own_name: &str) -> Result<Vec<Reply>, Error> {
    let mut replies = Vec::new();
    let outcome = async {
        if prepared {
            let (sql, parameters) = split_parameters(sql);
            record(conn.exec_iter(sql, parameters).await?, &mut replies).await
        } else {
            record(conn.query_iter(sql.replace(['«', '»'], "")).await?, &mut replies).await
        }
    };
    match outcome.await {
        Ok(()) => replies.extend(conn.last_ok_packet().map(|ok| Reply::Status {
            in_transaction: ok.status_flags().contains(StatusFlags::SERVER_STATUS_IN_TRANS),
            autocommit: ok.status_flags().contains(StatusFlags::SERVER_STATUS_AUTOCOMMIT),
            warnings: ok.warnings(),
        })),
        Err(Error::Server(it)) => replies.push(Reply::Error { code: it.code, state: it.state, message: it.message }),
        Err(broken) => return Err(broken),
    }
    for reply in &mut replies {
        match reply {
            Reply::Error { message, .. } => *message = message.replace(own_name, ""),
            Reply::Rows { rows, .. } => rows.iter_mut().for_each(|row| *row = row.replace(own_name, "")),
            Reply::Done { .. } | Reply::Status { .. } => {}
        }
    }
    Ok(replies)
}

async fn record<P: Protocol>(mut results: QueryResult<'_, 'static, P>, replies: &mut Vec<Reply>) -> Result<(), Error> {
    // `columns` is `None` both at the end and before a later statement's error, which `next` then returns.
    while let Some(columns) = results.columns() {
        if columns.is_empty() {
            let affected = results.affected_rows();
            let id = results.last_insert_id();
            let warnings = results.warnings();
            replies.push(Reply::Done { affected, id, warnings, info: results.info().into_owned() });
            results.collect::<Row>().await?;
        } else {
            let rows = results.collect().await?.into_iter().map(exact_row).collect();
            replies.push(Reply::Rows { columns: columns.iter().map(describe).collect(), rows });
        }
    }
    results.next().await.map(drop)
}

/// The display width of a computed column is left out: the proxy answers `ROW_COUNT()` with an expression of its own.
fn describe(column: &Column) -> String {
    let width = (!column.org_table_ref().is_empty()).then(|| column.column_length());
    format!("{} {:?} {width:?}", column.name_str(), column.column_type())
}

/// Turns each `«literal»` into `?` and a value.
fn split_parameters(sql: &str) -> (String, Vec<Value>) {
    let pieces: Vec<&str> = sql.split(['«', '»']).collect();
    let text: Vec<&str> = pieces.iter().copied().step_by(2).collect();
    (text.join("?"), pieces.iter().skip(1).step_by(2).map(|literal| value(literal)).collect())
}

fn value(literal: &str) -> Value {
    let quoted = |prefix| literal.strip_prefix(prefix).and_then(|rest| rest.strip_suffix('\''));
    if literal == "NULL" {
        Value::NULL
    } else if let Some(digits) = quoted("x'") {
        hex::decode(digits).unwrap().into()
    } else if let Some(text) = quoted("'") {
        text.replace("''", "'").replace(r"\\", r"\").into()
    } else if literal.contains('e') {
        Value::Double(literal.parse().unwrap())
    } else {
        literal.parse().map(Value::Int).or(literal.parse().map(Value::UInt)).unwrap_or_else(|_| literal.into())
    }
}
