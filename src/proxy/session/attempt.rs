//! The executor's way to the client's connection, the catalog and the coordinator, for one attempt at one statement.

use std::borrow::Cow;
use std::sync::Arc;

use super::batch::{self, Batch, PACKET_SLACK_BYTES, text_of};
use super::diagnostics::DiagnosticsArea;
use super::error::{Error, is_denied};
use super::locker::Locker;
use super::metadata_check::UsedTable;
use super::read_limits::ReadLimits;
use super::request::{Request, Via};
use super::user_variables::{self, SavedVariables};
use super::variables::Variables;
use super::xa::XaTransaction;
use crate::backend;
use crate::executor::{self, Io, WriteOutcome};
use crate::plan::affected_rows::Reported;
use crate::plan::{Cause, Packed, Refused, Rewritten, Row, Sql};
use crate::proxy::connection::{Connection, Reply};
use crate::schema::{Storage, Table};
use crate::types::{Holding, Lock, LockKey, Refusal, TableName, Visibility};
use crate::wire::{Capabilities, ErrPacket, error_code as code};

pub const STATEMENT_SAVEPOINT: &[u8] = b"SAVEPOINT `rowback statement`";
pub const STATEMENT_ROLLBACK: &[u8] = b"ROLLBACK TO SAVEPOINT `rowback statement`";

/// What an attempt runs in, so that it can be rolled back alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// A transaction of its own, under autocommit.
    Transaction,
    /// A savepoint in the client's transaction.
    Savepoint,
    /// Nothing, as it only reads. `keeps_row_locks` is false under autocommit.
    Read { keeps_row_locks: bool },
}

/// Why the database or the coordinator stopped an attempt.
#[derive(Debug)]
pub enum Fault {
    /// The client's own statement failed in the database.
    Statement(ErrPacket),
    /// These global locks are busy. The attempt is rolled back, so as to wait for them with no row locked.
    MustWait(Vec<Lock>),
    Other(Error),
}

type Stop = executor::Error<Fault>;
type Result<T> = std::result::Result<T, Stop>;

/// Converts a session's error into the end of an attempt.
pub fn stop(error: impl Into<Error>) -> Stop {
    match error.into() {
        Error::Refused(refused) => Stop::Refused(refused),
        other => Stop::Io(Fault::Other(other)),
    }
}

/// One attempt's implementation of [`Io`].
pub struct Attempt<'a, 'l> {
    pub connection: &'a mut Connection,
    pub diagnostics: &'a mut DiagnosticsArea,
    pub locker: &'a mut Locker<'l>,
    pub progress: &'a mut Progress,
    pub request: Request<'a>,
    pub variables: &'a Variables,
    pub saved: &'a SavedVariables,
    pub scope: Scope,
    /// What to start in place of an ordinary transaction of its own.
    pub xa: Option<&'a XaTransaction>,
    pub may_be_optimistic: bool,
}

/// What an attempt has done and learned.
#[derive(Default)]
pub struct Progress {
    /// Its transaction or savepoint is in place.
    pub has_begun: bool,
    /// The local transaction may hold row locks.
    pub holds_row_locks: bool,
    /// The table whose global locks it has left to the branch's registration.
    pub optimistic: Option<Arc<str>>,
    /// The database's reply to the write.
    pub reply: Option<Reply>,
    pub warnings: Vec<Row>,
    /// What that reply says, if the write would have been the same with any table metadata.
    pub reported: Option<Reported>,
    /// How many assignments to user variables the proxy has added to the write.
    pub own_assignments: usize,
    /// It has set the session's `timestamp`.
    pub has_stopped_clock: bool,
    pub tables: Vec<UsedTable>,
}

