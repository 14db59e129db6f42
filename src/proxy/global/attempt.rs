//! Capture's view of the connection, the catalog and the coordinator, for one attempt at one statement.

use std::borrow::Cow;
use std::sync::Arc;

use super::failure::Failure;
use super::flight::{self, Flight, PACKET_SLACK_BYTES, text_of};
use super::read_limits::ReadLimits;
use super::request::{Request, Via};
use super::shadow::Shadow;
use super::state::{State, asks_for_found_rows};
use super::variables::Saved;
use super::wait::Locker;
use crate::backend::View;
use crate::executor::{Error as Stop, Io, Visibility, WriteOutcome};
use crate::plan::{Cause, Refused, Row, Sql};
use crate::proxy::Error;
use crate::proxy::connection::{Connection, Reply};
use crate::schema::{Storage, Table};
use crate::types::{Holding, Lock, LockKey, Refusal, TableName};
use crate::wire::ErrPacket;

pub const SAVEPOINT_SQL: &[u8] = b"SAVEPOINT `rowback statement`";
pub const REWIND_SQL: &[u8] = b"ROLLBACK TO SAVEPOINT `rowback statement`";

/// What lets the statement be rewound.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wrap {
    /// Under autocommit: a transaction of its own.
    Transaction,
    Savepoint,
    /// A read.
    Nothing,
}

#[derive(Debug)]
pub enum Fault {
    Failure(Failure),
    /// The client's own statement failed in the database.
    Statement(ErrPacket),
    /// These global locks are busy. The transaction is rewound, so as to wait for them with no row locked.
    MustWait(Vec<Lock>),
}

type Step<T> = Result<T, Stop<Fault>>;

fn stop(failure: impl Into<Failure>) -> Stop<Fault> {
    match failure.into() {
        Failure::Refused(refused) => Stop::Refused(refused),
        other => Stop::Io(Fault::Failure(other)),
    }
}

pub struct Attempt<'a, 's> {
    pub connection: &'a mut Connection,
    pub locker: &'a mut Locker<'s>,
    pub shadow: &'a mut Shadow,
    pub request: Request<'a>,
    pub state: &'a State,
    pub saved: &'a Saved,
    pub wrap: Wrap,
    /// Starts a transaction of its own.
    pub start: &'a str,
    /// The local transaction may hold row locks.
    pub holds_rows: bool,
    pub may_hope: bool,
    pub seen: Seen,
}

/// What an attempt has done and learned.
#[derive(Default)]
pub struct Seen {
    /// The wrap is in place.
    pub wrapped: bool,
    /// The table whose global locks it has left to the branch's registration.
    pub hoped: Option<Arc<str>>,
    pub reply: Option<Reply>,
    pub warnings: Vec<Row>,
    /// Each table that capture went by, and its `SHOW CREATE TABLE` as of the write.
    pub tables: Vec<(Arc<Table>, Option<Vec<u8>>)>,
}

/// Errors that mean that one of our reads does not fit the statement or the tables.
fn is_misfit(code: u16) -> bool {
    matches!(
        code,
        1052 | 1054
            | 1060
            | 1064
            | 1066
            | 1109
            | 1146
            | 1149
            | 1176
            | 1221
            | 1222
            | 1235
            | 1253
            | 1267
            | 1271
            | 1353
            | 1525
    )
}

/// See `WriteOutcome::adjustments`. `listed` may hold fewer than the `count` that the reply gave.
fn adjustments(listed: &[Row], count: u16) -> Vec<Option<String>> {
    let adjustment = |warning: &Row| match warning.get(1).map(text_of).and_then(|code| code.parse().ok()) {
        // Skipped rows, deprecated syntax and the binary log.
        Some(1062 | 1216 | 1217 | 1287 | 1451 | 1452 | 1592 | 1681 | 3819 | 4025) => None,
        Some(1264 | 1265) => Some(warning.get(2).map(|text| text_of(text).to_owned())),
        _ => Some(None),
    };
    let unlisted = (usize::from(count) > listed.len()).then_some(None);
    listed.iter().take(count.into()).filter_map(adjustment).chain(unlisted).collect()
}

