//! One statement of the client's, and the ways to send it on.

use std::borrow::Cow;

use super::error::{Error, Result};
use crate::plan::{Argument, Sql};
use crate::proxy::connection::{Command, Connection, Outcome, Reply};
use crate::sql::Statement;
use crate::wire::command::{Execute, Query};
use crate::wire::{Date, OkPacket, Param, ResultSet, Status, Time, Value};

/// The command that a statement came in.
#[derive(Clone, Copy)]
pub enum Via<'a> {
    Query(&'a Query),
    Execute(&'a Execute),
    /// One row of a bulk execution of this statement.
    Row(u32, &'a [Param]),
}

/// One statement of the client's.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub statement: &'a Statement<'a>,
    pub via: Via<'a>,
    /// The statement is not the text that the client sent.
    pub edited: bool,
    /// Another statement of the same query follows.
    pub more: bool,
    /// The write budget has been asked for it.
    pub is_admitted: bool,
}

impl<'a> Request<'a> {
    /// Makes the request for a statement that is as the client sent it, and is the last of its command.
    pub fn new(statement: &'a Statement<'a>, via: Via<'a>) -> Self {
        Self { statement, via, edited: false, more: false, is_admitted: false }
    }

    /// Gives the client a reply that the proxy holds. Returns whether the statement succeeded.
    pub async fn answer(&self, connection: &mut Connection, mut reply: Reply) -> Result<bool> {
        if let Reply::Ok(OkPacket { status, .. }) | Reply::Rows(ResultSet { status, .. }) = &mut reply {
            *status = status.with(Status::MORE_RESULTS, self.more);
        }
        connection.reply(&reply).await?;
        Ok(!matches!(reply, Reply::Err(_)))
    }

    fn params(&self) -> Result<Cow<'_, [Param]>> {
        Ok(match self.via {
            Via::Query(_) => Cow::Borrowed(&[]),
            Via::Execute(execute) => execute.params()?.into(),
            Via::Row(_, params) => params.into(),
        })
    }

    /// Returns the values of its parameters, for binding to a plan.
    pub fn arguments(&self) -> Result<Vec<Argument>> {
        let params = self.params()?;
        if params.len() != self.statement.parameter_count() && !matches!(self.via, Via::Query(_)) {
            return Err(crate::sql::Unsupported("rowback and the database count its parameters differently").into());
        }
        params.iter().map(argument).collect()
    }

    /// Queues the statement, or `rewritten` in its place. Gives what it prepared, to be closed after the reply.
    async fn send(&self, connection: &mut Connection, rewritten: Option<&Sql>) -> Result<Option<u32>> {
        let text = rewritten.map(Sql::finish).transpose()?.unwrap_or(self.statement.text);
        match self.via {
            Via::Query(query) => connection.send_query_as(text, query),
            Via::Execute(execute) if rewritten.is_none() && !self.edited => {
                connection.send(Command::Execute(execute))?
            }
            Via::Row(id, params) if rewritten.is_none() && !self.edited => connection.send_execute(id, params, false),
            _ => {
                let all = self.params()?;
                let kept =
                    rewritten.map(|sql| sql.parameters.iter().map(|&place| all[place].clone()).collect::<Vec<_>>());
                let id = connection.prepare_own(text).await?.map_err(Error::Server)?;
                connection.send_execute(id, kept.as_deref().unwrap_or(&all), false);
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// Sends the statement and reads its one result.
    pub async fn run(&self, connection: &mut Connection, rewritten: Option<&Sql>, max_bytes: usize) -> Result<Reply> {
        let own = match self.send(connection, rewritten).await {
            Err(Error::Server(error)) => return Ok(Reply::Err(error)),
            sent => sent?,
        };
        let reply = connection.read_result(max_bytes).await?;
        own.into_iter().for_each(|id| connection.close_own(id));
        Ok(reply)
    }

    /// Sends the statement and reads all its results, with at most `max_bytes` of rows. It opens no cursor.
    pub async fn run_all(&self, connection: &mut Connection, mut max_bytes: usize) -> Result<Vec<Reply>> {
        let own = match self.via {
            Via::Execute(execute) if execute.wants_cursor() && !self.edited => {
                connection.send_execute(execute.statement, &execute.params()?, false);
                None
            }
            _ => match self.send(connection, None).await {
                Err(Error::Server(error)) => return Ok(vec![Reply::Err(error)]),
                sent => sent?,
            },
        };
        let mut replies: Vec<Reply> = Vec::new();
        while replies.last().is_none_or(Reply::more_results) {
            let reply = connection.read_result_within_budget(max_bytes).await?;
            max_bytes = max_bytes.saturating_sub(reply.bytes());
            if max_bytes == 0 {
                replies = vec![Reply::TooLarge { status: Default::default() }];
            }
            replies.push(reply);
        }
        own.into_iter().for_each(|id| connection.close_own(id));
        Ok(replies)
    }

    /// Sends the statement and streams its reply to the client.
    pub async fn relay(&self, connection: &mut Connection, rewritten: Option<&Sql>) -> Result<Outcome> {
        if let (Via::Execute(execute), None, false) = (self.via, rewritten, self.edited) {
            return Ok(connection.relay(Command::Execute(execute)).await?);
        }
        if let (Via::Query(query), None, false) = (self.via, rewritten, self.edited)
            && query.sql().len() == self.statement.text.len()
        {
            return Ok(connection.relay(Command::Query(query)).await?);
        }
        let own = self.send(connection, rewritten).await?;
        let outcome = connection.relay_reply(self.more).await?;
        own.into_iter().for_each(|id| connection.close_own(id));
        Ok(outcome)
    }
}

fn argument(param: &Param) -> Result<Argument> {
    let real = |number: f64| if number.is_finite() { Argument::Number(format!("{number:e}")) } else { Argument::Null };
    Ok(match &param.value {
        Value::Null => Argument::Null,
        Value::Int(number) => Argument::Number(number.to_string()),
        Value::UInt(number) => Argument::Number(number.to_string()),
        Value::Float(number) => real((*number).into()),
        Value::Double(number) => real(*number),
        Value::Decimal(text) => {
            let digits = text.strip_prefix(b"-").unwrap_or(text);
            let plain = digits.first().is_some_and(u8::is_ascii_digit)
                && digits.splitn(2, |&byte| byte == b'.').flatten().all(u8::is_ascii_digit);
            if plain { Argument::Number(String::from_utf8_lossy(text).into()) } else { Argument::Text(text.clone()) }
        }
        Value::Bytes(bytes) if param.kind.is_blob() => Argument::Binary(bytes.clone()),
        Value::Bytes(bytes) => Argument::Text(bytes.clone()),
        Value::Date(date) => Argument::Temporal(format!("'{:04}-{:02}-{:02}'", date.year, date.month, date.day)),
        &Value::DateTime(Date { year, month, day, hour, minute, second, microsecond, offset_minutes }) => {
            let zone = offset_minutes.map_or(String::new(), |minutes| {
                let (sign, minutes) = (if minutes < 0 { '-' } else { '+' }, minutes.unsigned_abs());
                format!("{sign}{:02}:{:02}", minutes / 60, minutes % 60)
            });
            let time = clock(hour.into(), minute, second, microsecond);
            Argument::Temporal(format!("'{year:04}-{month:02}-{day:02} {time}{zone}'"))
        }
        &Value::Time(Time { negative, days, hour, minute, second, microsecond }) => {
            let time = clock(u64::from(days) * 24 + u64::from(hour), minute, second, microsecond);
            Argument::Temporal(format!("'{}{time}'", if negative { "-" } else { "" }))
        }
    })
}

fn clock(hour: u64, minute: u8, second: u8, microsecond: u32) -> String {
    let fraction = if microsecond == 0 { String::new() } else { format!(".{microsecond:06}") };
    format!("{hour:02}:{minute:02}:{second:02}{fraction}")
}