impl Attempt<'_, '_> {
    /// Sends statements as one batch, and returns their replies up to the first error.
    /// If they lock rows, the attempt's transaction or savepoint begins first.
    async fn send(&mut self, statements: &[&[u8]], locks_rows: bool) -> Result<std::vec::IntoIter<Reply>> {
        let xa_start = self.xa.map(XaTransaction::start);
        let begin: Option<&[u8]> = match self.scope {
            _ if self.progress.has_begun || !locks_rows => None,
            Scope::Transaction => Some(xa_start.as_deref().unwrap_or("START TRANSACTION").as_bytes()),
            Scope::Savepoint => Some(STATEMENT_SAVEPOINT),
            Scope::Read { .. } => None,
        };
        let count = (!self.diagnostics.has_found_rows()).then_some(&b"SELECT CAST(FOUND_ROWS() AS BINARY) LIMIT 1"[..]);
        let all: Vec<_> = count.into_iter().chain(begin).chain(statements.iter().copied()).collect();
        let batch = Batch {
            statements: &all,
            original: if let Via::Query(query) = self.request.via { Some(query) } else { None },
            max_packet_bytes: self.variables.max_packet_bytes,
            max_result_bytes: self.locker.context.limits().bytes,
        };
        self.progress.holds_row_locks |= locks_rows && self.scope != (Scope::Read { keeps_row_locks: false });
        let id = self.connection.id();
        let mut replies = self.locker.watch(id, batch.run(self.connection)).await.map_err(stop)?.into_iter();
        if count.is_some() {
            let rows = self.rows(replies.next())?;
            self.diagnostics.save_counts(None, rows.iter().flatten().find_map(|count| text_of(count).parse().ok()));
        }
        if begin.is_some() {
            self.rows(replies.next())?;
            self.progress.has_begun = true;
        }
        Ok(replies)
    }

    /// Returns the rows of one of the proxy's own statements.
    fn rows(&self, reply: Option<Reply>) -> Result<Vec<Row>> {
        Ok(self.packed(reply)?.iter().map(Packed::unpack).collect())
    }

    /// Returns those rows as they came.
    fn packed(&self, reply: Option<Reply>) -> Result<Vec<Packed>> {
        // The database's malformed reply ends the connection, unlike a client's malformed command.
        let pack = |row| Packed::from_wire(row).map_err(|malformed| stop(Error::Connection(malformed.into())));
        match reply {
            Some(Reply::Rows(set)) => set.rows.into_iter().map(pack).collect(),
            Some(Reply::Ok(_)) => Ok(Vec::new()),
            Some(Reply::Err(error)) => Err(read_failed(error)),
            Some(Reply::TooLarge { .. }) => Err(self.locker.context.limits().too_many_bytes().into()),
            None => Err(stop(Error::out_of_step("a statement of a batch got no reply"))),
        }
    }

    /// Returns the rows of the next `count` replies.
    fn results(&self, replies: &mut impl Iterator<Item = Reply>, count: usize) -> Result<Vec<Vec<Packed>>> {
        (0..count).map(|_| self.packed(replies.next())).collect()
    }

    async fn query(&mut self, queries: &[Sql], locks_rows: bool) -> Result<Vec<Vec<Packed>>> {
        let reads = self.reads(queries)?;
        let mut replies = self.send(&slices(&reads), locks_rows).await?;
        self.results(&mut replies, queries.len())
    }