fn read_failed(error: ErrPacket) -> Stop<Fault> {
    match error.code {
        code if is_misfit(code) => {
            Stop::Retry(Refused::new(format!("its rows could not be read ({error})"), "write it in a simpler form"))
        }
        1044 | 1142 | 1143 => {
            let cause = format!("this account may not read the rows that it writes ({error})");
            let remedy = "grant it SELECT on the whole table, and on MySQL LOCK TABLES for cascades";
            Refused::new(cause, remedy).of(Cause::Setup).into()
        }
        1241 | 1242 | 1690 => stop(Failure::Expression(error)),
        _ => stop(Failure::Error(error)),
    }
}

impl Attempt<'_, '_> {
    /// Runs statements, behind the wrap if `locks`. Gives their replies up to the first error.
    async fn fly(&mut self, statements: &[&[u8]], locks: bool) -> Step<Vec<Reply>> {
        let wrap: Option<&[u8]> = match self.wrap {
            _ if self.seen.wrapped || !locks => None,
            Wrap::Transaction => Some(self.start.as_bytes()),
            Wrap::Savepoint => Some(SAVEPOINT_SQL),
            Wrap::Nothing => None,
        };
        let count = (!self.shadow.has_found_rows()).then_some(&b"SELECT CAST(FOUND_ROWS() AS BINARY) LIMIT 1"[..]);
        let all: Vec<_> = count.into_iter().chain(wrap).chain(statements.iter().copied()).collect();
        let max_packet_bytes = self.state.max_packet_bytes;
        let own = |text: &&&[u8]| !std::ptr::eq(**text, self.request.statement.text);
        if all.iter().filter(own).any(|text| text.len() + PACKET_SLACK_BYTES > max_packet_bytes) {
            let cause = "capturing it takes a query larger than max_allowed_packet";
            return Err(Refused::new(cause, "write fewer rows at a time").of(Cause::Limit).into());
        }
        let original = if let Via::Query(query) = self.request.via { Some(query) } else { None };
        let flight = Flight {
            statements: &all,
            original,
            max_packet_bytes,
            max_result_bytes: self.locker.shared.limits().bytes,
        };
        self.holds_rows |= locks && (self.wrap != Wrap::Nothing || !super::local::autocommits(self.connection));
        let mut replies =
            self.locker.watch(self.connection.id(), flight.run(self.connection)).await.map_err(stop)?.into_iter();
        if count.is_some() {
            let rows = self.rows(replies.next())?;
            self.shadow.save_counts(None, rows.iter().flatten().find_map(|count| text_of(count).parse().ok()));
        }
        if wrap.is_some() {
            self.rows(replies.next())?;
            self.seen.wrapped = true;
        }
        Ok(replies.collect())
    }

    fn rows(&self, reply: Option<Reply>) -> Step<Vec<Row>> {
        match reply {
            Some(Reply::Rows(set)) => flight::split(&set).map_err(stop),
            Some(Reply::Ok(_)) => Ok(Vec::new()),
            Some(Reply::Err(error)) => Err(read_failed(error)),
            Some(Reply::TooLarge { .. }) => Err(self.locker.shared.limits().too_many_bytes().into()),
            None => Err(stop(Error::OutOfStep("a statement of a flight got no reply"))),
        }
    }

    fn results(&self, replies: &mut impl Iterator<Item = Reply>, count: usize) -> Step<Vec<Vec<Row>>> {
        (0..count).map(|_| self.rows(replies.next())).collect()
    }

    async fn query(&mut self, queries: &[Sql], locks: bool) -> Step<Vec<Vec<Row>>> {
        let reads = self.unlimited(queries)?;
        let replies = self.fly(&slices(&reads), locks).await?;
        self.results(&mut replies.into_iter(), queries.len())
    }

