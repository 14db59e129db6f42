//! Prepared statements, which the database goes on reading as the session was when they were prepared.

use bytes::Bytes;

use super::Global;
use super::dispatch::column;
use super::failure::{Failure, Fallible};
use super::plain::Verb;
use super::request::{Request, Via};
use super::state::{State, StateCell, reads_alike_everywhere};
use crate::plan::Refused;
use crate::proxy::connection::{Command, Connection, Reply};
use crate::proxy::{Error, Result};
use crate::sql::{Function, Statement, may_hold_tag};
use crate::wire::code;
use crate::wire::command::Execute;

/// What is known of one prepared statement.
#[derive(Clone, Default)]
pub struct Prepared {
    pub(super) verb: Verb,
    /// It has a tag, or is a call of a `global_*` function.
    pub(super) ours: bool,
    /// The session as it was at the prepare.
    origin: StateCell,
}

fn prepare_again(cause: &str) -> Failure {
    Refused::new(cause, "prepare it again").into()
}

impl Global {
    pub(super) async fn run_prepare(&mut self, connection: &mut Connection, text: Bytes) -> Result<()> {
        if self.xa.is_some()
            && let Err(Failure::Fatal(error)) = self.catch_up(connection).await
        {
            return Err(error);
        }
        let verb = Verb::of(&text, self.dialect(connection));
        // A failure here shows when the statement is executed under an xid, which is the only time that it matters.
        if self.state.get().is_none()
            && self.depends_on_session(connection, &text)
            && let Err(Failure::Fatal(error)) = self.load_state(connection).await
        {
            return Err(error);
        }
        let (mut ours, mut call) = (false, None);
        if may_hold_tag(&text) || Function::may_be_in(&text) {
            let (statement, rest) = Statement::first(&text, self.dialect(connection));
            ours = Statement::all(&text, statement.dialect).any(|statement| statement.tag(None) != Ok(None));
            let alone =
                rest.is_none_or(|rest| Statement::all(rest, statement.dialect).all(|statement| statement.is_empty()));
            call = statement.call().filter(|_| alone).zip(u16::try_from(statement.parameter_count()).ok());
        }
        match &call {
            Some((call, params)) => connection.prepare_local(text, *params, &[column(call)]).await?,
            None => _ = connection.relay(Command::Prepare(&text)).await?,
        }
        if let Some(statement) = connection.last_prepared() {
            statement.global = Prepared { verb, ours: ours || call.is_some(), origin: self.state.clone() };
        }
        Ok(())
    }

    /// Whether a statement's meaning may depend on the default schema, the character set or `sql_mode`.
    /// Any read counts, as it may lock rows or call a function that writes.
    fn depends_on_session(&self, connection: &Connection, text: &[u8]) -> bool {
        let (statement, _) = Statement::first(text, self.dialect(connection));
        let uses_schema = statement.may_reach_programs() || statement.is(0, "CALL");
        !reads_alike_everywhere(text)
            || (uses_schema && statement.call().is_none() && statement.diagnostics().is_none())
    }

    pub(super) async fn run_execute(
        &mut self,
        connection: &mut Connection,
        execute: &Execute,
        text: &[u8],
        prepared: &Prepared,
    ) -> Result<()> {
        match self.execution(connection, execute, text, prepared).await {
            Ok(()) => Ok(()),
            Err(failure) => self.fail(connection, failure).await,
        }
    }

    async fn execution(
        &mut self,
        connection: &mut Connection,
        execute: &Execute,
        text: &[u8],
        prepared: &Prepared,
    ) -> Fallible<()> {
        let dialect = self.dialect_for(connection, text).await?;
        let (statement, _) = Statement::first(text, prepared.origin.get().map_or(dialect, |origin| origin.dialect));
        let tag = statement.tag(Statement::query_tag(text, statement.dialect)?)?;
        let request = Request { statement: &statement, via: Via::Execute(execute), edited: false, more: false };
        let analysed = self.has_xid() || tag.is_some() || prepared.verb.may_write() || self.shadow.may_be_read_by(text);
        if !analysed
            || statement.call().is_some()
            || prepared.origin.is(&self.state)
            || !self.depends_on_session(connection, text)
        {
            return self.statement(connection, request, tag).await.map(drop);
        }
        // The database reads the statement as it did at the prepare, but our queries as the session is now.
        let now = self.load_state(connection).await?;
        let origin = prepared.origin.get();
        let origin = origin.ok_or_else(|| prepare_again("the session's settings at its prepare are not known"))?;
        if origin.dialect != now.dialect && !reads_alike_everywhere(text) {
            return Err(prepare_again("the character set or sql_mode has changed since it was prepared"));
        }
        let (then, current) = match (&origin.settings.schema, &now.settings.schema) {
            (Some(then), Some(current)) if then != current => (then, current),
            // No statement leads back to having no default schema.
            (Some(_), None) => return Err(prepare_again("the default schema has been dropped since it was prepared")),
            _ => return self.statement(connection, request, tag).await.map(drop),
        };
        self.use_schema(connection, &now, then).await?;
        let outcome = self.statement(connection, request, tag).await;
        if !matches!(outcome, Err(Failure::Fatal(_))) && self.use_schema(connection, &now, current).await.is_err() {
            return Err(Error::OutOfStep("the default schema could not be restored").into());
        }
        outcome.map(drop)
    }

    async fn use_schema(&mut self, connection: &mut Connection, state: &State, schema: &str) -> Fallible<()> {
        self.state.forget();
        connection.send_command(
            &[&[code::INIT_DB], &state.dialect.charset.encode(schema).unwrap_or_default()[..]].concat(),
        )?;
        match connection.read_result(0).await? {
            Reply::Err(error) => Err(Failure::Error(error)),
            _ => Ok(()),
        }
    }
}
