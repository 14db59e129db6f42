//! A statement that capture has refused, run as it is inside an XA transaction.
//!
//! Its replies are held back: under autocommit the client must not see a success before the branch is prepared.

use super::MAX_TABLES;
use super::footprint::{ENDS_TRANSACTION, Footprint, Search};
use crate::plan::{Cause, Refused};
use crate::proxy::connection::{Connection, Outcome, Reply};
use crate::proxy::global::attempt::{REWIND_SQL, SAVEPOINT_SQL};
use crate::proxy::global::failure::{Failure, Fallible};
use crate::proxy::global::local::autocommits;
use crate::proxy::global::plain::Verb;
use crate::proxy::global::request::Request;
use crate::proxy::global::wait::Locker;
use crate::proxy::global::write::as_committed;
use crate::proxy::global::{Global, flight};
use crate::sql::{Dialect, Parsed, Statement, TableRef, Unsupported};
use crate::types::{Holding, Owner, TableName, Why, Xid};
use crate::wire::{OkPacket, ResultSet, Status};

/// The server's error for a statement that would end an XA transaction.
const ENDS_XA: u16 = 1399;

impl Global {
    /// `refused` is why it has no images. False if it failed.
    pub(super) async fn run_uncaptured(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        parsed: &Result<Parsed, Unsupported>,
        xid: &Xid,
        refused: Refused,
    ) -> Fallible<bool> {
        // The refusal may have come of an error that ended the transaction.
        let was_open = self.xa.is_some();
        self.catch_up(connection).await?;
        let own = autocommits(connection);
        if was_open != self.xa.is_some() || own == was_open {
            return Err(refused.into());
        }
        if own {
            self.check_own_transaction()?;
        }
        let footprint = self.footprint(connection, request, parsed, &refused).await?;
        let shared = self.shared.clone();
        let instance = shared.instance(&*self.load_state(connection).await?).await?;
        let mut locker = Locker::new(&shared, instance, Owner::Transaction(xid.clone()), None);
        let locks_rows = matches!(parsed, Ok(Parsed::Read { locking }) if !locking.is_empty());
        let holding = if self.local.locked_rows { Holding::OtherRows } else { Holding::Nothing };
        locker.outwait(connection, footprint.scope().filter(|_| !locks_rows), holding).await?;
        match own {
            true => self.start_xa(connection, xid).await?,
            false => drop(flight::ok(connection, SAVEPOINT_SQL).await?),
        }
        self.local.locked_rows = true;

        let id = connection.id();
        let replies = locker.watch(id, request.run_all(connection, shared.limits().bytes)).await;
        let mut replies = match replies.and_then(|replies| screen(replies, &locker)) {
            Ok(replies) => replies,
            Err(failure) => return self.take_back(connection, own, failure).await,
        };
        let (failed, statement) = (matches!(replies.last(), Some(Reply::Err(_))), request.statement);
        let warnings = flight::rows(connection, b"SHOW WARNINGS").await?;
        self.catch_up(connection).await?;
        // What a program did before its error stays, as it would without rowback.
        let may_have_written = footprint.may_write()
            && (!failed || footprint.runs_programs || statement.is_compound())
            && self.xa.is_some()
            && !connection.status().has(Status::IN_READ_ONLY_TRANSACTION);
        // Undo records that were stored while it ran may be of rows that it then wrote. Their rollback cannot wait
        // for the client to commit.
        if may_have_written
            && let Err(failure) = locker.outwait(connection, footprint.scope(), Holding::OtherRows).await
        {
            return self.take_back(connection, own, failure).await;
        }
        let why = match refused.kind {
            _ if footprint.runs_programs && refused.kind == Cause::Statement => Why::Program,
            Cause::Statement | Cause::Transient => Why::Statement,
            Cause::Table | Cause::UndoOff => Why::Table,
            Cause::Trigger => Why::Trigger,
            Cause::Program => Why::Program,
            Cause::Limit => Why::Limit,
            Cause::Setup => Why::Setup,
        };
        if let Some(open) = self.xa.as_mut().filter(|_| may_have_written) {
            open.uncaptured.get_or_insert(why);
            open.written.extend(footprint.written.into_iter().take(MAX_TABLES - open.written.len()));
        }
        if own && self.xa.is_some() {
            let ended = self.commit(connection).await?;
            let unchanged = OkPacket::default();
            let last = replies.len() - 1;
            replies
                .iter_mut()
                .enumerate()
                .for_each(|(at, reply)| as_committed(reply, if at == last { &ended } else { &unchanged }));
        }

        let has_rows = replies.iter().any(|reply| matches!(reply, Reply::Rows(_)));
        let outcome = Outcome { status: connection.status(), ..Outcome::default() };
        self.shadow.note_relayed(statement.text, if has_rows { Verb::Select } else { Verb::Other }, outcome);
        self.state.forget();
        if let Some(last) = replies.last_mut() {
            self.shadow.note_reply(last, warnings, statement.dialect.server.mariadb);
            if let Reply::Ok(OkPacket { status, .. }) | Reply::Rows(ResultSet { status, .. }) = last {
                *status = status.with(Status::MORE_RESULTS, request.more);
            }
        }
        for reply in &replies {
            connection.reply(reply).await?;
        }
        Ok(!failed)
    }

