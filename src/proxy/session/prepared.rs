//! Prepared statements, which the database goes on reading as the session was when they were prepared.

use bytes::Bytes;

use super::client::Client;
use super::error::{Error, Result};
use super::pipeline::Pipeline;
use super::request::{Request, Via};
use super::transaction::Transaction;
use super::variables::{Snapshot, Variables, reads_alike_everywhere};
use super::verb::{Verb, may_lock_rows};
use super::{commit, functions};
use crate::plan::Refused;
use crate::proxy;
use crate::proxy::connection::{Command, Reply};
use crate::sql::{Function, Statement, TokenKind, may_hold_tag};
use crate::wire::code;
use crate::wire::command::Execute;

/// What is known of one prepared statement.
#[derive(Clone, Default)]
pub struct Prepared {
    verb: Verb,
    names_xid: bool,
    /// The session's variables as of the prepare.
    origin: Snapshot,
}

/// Prepares a statement: a call of one of rowback's functions in the proxy, and any other in the database.
pub async fn prepare(client: &mut Client<'_>, transaction: &mut Transaction, text: Bytes) -> proxy::Result<()> {
    if transaction.xa().is_some()
        && let Err(Error::Connection(lost)) = commit::notice_end(client, transaction).await
    {
        return Err(lost);
    }
    let verb = Verb::of(&text, client.dialect());
    let may_name_xid = may_hold_tag(&text) || Function::may_be_in(&text);
    // Asking for the variables would overwrite a count that a stored program may be about to read.
    let can_wait = client.server.diagnostics.has_counted_rows()
        && !may_name_xid
        && Statement::first(&text, client.dialect()).0.is(0, "CALL");
    // A failure here shows when the statement is executed under an xid, which is the only time that it matters.
    if client.server.variables.known().is_none()
        && !can_wait
        && depends_on_session(client, &text)
        && let Err(Error::Connection(lost)) = client.variables().await
    {
        return Err(lost);
    }
    let mut has_tag = false;
    let mut call = None;
    if may_name_xid {
        let dialect = client.dialect();
        let (statement, rest) = Statement::first(&text, dialect);
        let is_alone = rest.is_none_or(|rest| Statement::all(rest, dialect).all(|statement| statement.is_empty()));
        has_tag = Statement::all(&text, dialect).any(|statement| statement.tag(None) != Ok(None));
        call = statement.call().filter(|_| is_alone).zip(u16::try_from(statement.parameter_count()).ok());
    }
    match &call {
        Some((call, params)) => client.connection.prepare_local(text, *params, &[functions::column(call)]).await?,
        None => {
            let outcome = client.connection.relay(Command::Prepare(&text)).await?;
            if outcome.failed {
                client.server.diagnostics.note_relayed(&text, verb, outcome);
            }
        }
    }
    if let Some(statement) = client.connection.last_prepared() {
        let origin = client.server.variables.snapshot();
        statement.prepared = Prepared { verb, names_xid: has_tag || call.is_some(), origin };
    }
    Ok(())
}

impl Prepared {
    pub(super) fn verb(&self) -> Verb {
        self.verb
    }

    /// Whether it has a tag, or is a call of one of rowback's functions.
    pub(super) fn names_xid(&self) -> bool {
        self.names_xid
    }

    /// Sends an execution through the pipeline, in the default schema that the statement was prepared in.
    pub(super) async fn execute(&self, pipeline: &mut Pipeline<'_>, execute: &Execute, text: &[u8]) -> Result<()> {
        let dialect = pipeline.client.dialect_for(text).await?;
        let (statement, _) = Statement::first(text, self.origin.known().map_or(dialect, |origin| origin.dialect));
        let tag = statement.tag(Statement::query_tag(text, statement.dialect)?)?;
        let request = Request::new(&statement, Via::Execute(execute));
        let has_xid = pipeline.has_xid() || tag.is_some();
        let Some(schemas) = self.other_schema(&mut pipeline.client, &statement, has_xid).await? else {
            return pipeline.statement(request, tag).await.map(drop);
        };
        use_schema(&mut pipeline.client, &schemas.prepared_in).await?;
        let outcome = pipeline.statement(request, tag).await;
        if !outcome.as_ref().is_err_and(Error::is_fatal)
            && use_schema(&mut pipeline.client, &schemas.current).await.is_err()
        {
            return Err(Error::out_of_step("the default schema could not be restored"));
        }
        outcome.map(drop)
    }