    /// The texts of our reads, free of the session's limits that the client's statement is free of.
    fn unlimited<'q>(&self, queries: &'q [Sql]) -> Result<Vec<Cow<'q, [u8]>>, Refused> {
        let session = self.state.read_limits;
        let limits = ReadLimits { time: session.time && self.wrap != Wrap::Nothing, ..session };
        Ok(texts(queries)?.into_iter().map(|text| limits.lift(text, self.state.dialect)).collect())
    }

    /// How many rows the reply says were affected, and how many changed.
    fn counts(&self, reply: &Reply, rewritten: bool) -> Step<(u64, u64)> {
        match reply {
            Reply::Err(error) if error.code == 1064 || (rewritten && is_misfit(error.code)) => {
                Err(read_failed(error.clone()))
            }
            Reply::Err(error) => Err(Stop::Io(Fault::Statement(error.clone()))),
            Reply::TooLarge { .. } => Err(self.locker.shared.limits().too_many_bytes().into()),
            Reply::Rows(set) => Ok((set.rows.len() as u64, set.rows.len() as u64)),
            Reply::Ok(ok) if asks_for_found_rows(self.connection) => {
                Ok((ok.affected_rows, flight::info_number(ok, 1).unwrap_or(ok.affected_rows)))
            }
            Reply::Ok(ok) => Ok((ok.affected_rows, ok.affected_rows)),
        }
    }
}

fn texts(queries: &[Sql]) -> Result<Vec<&[u8]>, Refused> {
    queries.iter().map(Sql::finish).collect()
}

fn slices<'t>(texts: &'t [Cow<[u8]>]) -> Vec<&'t [u8]> {
    texts.iter().map(AsRef::as_ref).collect()
}

impl Io for Attempt<'_, '_> {
    type Error = Fault;

    async fn table(&mut self, name: &TableName) -> Step<Option<Arc<Table>>> {
        if let Some((table, _)) = self.seen.tables.iter().find(|(table, _)| table.name == *name) {
            return Ok(Some(table.clone()));
        }
        let table = self.locker.instance.catalog().table(name).await.map_err(stop)?;
        self.seen.tables.extend(table.iter().map(|table| (table.clone(), None)));
        Ok(table)
    }

    async fn is_view(&mut self, name: &TableName) -> Step<bool> {
        let table = self.locker.instance.catalog().table(name).await.map_err(stop)?;
        Ok(table.is_some_and(|table| table.storage == Storage::View))
    }

    async fn evaluate(&mut self, queries: Vec<Sql>) -> Step<Vec<Vec<Row>>> {
        self.query(&queries, false).await
    }

    async fn locking_read(&mut self, queries: Vec<Sql>) -> Step<Vec<Vec<Row>>> {
        self.query(&queries, true).await
    }

