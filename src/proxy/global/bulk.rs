//! MariaDB's bulk execution of a write: each row is captured by itself, and all land or none.

use super::failure::{Failure, Fallible};
use super::flight::last_insert_id;
use super::local::autocommits;
use super::request::{Request, Via};
use super::write::{Answer, Write, as_committed};
use super::{Global, flight};
use crate::plan::Row;
use crate::proxy::connection::{Connection, Reply};
use crate::sql::{self, Statement};
use crate::wire::command::Execute;
use crate::wire::{BulkParam, OkPacket, Param, ResultSet};

const SAVEPOINT: &str = "rowback bulk";

/// As many as the server keeps by default.
const MAX_WARNINGS: usize = 64;

impl Global {
    pub(super) async fn write_bulk(
        &mut self,
        connection: &mut Connection,
        write: Write<'_>,
        execute: &Execute,
    ) -> Fallible<Answer> {
        let (rows, own) = (execute.bulk_rows()?, autocommits(connection));
        if own {
            self.check_own_transaction()?;
        }
        match own {
            true => self.start_own(connection, write.owner).await?,
            false => drop(flight::ok(connection, format!("SAVEPOINT `{SAVEPOINT}`").as_bytes()).await?),
        }
        self.local.branch.savepoint(SAVEPOINT.into());
        let mut answer = self.write_rows(connection, write, execute.statement, rows).await;
        match &mut answer {
            Ok((Reply::Ok(_) | Reply::Rows(_), _)) if !own => self.local.branch.release(SAVEPOINT),
            Ok((reply @ (Reply::Ok(_) | Reply::Rows(_)), _)) => as_committed(reply, &self.commit(connection).await?),
            Err(Failure::Fatal(_)) => {}
            _ if !own && flight::ok(connection, format!("ROLLBACK TO `{SAVEPOINT}`").as_bytes()).await.is_ok() => {
                self.local.branch.rollback_to(SAVEPOINT);
            }
            _ => self.roll_back(connection).await?,
        }
        answer
    }

    async fn write_rows(
        &mut self,
        connection: &mut Connection,
        write: Write<'_>,
        id: u32,
        rows: Vec<Vec<BulkParam>>,
    ) -> Fallible<Answer> {
        let (mut oks, mut returned, mut all_warnings) = (Vec::new(), None::<ResultSet>, Vec::<Row>::new());
        let id_before = last_insert_id(connection).await?;
        for row in rows {
            let (text, params) = with_keywords(write.request.statement, row);
            let (statement, _) = Statement::first(&text, write.state.dialect);
            let edited = write.request.edited || text != write.request.statement.text;
            let parsed = sql::parse(&statement, self.shared.limits().nesting)?;
            let request = Request { statement: &statement, via: Via::Row(id, &params), edited, more: false };
            let (reply, warnings) = self.capture(connection, Write { request, parsed: &parsed, ..write }).await?;
            all_warnings.extend(warnings.into_iter().take(MAX_WARNINGS.saturating_sub(all_warnings.len())));
            match (reply, &mut returned) {
                (Reply::Ok(ok), _) => oks.push(ok),
                (Reply::Rows(set), Some(all)) => all.rows.extend(set.rows),
                (Reply::Rows(set), None) => returned = Some(set),
                (failed, _) => return Ok((failed, all_warnings)),
            }
        }
        if let Some(set) = returned {
            return Ok((Reply::Rows(set), all_warnings));
        }
        let inserts = write.request.statement.is_any(0, &["INSERT", "REPLACE"]);
        let mut total = total(&oks, inserts).ok_or_else(|| Failure::bad_argument("a bulk execution has no rows"))?;
        // One statement reports the first value that it generated, or else the last that it was given.
        let first = oks.iter().map(|ok| ok.last_insert_id).find(|&id| id != 0);
        if let Some(first) = first.filter(|_| inserts)
            && last_insert_id(connection).await? != id_before
        {
            total.last_insert_id = first;
            flight::ok(connection, format!("DO LAST_INSERT_ID({first})").as_bytes()).await?;
        }
        Ok((Reply::Ok(total), all_warnings))
    }
}

/// The reply that one statement would have given for all the rows.
fn total(oks: &[OkPacket], inserts: bool) -> Option<OkPacket> {
    let sum = |part: &dyn Fn(&OkPacket) -> u64| oks.iter().map(part).sum::<u64>();
    let (affected_rows, warnings) = (sum(&|ok| ok.affected_rows), sum(&|ok| ok.warnings.into()));
    let mut total =
        OkPacket { affected_rows, warnings: warnings.try_into().unwrap_or(u16::MAX), ..oks.last()?.clone() };
    if inserts && oks.len() > 1 {
        let duplicates = sum(&|ok| ok.affected_rows.abs_diff(1));
        total.info = format!("Records: {}  Duplicates: {duplicates}  Warnings: {warnings}", oks.len()).into();
    } else if !inserts && !total.info.is_empty() {
        let [matched, changed] = [0, 1].map(|place| sum(&|ok| flight::info_number(ok, place).unwrap_or(0)));
        total.info = format!("Rows matched: {matched}  Changed: {changed}  Warnings: {warnings}").into();
    }
    Some(total)
}

/// The statement with `DEFAULT` and `IGNORE` spelled out, and the parameters that remain.
fn with_keywords(statement: &Statement, row: Vec<BulkParam>) -> (Vec<u8>, Vec<Param>) {
    let (mut text, mut params, mut copied) = (Vec::new(), Vec::new(), 0);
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