    /// Undoes what the statement has written, and fails.
    async fn take_back(&mut self, connection: &mut Connection, own: bool, failure: Failure) -> Fallible<bool> {
        if !matches!(failure, Failure::Fatal(_)) && (own || flight::ok(connection, REWIND_SQL).await.is_err()) {
            self.roll_back(connection).await?;
        }
        Err(failure)
    }

    async fn footprint(
        &mut self,
        connection: &mut Connection,
        request: Request<'_>,
        parsed: &Result<Parsed, Unsupported>,
        refused: &Refused,
    ) -> Fallible<Footprint> {
        let state = self.load_state(connection).await?;
        let executed = self.dynamic.text(connection, request.statement).await?;
        let instance = self.shared.instance(&state).await?;
        let catalog = instance.catalog();
        let schema = state.settings.schema.as_deref().unwrap_or_default();
        catalog.refresh().await?;
        let named: Vec<_> = match parsed {
            Ok(Parsed::Insert(insert)) => vec![insert.table.mention()],
            Ok(Parsed::Change(change)) if change.from.is_single() => change.targets().map(TableRef::mention).collect(),
            _ if request.statement.is(0, "LOAD") => request.statement.written_tables(0),
            _ => Vec::new(),
        };
        // Nothing says that a table which the proxy cannot see is transactional.
        for (qualifier, table) in named {
            if catalog.table(&TableName { schema: qualifier.unwrap_or_else(|| schema.into()), table }).await?.is_none()
            {
                return Err(refused.clone().into());
            }
        }
        // The statement may have been read without the session's settings, where its tokens do not depend on them.
        let dialect = Dialect { oracle: state.dialect.oracle, ..request.statement.dialect };
        let statement = Statement::first(request.statement.text, dialect).0.through(request.statement.text);
        let search = Search::new(catalog, state.dialect.server, self.shared.limits().nesting).await?;
        let footprint = search.run(&statement, executed, schema).await?;
        let policy = self.policy().await?;
        if footprint.may_write() {
            policy.admit_prepared()?;
            if let Some(table) = footprint.tables.iter().find(|table| policy.skips(table)) {
                let cause =
                    format!("it needs XA and may write {}, whose undo is off but which XA would roll back", table.name);
                let remedy =
                    "write that table with a plain statement in a local transaction of its own, or set its undo on";
                return Err(Refused::new(cause, remedy).of(Cause::UndoOff).into());
            }
        }
        Ok(footprint)
    }
}

/// Turns the replies that the client must not get into failures.
fn screen(replies: Vec<Reply>, locker: &Locker) -> Fallible<Vec<Reply>> {
    if replies.iter().any(|reply| matches!(reply, Reply::TooLarge { .. })) {
        let cause = "its results are larger than the proxy may hold back";
        return Err(Refused::new(cause, "return fewer rows, or raise --max-branch-bytes").of(Cause::Limit).into());
    }
    match replies.last() {
        Some(Reply::Err(error)) if error.code == ENDS_XA && error.sql_state == *b"XAE07" => {
            Err(Refused::new(ENDS_TRANSACTION, Refused::RUN_OUTSIDE).of(Cause::Program).into())
        }
        Some(Reply::Err(error)) => locker.own_branch_in_the_way(error).map_or(Ok(replies), Err),
        _ => Ok(replies),
    }
}
