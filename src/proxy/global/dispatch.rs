//! Takes a query or an execution statement by statement, and gives each to the part that deals with it.

use std::time::Instant;

use super::failure::{Failure, Fallible};
use super::flight::SMALL_RESULT_BYTES;
use super::plain::Verb;
use super::request::{Request, Via};
use super::write::{Answer, Write};
use super::{Global, Mode};
use crate::plan::Refused;
use crate::proxy::Result;
use crate::proxy::connection::{Command, Connection, Outcome, Reply};
use crate::sql::{self, Call, Control, Diagnostics, Function, Parsed, Statement, Unsupported, may_hold_tag};
use crate::types::{Owner, Xid};
use crate::wire::command::Query;
use crate::wire::{Cell, Column, OkPacket, ResultSet, Status};

/// Whether the statements that follow in the same query run.
type GoesOn = bool;

impl Global {
    pub(super) async fn run_query(&mut self, connection: &mut Connection, query: &Query) -> Result<()> {
        match self.script(connection, query).await {
            Ok(()) => Ok(()),
            Err(failure) => self.fail(connection, failure).await,
        }
    }

    async fn script(&mut self, connection: &mut Connection, query: &Query) -> Fallible<()> {
        // The server trims these too.
        let sql = query.sql();
        let sql = &sql
            [..sql.iter().rposition(|&byte| !byte.is_ascii_whitespace() && byte != b';').map_or(0, |last| last + 1)];
        let dialect = self.dialect_for(connection, sql).await?;
        let tag = if may_hold_tag(sql) { Statement::query_tag(sql, dialect)? } else { None };
        let ours = |statement: Statement| statement.call().is_some() || statement.tag(None) != Ok(None);
        let plain = !self.has_xid() && tag.is_none() && !Statement::all(sql, dialect).any(ours);
        let whole = !connection.multi_statements()
            && memchr::memchr(b';', sql).is_some()
            && Statement::all(sql, dialect).filter(|statement| !statement.is_empty()).count() > 1;
        let watched = self.shadow.may_be_read_by(sql) || self.shared.watches_plain_writes();
        if plain && (!watched || (whole && !Statement::first(sql, dialect).0.is_compound())) {
            let outcome = connection.relay(Command::Query(query)).await?;
            self.note_plain(connection, sql, Verb::of(sql, dialect), outcome);
            return Ok(());
        }
        if whole && !plain && !Statement::first(sql, dialect).0.is_compound() {
            let cause = Unsupported("it holds several statements, which the client has not asked to send");
            return Err(diagnose(connection, sql, cause.into()).await);
        }
        let mut rest = Some(sql);
        while let Some(text) = rest {
            let dialect = self.dialect_for(connection, text).await?;
            let mut statement;
            (statement, rest) = Statement::first(text, dialect);
            // Only the server knows where a stored program's body ends.
            if statement.is_compound() || statement.defines_a_program() {
                (statement, rest) = (statement.through(text), None);
            }
            rest = rest.filter(|_| connection.multi_statements()).map(<[u8]>::trim_ascii_start);
            let request =
                Request { statement: &statement, via: Via::Query(query), edited: false, more: rest.is_some() };
            if !self.statement(connection, request, statement.tag(tag.clone())?).await? {
                break;
            }
        }
        Ok(())
    }

    pub(super) async fn fail(&mut self, connection: &mut Connection, failure: Failure) -> Result<()> {
        if failure.ends_local_transaction() {
            self.roll_back(connection).await.or_else(|failure| failure.into_packet().map(drop))?;
        }
        if let Failure::Refused(refused) = &failure {
            self.shared.metrics.count_refusal(refused.kind);
        }
        let error = failure.into_packet()?;
        if error.message.starts_with(b"rowback:") {
            self.shared.metrics.count_error(error.code);
        }
        self.shadow.note_error(&error, Vec::new(), self.dialect(connection).server.mariadb);
        connection.reply(&Reply::Err(error)).await
    }

