//! MariaDB's bulk execution of a write: each row is captured by itself, and all land or none.

use super::batch::{self, last_insert_id};
use super::client::Client;
use super::commit::{self, Begun};
use super::error::{Error, Result};
use super::request::{Request, Via};
use super::transaction::Transaction;
use super::write::{self, Answer, Write, as_committed};
use super::{Mode, xa};
use crate::plan::Row;
use crate::proxy::connection::Reply;
use crate::sql::{self, Statement};
use crate::wire::command::Execute;
use crate::wire::{BulkParam, OkPacket, Param, ResultSet};

const SAVEPOINT: &str = "rowback bulk";

/// As many as the server keeps by default.
const MAX_WARNINGS: usize = 64;

/// Runs a bulk execution in the client's transaction, or under autocommit in one of its own.
pub async fn run(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    write: Write<'_>,
    execute: &Execute,
) -> Result<Answer> {
    let rows = execute.bulk_rows()?;
    if client.autocommits() {
        return with_autocommit(client, transaction, write, execute.statement, rows).await;
    }
    batch::ok(client.connection, format!("SAVEPOINT `{SAVEPOINT}`").as_bytes()).await?;
    if let Some(xid) = write.xid() {
        transaction.join(xid).changes_mut().savepoint(SAVEPOINT.into());
    }
    let answer = write_rows(client, transaction, write, execute.statement, rows).await;
    match &answer {
        Ok(Answer { reply: Reply::Ok(_) | Reply::Rows(_), .. }) => {
            transaction.changes_mut().into_iter().for_each(|changes| changes.release(SAVEPOINT));
        }
        Err(Error::Connection(_)) => {}
        _ if batch::ok(client.connection, format!("ROLLBACK TO `{SAVEPOINT}`").as_bytes()).await.is_ok() => {
            transaction.changes_mut().into_iter().for_each(|changes| changes.rollback_to(SAVEPOINT));
        }
        _ => commit::roll_back(client, transaction).await?,
    }
    answer
}

async fn with_autocommit(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    write: Write<'_>,
    statement_id: u32,
    rows: Vec<Vec<BulkParam>>,
) -> Result<Answer> {
    client.check_may_begin()?;
    match write.xid() {
        Some(xid) if client.mode() == Mode::Xa => xa::start(client, transaction, xid).await?,
        _ => _ = batch::ok(client.connection, b"START TRANSACTION").await?,
    }
    let mut answer = write_rows(client, transaction, write, statement_id, rows).await;
    match &mut answer {
        Ok(Answer { reply: reply @ (Reply::Ok(_) | Reply::Rows(_)), .. }) => {
            as_committed(reply, &commit::commit(client, transaction, Begun::ByProxy { optimistic: None }).await?);
        }
        Err(Error::Connection(_)) => {}
        _ => commit::roll_back(client, transaction).await?,
    }
    answer
}

/// Captures the rows one by one, up to the first that fails, and returns the reply for them all.
async fn write_rows(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    write: Write<'_>,
    statement_id: u32,
    rows: Vec<Vec<BulkParam>>,
) -> Result<Answer> {
    let mut oks = Vec::new();
    let mut returned = None::<ResultSet>;
    let mut warnings = Vec::<Row>::new();
    let id_before = last_insert_id(client.connection).await?;
    for row in rows {
        let (text, params) = with_keywords(write.request.statement, row);
        let (statement, _) = Statement::first(&text, write.variables.dialect);
        let edited = write.request.edited || text != write.request.statement.text;
        let parsed = sql::parse(&statement, client.context.limits().nesting)?;
        let request = Request { edited, ..Request::new(&statement, Via::Row(statement_id, &params)) };
        let answer = write::in_transaction(client, transaction, Write { request, parsed: &parsed, ..write }).await?;
        warnings.extend(answer.warnings.into_iter().take(MAX_WARNINGS.saturating_sub(warnings.len())));
        match (answer.reply, &mut returned) {
            (Reply::Ok(ok), _) => oks.push(ok),
            (Reply::Rows(set), Some(all)) => all.rows.extend(set.rows),
            (Reply::Rows(set), None) => returned = Some(set),
            (reply, _) => return Ok(Answer { reply, warnings }),
        }
    }
    if let Some(set) = returned {
        return Ok(Answer { reply: Reply::Rows(set), warnings });
    }
    let inserts = write.request.statement.is_any(0, &["INSERT", "REPLACE"]);
    let mut total = total(&oks, inserts).ok_or_else(|| Error::bad_argument("a bulk execution has no rows"))?;
    // One statement reports the first value that it generated, or else the last that it was given.
    let first = oks.iter().map(|ok| ok.last_insert_id).find(|&id| id != 0);
    if let Some(first) = first.filter(|_| inserts)
        && last_insert_id(client.connection).await? != id_before
    {
        total.last_insert_id = first;
        batch::ok(client.connection, format!("DO LAST_INSERT_ID({first})").as_bytes()).await?;
    }
    Ok(Answer { reply: Reply::Ok(total), warnings })
}

/// Returns the reply that one statement would have given for all the rows.
fn total(oks: &[OkPacket], inserts: bool) -> Option<OkPacket> {
    let sum = |part: &dyn Fn(&OkPacket) -> u64| oks.iter().map(part).sum::<u64>();
    let affected_rows = sum(&|ok| ok.affected_rows);
    let warnings = sum(&|ok| ok.warnings.into());
    let mut total =
        OkPacket { affected_rows, warnings: warnings.try_into().unwrap_or(u16::MAX), ..oks.last()?.clone() };
    if inserts && oks.len() > 1 {
        let duplicates = sum(&|ok| ok.affected_rows.abs_diff(1));
        total.info = format!("Records: {}  Duplicates: {duplicates}  Warnings: {warnings}", oks.len()).into();
    } else if !inserts && !total.info.is_empty() {
        let [matched, changed] = [0, 1].map(|place| sum(&|ok| batch::info_number(ok, place).unwrap_or(0)));
        total.info = format!("Rows matched: {matched}  Changed: {changed}  Warnings: {warnings}").into();
    }
    Some(total)
}

/// Returns the statement with `DEFAULT` and `IGNORE` spelled out, and the parameters that remain.
fn with_keywords(statement: &Statement, row: Vec<BulkParam>) -> (Vec<u8>, Vec<Param>) {
    let mut text = Vec::new();
    let mut params = Vec::new();
    let mut copied = 0;
    for (at, param) in statement.span().filter(|&at| statement.parameter(at).is_some()).zip(row) {
        let keyword: &[u8] = match param {
            BulkParam::Value(value) => {
                params.push(value);
                continue;
            }
            BulkParam::Default => b" DEFAULT ",
            BulkParam::Ignore => b" IGNORE ",
        };
        let place = statement.offsets(&(at..at + 1));
        text.extend_from_slice(&statement.text[copied..place.start]);
        text.extend_from_slice(keyword);
        copied = place.end;
    }
    text.extend_from_slice(&statement.text[copied..]);
    (text, params)
}