    /// Compares the session with what it was at the prepare, since the proxy's own queries are read as it is now.
    /// Returns both default schemas if they differ, and refuses the statement if another difference matters.
    async fn other_schema(
        &self,
        client: &mut Client<'_>,
        statement: &Statement<'_>,
        has_xid: bool,
    ) -> Result<Option<Schemas>> {
        let text = statement.text;
        let is_analysed = has_xid || self.verb.may_write() || client.server.diagnostics.may_be_read_by(text);
        if !is_analysed
            || statement.call().is_some()
            || client.server.variables.is_unchanged_since(&self.origin)
            || !depends_on_session(client, text)
        {
            return Ok(None);
        }
        let now = client.variables().await?;
        let Some(origin) = self.origin.known() else {
            let unknown = prepare_again("the session's settings at its prepare are not known");
            return if has_xid { Err(unknown) } else { Ok(None) };
        };
        let is_captured = match has_xid {
            true => self.verb.may_write() || may_lock_rows(text),
            false => self.verb.may_write() && client.context.link.lock_modes().any_strict(),
        };
        if (origin.dialect != now.dialect && !reads_alike_everywhere(text))
            || (is_captured && parses_otherwise(statement, origin, &now))
        {
            return Err(prepare_again("the character set or sql_mode has changed since it was prepared"));
        }
        let encode = |schema: &str| now.dialect.charset.encode(schema).unwrap_or_default().into_owned();
        match (&origin.for_plan.schema, &now.for_plan.schema) {
            (Some(then), Some(current)) if then != current => {
                Ok(Some(Schemas { prepared_in: encode(then), current: encode(current) }))
            }
            // No statement leads back to having no default schema.
            (Some(_), None) => Err(prepare_again("the default schema has been dropped since it was prepared")),
            _ => Ok(None),
        }
    }
}

/// Two names of schemas, in the client's character set.
struct Schemas {
    prepared_in: Vec<u8>,
    current: Vec<u8>,
}

fn prepare_again(cause: &str) -> Error {
    Refused::new(cause, "prepare it again").into()
}

/// Whether a statement's meaning may depend on the default schema, the character set or `sql_mode`.
/// Any read counts, as it may lock rows or call a function that writes.
fn depends_on_session(client: &Client<'_>, text: &[u8]) -> bool {
    let (statement, _) = Statement::first_head(text, client.dialect());
    let uses_schema = statement.may_reach_programs() || statement.is(0, "CALL");
    !reads_alike_everywhere(text) || (uses_schema && statement.call().is_none() && statement.diagnostics().is_none())
}

/// Whether the statement's expressions may mean something else when they are parsed now.
fn parses_otherwise(statement: &Statement, then: &Variables, now: &Variables) -> bool {
    let has = |text: &str| statement.span().any(|at| statement.is(at, text));
    let has_string = statement.span().any(|at| statement.kind(at) == Some(TokenKind::String));
    let switched = |mode: &str| then.has_mode(mode) != now.has_mode(mode);
    (has_string && (then.collation != now.collation || switched("EMPTY_STRING_IS_NULL")))
        || (has("||") && switched("PIPES_AS_CONCAT"))
        || (has("NOT") && switched("HIGH_NOT_PRECEDENCE"))
        || (has("REAL") && switched("REAL_AS_FLOAT"))
        || (has("-") && switched("NO_UNSIGNED_SUBTRACTION"))
        || switched("ORACLE")
}

async fn use_schema(client: &mut Client<'_>, schema: &[u8]) -> Result<()> {
    client.server.variables.forget();
    client.connection.send_command(&[&[code::INIT_DB], schema].concat())?;
    match client.connection.read_result(0).await? {
        Reply::Err(error) => Err(Error::Server(error)),
        _ => Ok(()),
    }
}