    /// Returns the texts of the proxy's reads, free of the session's limits that the client's statement is free of.
    fn reads<'q>(&self, queries: &'q [Sql]) -> Result<Vec<Cow<'q, [u8]>>> {
        let session = self.variables.read_limits;
        let limits = ReadLimits { time: session.time && !matches!(self.scope, Scope::Read { .. }), ..session };
        queries.iter().map(|query| self.fitting(limits.lift(query.finish()?, self.variables.dialect))).collect()
    }

    /// Refuses a statement of the proxy's making that the server would not take.
    fn fitting<T: AsRef<[u8]>>(&self, text: T) -> Result<T> {
        if text.as_ref().len() + PACKET_SLACK_BYTES > self.variables.max_packet_bytes {
            let cause = "capturing it takes a query larger than max_allowed_packet";
            return Err(Refused::new(cause, "write fewer rows at a time").of(Cause::Limit).into());
        }
        Ok(text)
    }

    /// Returns what the write's reply says, or its error.
    fn reported(&self, reply: &Reply, rewritten: bool) -> Result<Reported> {
        match reply {
            Reply::Err(error) if error.code == code::PARSE_ERROR || (rewritten && is_misfit(error.code)) => {
                Err(read_failed(error.clone()))
            }
            Reply::Err(error) => Err(Stop::Io(Fault::Statement(error.clone()))),
            Reply::TooLarge { .. } => Err(self.locker.context.limits().too_many_bytes().into()),
            Reply::Rows(set) => {
                let rows = set.rows.len() as u64;
                Ok(Reported { affected: rows, changed: rows, warnings: set.warnings, ..Reported::default() })
            }
            Reply::Ok(ok) => Ok(Reported {
                affected: ok.affected_rows,
                changed: batch::info_number(ok, 1).filter(|_| self.counts_found_rows()).unwrap_or(ok.affected_rows),
                records: batch::info_number(ok, 0),
                insert_id: ok.last_insert_id,
                warnings: ok.warnings,
            }),
        }
    }

    /// Takes MySQL's warnings about the proxy's own assignments out of the write's reply.
    fn hide_own_warnings(&mut self, reply: &mut Reply) {
        let own = self.progress.own_assignments;
        let listed = user_variables::drop_deprecations(&mut self.progress.warnings, own);
        // They come of parsing, so an execution has none, unless the server has prepared the statement anew.
        let is_parsed = matches!(self.request.via, Via::Query(_)) && !self.variables.dialect.server.mariadb;
        let hidden = if is_parsed { own } else { listed } as u16;
        if let Reply::Ok(ok) = reply
            && hidden > 0
        {
            let [old, new] = [ok.warnings, ok.warnings.saturating_sub(hidden)].map(|count| format!(" {count}"));
            if let Some(head) = ok.info.strip_suffix(old.as_bytes()) {
                ok.info = [head, new.as_bytes()].concat().into();
            }
            ok.warnings = ok.warnings.saturating_sub(hidden);
        }
    }

    /// Returns `SHOW CREATE TABLE` for each InnoDB table that the plan has used.
    fn definition_queries(&self) -> Vec<Sql> {
        let show = |used: &UsedTable| {
            let mut sql = Sql::new(self.variables.dialect.charset);
            sql.push("SHOW CREATE TABLE ").push(&used.table.name.quoted());
            sql
        };
        self.progress.tables.iter().filter(|used| used.table.storage == Storage::InnoDb).map(show).collect()
    }

    /// Keeps the replies to [`Self::definition_queries`].
    fn note_definitions(&mut self, results: Vec<Vec<Packed>>) {
        let shown = self.progress.tables.iter_mut().filter(|used| used.table.storage == Storage::InnoDb);
        for (used, rows) in shown.zip(results) {
            // `character_set_results` may be UTF-16.
            let definition = rows.first().and_then(|row| row.unpack().pop().flatten());
            used.definition = definition.map(|text| text.into_iter().filter(|&byte| byte != 0).collect());
        }
    }
}

impl Io for Attempt<'_, '_> {
    type Error = Fault;

    async fn table(&mut self, name: &TableName) -> Result<Option<Arc<Table>>> {
        if let Some(used) = self.progress.tables.iter().find(|used| used.table.name == *name) {
            return Ok(Some(used.table.clone()));
        }
        let table = self.locker.instance.catalog().table(name).await.map_err(stop)?;
        self.progress.tables.extend(table.iter().map(|table| UsedTable { table: table.clone(), definition: None }));
        Ok(table)
    }

    async fn other_table(&mut self, name: &TableName) -> Result<Option<Arc<Table>>> {
        self.locker.instance.catalog().table(name).await.map_err(stop)
    }

    fn is_about_values(error: &Fault) -> bool {
        matches!(error, Fault::Other(Error::Expression(_)))
    }

    async fn evaluate(&mut self, queries: Vec<Sql>) -> Result<Vec<Packed>> {
        Ok(self.query(&queries, false).await?.into_iter().flatten().collect())
    }

    async fn locking_read(&mut self, queries: Vec<Sql>) -> Result<Vec<Packed>> {
        Ok(self.query(&queries, true).await?.into_iter().flatten().collect())
    }