    pub(super) async fn statement(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        tag: Option<Xid>,
    ) -> Fallible<GoesOn> {
        let statement = request.statement;
        if let Some(asked) = statement.diagnostics() {
            return self.show_warnings(connection, request, &asked).await;
        }
        self.catch_up(connection).await?;
        if let Some(call) = statement.call() {
            let value = self.call(connection, request, &call, tag).await?;
            let cell = match column(&call) {
                Column::Integer(_) => Cell::Integer((value == "1").into()),
                Column::Text(_) => Cell::Text(value.as_bytes()),
            };
            let reply = Reply::Rows(connection.result_set(&[column(&call)], &[&[cell]]));
            if matches!(call.function, Function::Barrier | Function::Outbox) {
                self.shadow.note_one_row(&reply, statement.dialect.server.mariadb);
            }
            return answer(connection, reply, request.more).await;
        }
        if self.shadow.is_needed_by(statement) && (self.has_xid() || tag.is_some() || statement.may_write()) {
            self.read_state(connection).await?;
        }
        let substituted = self.shadow.substitute(statement);
        let edited = substituted.as_ref().map(|text| Statement::first(text, statement.dialect).0);
        let request = edited.as_ref().map_or(request, |statement| Request { statement, edited: true, ..request });
        let parsed = sql::parse(request.statement, self.shared.limits().nesting);
        let mistyped = parsed.as_ref().map_or_else(Unsupported::may_be_a_mistake, |_| true);
        let tagged = tag.is_some();
        let outcome = match self.xid_of(tag, &parsed)? {
            Some(xid) => {
                let started = Instant::now();
                let outcome = match self.shared.settings.mode {
                    Mode::At => self.under_xid(connection, request, &parsed, xid.clone(), tagged).await,
                    Mode::Xa | Mode::Auto => Box::pin(self.under_xa(connection, request, &parsed, &xid, tagged)).await,
                };
                self.shared.metrics.statement_secs.observe(started.elapsed().as_secs_f64());
                // The cause is left out, as it may quote the statement.
                if let Err(Failure::Refused(Refused { kind, remedy, .. })) = &outcome {
                    tracing::debug!(%xid, ?kind, remedy, "refused a statement");
                }
                outcome.map_err(|failure| failure.about(&xid))
            }
            None => self.outside(connection, request, parsed).await,
        };
        match (outcome, request.via) {
            (Err(refused @ (Failure::Refused(_) | Failure::Expression(_))), Via::Query(_)) if mistyped => {
                Err(diagnose(connection, statement.text, refused).await)
            }
            (outcome, _) => outcome,
        }
    }

    /// The xid that a statement runs under.
    pub(super) fn xid_of(
        &self,
        tag: Option<Xid>,
        parsed: &std::result::Result<Parsed, Unsupported>,
    ) -> Fallible<Option<Xid>> {
        let own = || self.local.xid.clone().or_else(|| self.joined.clone());
        match (tag, parsed) {
            // Nothing may stand in the way of a rollback, and `BEGIN` leaves the old transaction behind.
            (_, Ok(Parsed::Control(Control::Rollback))) | (None, _) => Ok(own()),
            (Some(tag), Ok(Parsed::Control(Control::Begin))) if self.joined.is_none() => Ok(Some(tag)),
            (Some(tag), _) => self.check_join(&tag).map(|()| Some(tag)),
        }
    }

    pub(super) async fn under_xid(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        parsed: &std::result::Result<Parsed, Unsupported>,
        xid: Xid,
        tagged: bool,
    ) -> Fallible<GoesOn> {
        let (statement, parsed) = (request.statement, parsed.as_ref().map_err(Unsupported::clone)?);
        let mut state = None;
        if statement.may_reach_programs() {
            let loaded = state.insert(self.load_state(connection).await?);
            let instance = self.shared.instance(loaded).await?;
            instance.catalog().refresh().await?;
            let reach = self.shared.reach(instance.catalog(), loaded.dialect.server).await?;
            reach.check(statement, loaded.settings.schema.as_deref())?;
        }
        let outcome = match (parsed, &state) {
            (Parsed::Insert(_) | Parsed::Change(_), Some(state)) => {
                let write = Write { request, parsed, state, owner: &Owner::Transaction(xid.clone()) };
                let written = self.run_write(connection, write).await;
                self.bind(connection, xid);
                return written;
            }
            (Parsed::Insert(_) | Parsed::Change(_), None) => return Err(Unsupported("it names no table").into()),
            (Parsed::Read { locking }, Some(state)) if !locking.is_empty() => {
                self.locking_read(connection, (request, state), &xid, locking).await?
            }
            (Parsed::Control(control), _) => self.control(connection, request, control).await?,
            _ => request.relay(connection, None).await?,
        };
        self.note_relayed(connection, statement.text, Verb::of(statement.text, statement.dialect), outcome);
        // After these a new transaction may be open, but only a tag on `BEGIN` or a join puts it in the xid.
        match parsed {
            Parsed::Control(Control::Commit | Control::Rollback) => {}
            Parsed::Control(Control::Begin) if !tagged => {}
            _ => self.bind(connection, xid),
        }
        Ok(!outcome.failed)
    }