    async fn write(&mut self, before: Vec<Sql>, rewritten: Option<Sql>, after: Vec<Sql>) -> Step<WriteOutcome> {
        // The write holds each table's metadata lock, so the definition that is shown after it is the one that it met.
        let shown: Vec<_> =
            (0..self.seen.tables.len()).filter(|&at| self.seen.tables[at].0.storage == Storage::InnoDb).collect();
        let show = |&at: &usize| {
            let mut sql = Sql::new(self.state.dialect.charset);
            sql.push("SHOW CREATE TABLE ").push(&self.seen.tables[at].0.name.quoted());
            sql
        };
        let shows: Vec<_> = shown.iter().map(show).collect();
        let reads_after = self.unlimited(&after)?;
        let following = [&[&b"SHOW WARNINGS"[..]][..], &texts(&shows)?, &slices(&reads_after)].concat();
        let (images, reply, mut replies);
        if let Via::Query(_) = self.request.via {
            let own = rewritten.as_ref().map(Sql::finish).transpose()?.unwrap_or(self.request.statement.text);
            let reads_before = self.unlimited(&before)?;
            replies = self.fly(&[&slices(&reads_before)[..], &[own], &following].concat(), true).await?.into_iter();
            images = self.results(&mut replies, before.len())?;
            reply = replies.next().ok_or_else(|| stop(Error::OutOfStep("the write got no reply")))?;
        } else {
            // An execution is a command of its own, which would not stop at an error before it.
            images = self.query(&before, true).await?;
            let id = self.connection.id();
            let execution = self.request.run(self.connection, rewritten.as_ref(), self.locker.shared.limits().bytes);
            reply = self.locker.watch(id, execution).await.map_err(stop)?;
            self.counts(&reply, rewritten.is_some())?;
            replies = self.fly(&following, true).await?.into_iter();
        }
        let (affected, changed) = self.counts(&reply, rewritten.is_some())?;
        self.seen.warnings = self.rows(replies.next())?;
        let (insert_id, warnings) = match &reply {
            Reply::Ok(ok) => (ok.last_insert_id, ok.warnings),
            Reply::Rows(set) => (0, set.warnings),
            _ => (0, 0),
        };
        let adjustments = adjustments(&self.seen.warnings, warnings);
        self.seen.reply = Some(reply);
        for at in shown {
            let definition = self.rows(replies.next())?.concat().pop().flatten();
            // `character_set_results` may be UTF-16.
            self.seen.tables[at].1 = definition.map(|text| text.into_iter().filter(|&byte| byte != 0).collect());
        }
        let counts_found_rows = asks_for_found_rows(self.connection);
        Ok(WriteOutcome {
            affected,
            changed,
            counts_found_rows,
            insert_id,
            adjustments,
            before: images,
            after: self.results(&mut replies, after.len())?,
        })
    }

    async fn restore_variables(&mut self) -> Step<()> {
        self.saved.restore(self.connection).await.map_err(stop)
    }

    async fn side_read(&mut self, visibility: Visibility, query: Sql) -> Step<Vec<Row>> {
        let view = match visibility {
            Visibility::Committed => View::Committed,
            Visibility::Uncommitted => View::Uncommitted,
        };
        let sql = String::from_utf8_lossy(query.finish()?);
        self.locker.instance.peek(view, &sql).await.map_err(|cause| match (cause.code(), stop(cause)) {
            (Some(code), Stop::Refused(refused)) if is_misfit(code) => Stop::Retry(refused),
            (_, other) => other,
        })
    }

    async fn lock(&mut self, locks: Vec<Lock>, holding: Holding) -> Step<()> {
        let locks = self.locker.wanted(locks);
        if self.seen.hoped.is_some() {
            self.locker.taken.extend(locks);
            return Ok(());
        }
        if self.can_release_rows() && self.holds_rows {
            return if self.try_lock(locks.clone()).await? { Ok(()) } else { Err(Stop::Io(Fault::MustWait(locks))) };
        }
        let holding = match holding {
            _ if !self.holds_rows => Holding::Nothing,
            Holding::Nothing => Holding::OtherRows,
            other => other,
        };
        self.locker.acquire(self.connection, locks, Some(holding)).await.map_err(stop)
    }

    async fn try_lock(&mut self, locks: Vec<Lock>) -> Step<bool> {
        let locks = self.locker.wanted(locks);
        match self.locker.acquire(self.connection, locks, None).await {
            Err(Failure::Coordinator(Refusal::LockTimeout { .. })) => Ok(false),
            answer => answer.map(|()| true).map_err(stop),
        }
    }

    fn can_release_rows(&self) -> bool {
        self.wrap == Wrap::Transaction
    }

    fn lock_optimistically(&mut self, table: &Arc<str>) -> bool {
        self.seen.hoped = (self.may_hope && self.locker.shared.contention.is_calm(table)).then(|| table.clone());
        self.seen.hoped.is_some()
    }

    async fn held_by_others(&mut self, locks: Vec<Lock>) -> Step<Vec<LockKey>> {
        let answer = self.locker.shared.link.busy(self.locker.owner.clone(), self.locker.wanted(locks)).await;
        answer.map_err(|refusal| stop(Failure::nothing_done(refusal)))
    }
}