    async fn write(&mut self, before: Vec<Sql>, rewritten: Option<Rewritten>, after: Vec<Sql>) -> Result<WriteOutcome> {
        let fits_any_table = rewritten.as_ref().is_none_or(|rewritten| rewritten.fits_any_table);
        self.progress.own_assignments = rewritten.as_ref().map_or(0, |rewritten| rewritten.own_assignments);
        let rewritten = rewritten.map(|rewritten| rewritten.sql);
        let definitions = self.definition_queries();
        let reads_after = self.reads(&after)?;
        let mut following: Vec<&[u8]> = vec![b"SHOW WARNINGS"];
        for definition in &definitions {
            following.push(definition.finish()?);
        }
        following.extend(slices(&reads_after));

        let (before, mut reply, mut replies) = if let Via::Query(_) = self.request.via {
            let statement = match &rewritten {
                Some(sql) => self.fitting(sql.finish()?)?,
                None => self.request.statement.text,
            };
            let reads_before = self.reads(&before)?;
            let mut replies = self.send(&[&slices(&reads_before)[..], &[statement], &following].concat(), true).await?;
            let before = self.results(&mut replies, before.len())?;
            let reply = replies.next().ok_or_else(|| stop(Error::out_of_step("the write got no reply")))?;
            (before, reply, replies)
        } else {
            // An execution is a command of its own, which would not stop at an error before it.
            let before = self.query(&before, true).await?;
            let id = self.connection.id();
            let execution = self.request.run(self.connection, rewritten.as_ref(), self.locker.context.limits().bytes);
            let reply = self.locker.watch(id, execution).await.map_err(stop)?;
            self.reported(&reply, rewritten.is_some())?;
            (before, reply, self.send(&following, true).await?)
        };

        let mut reported = self.reported(&reply, rewritten.is_some())?;
        self.progress.warnings = self.rows(replies.next())?;
        let listed = self.progress.warnings.iter().take(reported.warnings.into());
        reported.warnings -= listed.filter(|warning| spares_literals(warning)).count() as u16;
        self.hide_own_warnings(&mut reply);
        self.progress.reply = Some(reply);
        self.progress.reported = Some(reported).filter(|_| fits_any_table);
        self.note_definitions(self.results(&mut replies, definitions.len())?);
        Ok(WriteOutcome { reported, before, after: self.results(&mut replies, after.len())? })
    }

    async fn stop_clock(&mut self) -> Result<()> {
        // A client that has set the time itself reads the same one twice.
        let now = &b"SELECT CAST(@@timestamp AS BINARY) LIMIT 1"[..];
        let mut replies = self.send(&[now, now], false).await?;
        if self.packed(replies.next())? != self.packed(replies.next())? {
            let replies = batch::each(self.connection, &["SET timestamp=@@timestamp"]).await.map_err(stop)?;
            self.progress.has_stopped_clock |= matches!(replies[..], [Reply::Ok(_)]);
        }
        Ok(())
    }

    async fn restore_variables(&mut self) -> Result<()> {
        self.saved.restore(self.connection).await.map_err(stop)
    }

    async fn side_read(&mut self, visibility: Visibility, query: Sql) -> Result<Vec<Row>> {
        let sql = String::from_utf8_lossy(query.finish()?);
        let limits = self.locker.context.limits();
        let rows = self.locker.instance.side_read_within(visibility, &sql, limits.bytes).await;
        rows.map_err(|cause| match (cause.code(), cause) {
            (_, backend::Error::TooLarge) => limits.too_many_bytes().into(),
            (code, cause) => match stop(cause) {
                Stop::Refused(refused) if code.is_some_and(is_misfit) => Stop::Retry(refused),
                other => other,
            },
        })
    }

    async fn lock(&mut self, locks: Vec<Lock>, holding: Holding) -> Result<()> {
        let locks = self.locker.wanted(locks);
        if self.progress.optimistic.is_some() {
            self.locker.defer(locks);
            return Ok(());
        }
        if self.can_release_rows() && self.progress.holds_row_locks {
            return if self.try_lock(locks.clone()).await? { Ok(()) } else { Err(Stop::Io(Fault::MustWait(locks))) };
        }
        let holding = match holding {
            _ if !self.progress.holds_row_locks => Holding::Nothing,
            Holding::Nothing => Holding::OtherRows,
            other => other,
        };
        self.locker.acquire(self.connection, locks, Some(holding)).await.map_err(stop)
    }