    /// After an error it is not known whether a transaction is open; `catch_up` lets go if none is.
    pub(super) fn bind(&mut self, connection: &Connection, xid: Xid) {
        if connection.status().has(Status::IN_TRANSACTION) || connection.failed() {
            self.local.xid = Some(xid);
        } else {
            self.local = Default::default();
        }
    }

    async fn outside(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        parsed: std::result::Result<Parsed, Unsupported>,
    ) -> Fallible<GoesOn> {
        let statement = request.statement;
        let verb = Verb::of(statement.text, statement.dialect);
        if verb.may_write() && self.shared.watches_plain_writes() {
            let state = self.load_state(connection).await?;
            self.check_required(statement, &parsed, &state).await?;
            if self.shared.link.lock_modes().any_strict() && self.is_guarded(statement, &parsed, &state).await? {
                let write = Write { request, parsed: &parsed?, state: &state, owner: &Owner::Guard(rand::random()) };
                let written = self.run_write(connection, write).await?;
                self.local.wrote_plainly |= written && connection.status().has(Status::IN_TRANSACTION);
                return Ok(written);
            }
        }
        let outcome = match &parsed {
            Ok(Parsed::Control(control)) if self.xa.is_some() => self.control(connection, request, control).await?,
            _ => request.relay(connection, None).await?,
        };
        self.note_plain(connection, statement.text, verb, outcome);
        Ok(!outcome.failed)
    }

    async fn run_write(&mut self, connection: &mut Connection, write: Write<'_>) -> Fallible<GoesOn> {
        let (reply, warnings): Answer = match write.request.via {
            Via::Execute(execute) if execute.is_bulk() => self.write_bulk(connection, write, execute).await?,
            _ => self.write(connection, write).await?,
        };
        self.shadow.note_reply(&reply, warnings, write.state.dialect.server.mariadb);
        answer(connection, reply, write.request.more).await
    }

    async fn show_warnings(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        asked: &Diagnostics,
    ) -> Fallible<GoesOn> {
        if !self.shadow.has_warnings() {
            let Outcome { failed, .. } = request.relay(connection, None).await?;
            return Ok(!failed);
        }
        let reply = match request.run(connection, None, SMALL_RESULT_BYTES).await? {
            Reply::Rows(real) => {
                Reply::Rows(self.shadow.answer(connection, asked, real, !matches!(request.via, Via::Query(_))))
            }
            other => other,
        };
        answer(connection, reply, request.more).await
    }
}

pub(super) fn column(call: &Call) -> Column<'_> {
    if call.function == Function::Barrier { Column::Integer(&call.label) } else { Column::Text(&call.label) }
}

async fn answer(connection: &mut Connection, mut reply: Reply, more: bool) -> Fallible<GoesOn> {
    if let Reply::Ok(OkPacket { status, .. }) | Reply::Rows(ResultSet { status, .. }) = &mut reply {
        *status = status.with(Status::MORE_RESULTS, more);
    }
    connection.reply(&reply).await?;
    Ok(!matches!(reply, Reply::Err(_)))
}

/// The database's own error for a statement that is simply wrong, or else `refusal`. Preparing it runs nothing.
async fn diagnose(connection: &mut Connection, sql: &[u8], refusal: Failure) -> Failure {
    const CANNOT_BE_PREPARED: u16 = 1295;
    const TOO_MANY_PREPARED: u16 = 1461;
    match connection.prepare_own(sql).await {
        Err(error) => error.into(),
        Ok(Err(error)) if !matches!(error.code, CANNOT_BE_PREPARED | TOO_MANY_PREPARED) => Failure::Error(error),
        Ok(prepared) => {
            prepared.into_iter().for_each(|id| connection.close_own(id));
            refusal
        }
    }
}
