//! The commands of a client that has logged in, one at a time.

use std::io;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::AsyncWriteExt;

use super::answer::{Cell, Operator, Table};
use super::errors::{ER_ACCESS_DENIED_ERROR, ER_UNKNOWN_COM_ERROR, ER_UNSUPPORTED_PS};
use super::login::OFFERED;
use super::packet::{self, Stream};
use super::{SqlError, statement};
use crate::wire::{self, Column, OkPacket, ResultSet, Status, code, column_count, frame};

/// How long a client may be silent.
pub const IDLE_WITHIN: Duration = Duration::from_secs(3600);

/// Answers commands until the client leaves or falls silent, or `may_stay` says that its password was withdrawn.
pub async fn run(mut stream: Box<dyn Stream>, operator: Operator, may_stay: impl Fn() -> bool) -> io::Result<()> {
    loop {
        let Ok(Ok((mut sequence, command))) = tokio::time::timeout(IDLE_WITHIN, packet::read(&mut stream)).await else {
            return Ok(());
        };
        let withdrawn = || SqlError::new(ER_ACCESS_DENIED_ERROR, "the password was withdrawn; log in again");
        let command = match if may_stay() { command } else { Err(withdrawn()) } {
            Ok(command) => command,
            Err(failure) => return Err(packet::refuse(&mut stream, sequence, failure).await),
        };
        let answer = match &command[..] {
            [code::QUIT, ..] => return Ok(()),
            // These have no reply.
            [code::STMT_CLOSE | code::STMT_SEND_LONG_DATA, ..] => continue,
            [code::QUERY, text @ ..] => {
                async { operator.answer(statement::parse(&String::from_utf8_lossy(text))?).await }.await
            }
            [code::PING | code::INIT_DB | code::RESET_CONNECTION, ..] => Ok(Table::default()),
            [code::STMT_PREPARE | code::STMT_EXECUTE, ..] => {
                Err(SqlError::new(ER_UNSUPPORTED_PS, "this port prepares no statements; send them as text"))
            }
            _ => Err(SqlError::new(ER_UNKNOWN_COM_ERROR, "this port takes only queries")),
        };
        let mut reply = BytesMut::new();
        for payload in answer.map_or_else(|failure| vec![failure.encode().into()], payloads) {
            frame::put_payload(&mut reply, sequence, &[&payload]);
            sequence = sequence.wrapping_add(1);
        }
        stream.write_all(&reply).await?;
        stream.flush().await?;
    }
}

fn payloads(Table { columns, rows }: Table) -> Vec<Bytes> {
    let end = OkPacket { status: Status::AUTOCOMMIT, ..OkPacket::default() };
    if columns.is_empty() {
        return vec![end.encode(OFFERED).into()];
    }
    let columns = columns.iter().enumerate().map(|(place, name)| match rows.first().map(|row| &row[place]) {
        Some(Cell::Number(_)) => Column::Integer(name.as_bytes()),
        _ => Column::Text(name.as_bytes()),
    });
    let cells: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(on_the_wire).collect()).collect();
    let cells: Vec<_> = cells.iter().map(Vec::as_slice).collect();
    let set = ResultSet::build(&columns.collect::<Vec<_>>(), &cells, false, OFFERED);
    let end = vec![Bytes::from(end.encode_eof(OFFERED))];
    [vec![column_count(set.columns.len(), OFFERED).into()], set.columns, end.clone(), set.rows, end].concat()
}

fn on_the_wire(cell: &Cell) -> wire::Cell<'_> {
    match cell {
        Cell::Text(Some(text)) => wire::Cell::Text(text.as_bytes()),
        Cell::Text(None) => wire::Cell::Null,
        Cell::Number(number) => wire::Cell::Integer((*number).try_into().unwrap_or(i64::MAX)),
    }
}