    async fn try_lock(&mut self, locks: Vec<Lock>) -> Result<bool> {
        let locks = self.locker.wanted(locks);
        match self.locker.acquire(self.connection, locks, None).await {
            Err(Error::Coordinator(Refusal::LockTimeout { .. })) => Ok(false),
            answer => answer.map(|()| true).map_err(stop),
        }
    }

    async fn held_by_others(&mut self, locks: Vec<Lock>) -> Result<Vec<LockKey>> {
        self.locker.held_by_others(locks).await.map_err(stop)
    }

    fn counts_found_rows(&self) -> bool {
        self.connection.capabilities().has(Capabilities(1 << 1))
    }

    fn can_release_rows(&self) -> bool {
        self.scope == Scope::Transaction
    }

    fn lock_optimistically(&mut self, table: &Arc<str>) -> bool {
        let is_worth_it = self.may_be_optimistic && self.locker.context.contention.is_uncontended(table);
        self.progress.optimistic = is_worth_it.then(|| table.clone());
        is_worth_it
    }
}

fn slices<'t>(texts: &'t [Cow<[u8]>]) -> Vec<&'t [u8]> {
    texts.iter().map(AsRef::as_ref).collect()
}

/// Whether an error means that one of the proxy's reads does not fit the statement or the tables.
fn is_misfit(code: u16) -> bool {
    matches!(
        code,
        code::NON_UNIQ_ERROR
            | code::BAD_FIELD_ERROR
            | code::DUP_FIELDNAME
            | code::PARSE_ERROR
            | code::NONUNIQ_TABLE
            | code::UNKNOWN_TABLE
            | code::NO_SUCH_TABLE
            | code::SYNTAX_ERROR
            | code::KEY_DOES_NOT_EXIST
            | code::WRONG_USAGE
            | code::WRONG_NUMBER_OF_COLUMNS_IN_SELECT
            | code::NOT_SUPPORTED_YET
            | code::COLLATION_CHARSET_MISMATCH
            | code::CANT_AGGREGATE_2COLLATIONS
            | code::CANT_AGGREGATE_NCOLLATIONS
            | code::VIEW_WRONG_LIST
            | code::WRONG_VALUE
    )
}

/// Sorts the error of one of the proxy's reads.
fn read_failed(error: ErrPacket) -> Stop {
    match error.code {
        code if is_misfit(code) => {
            Stop::Retry(Refused::new(format!("its rows could not be read ({error})"), "write it in a simpler form"))
        }
        _ if is_denied(&error) => {
            let cause = format!("this account may not read the rows that it writes ({error})");
            let remedy = "grant it SELECT on the whole table, and on MySQL LOCK TABLES for cascades";
            Refused::new(cause, remedy).of(Cause::Setup).into()
        }
        _ if is_about_values(&error) => stop(Error::Expression(error)),
        _ => stop(Error::Server(error)),
    }
}

/// Whether a row of `SHOW WARNINGS` is a note or a deprecation, neither of which tells of an altered literal.
fn spares_literals(warning: &Row) -> bool {
    matches!(&warning[..], [level, number, _]
        if text_of(level) == "Note" || text_of(number).parse() == Ok(code::WARN_DEPRECATED_SYNTAX))
}

/// Whether an error comes of an expression or of the values that it met, and has left the transaction as it was.
fn is_about_values(error: &ErrPacket) -> bool {
    // The classes of cardinality, data and a stored function's `SIGNAL`.
    matches!(&error.sql_state[..2], b"21" | b"22" | b"45")
        || matches!(
            error.code,
            code::WRONG_ARGUMENTS
                | code::INVALID_CHARACTER_STRING
                | code::TRUNCATED_WRONG_VALUE_FOR_FIELD
                | code::WRONG_VALUE_FOR_TYPE
                | code::DUPLICATE_TABLE_LOCK
                | code::CANNOT_CONVERT_STRING
                | code::ILLEGAL_PARAMETER_DATA_TYPES2_FOR_OPERATION
                | code::ILLEGAL_PARAMETER_DATA_TYPE_FOR_OPERATION
        )
}
