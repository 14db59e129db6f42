//! A statement that capture has refused, run as it is inside an XA transaction.
//!
//! Its replies are held back: under autocommit the client must not see a success before the branch is prepared.

use super::footprint::{ENDS_TRANSACTION, Footprint, Search};
use crate::plan::{Cause, Refused, Row};
use crate::proxy::connection::{Outcome, Reply};
use crate::proxy::session::attempt::{STATEMENT_ROLLBACK, STATEMENT_SAVEPOINT};
use crate::proxy::session::batch;
use crate::proxy::session::client::Client;
use crate::proxy::session::commit::{self, Begun};
use crate::proxy::session::error::{Error, Result};
use crate::proxy::session::locker::Locker;
use crate::proxy::session::request::Request;
use crate::proxy::session::transaction::Transaction;
use crate::proxy::session::verb::Verb;
use crate::proxy::session::write::as_committed;
use crate::sql::{Dialect, Parsed, Statement, TableRef, Unsupported};
use crate::types::{Holding, Owner, TableName, Why, Xid};
use crate::wire::{OkPacket, Status, error_code as code};

/// Runs a statement without images, and answers it. `refused` is why it has none. Returns whether it succeeded.
pub async fn run_uncaptured(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    request: Request<'_>,
    parsed: &std::result::Result<Parsed, Unsupported>,
    xid: &Xid,
    refused: Refused,
) -> Result<bool> {
    // The refusal may have come of an error that ended the transaction.
    let was_in_xa = transaction.xa().is_some();
    commit::notice_end(client, transaction).await?;
    let autocommits = client.autocommits();
    if was_in_xa != transaction.xa().is_some() || autocommits == was_in_xa {
        return Err(refused.into());
    }
    if autocommits {
        client.check_may_begin()?;
    }

    // Its rows cannot be named, so it waits for every undecided undo record that it might meet.
    let footprint = footprint(client, transaction, request.statement, parsed, &refused).await?;
    let context = client.context.clone();
    let mut locker = Locker::new(&context, client.instance().await?, Owner::Transaction(xid.clone()), None);
    let locks_rows = matches!(parsed, Ok(Parsed::Read { locking }) if !locking.is_empty());
    let holding = if transaction.may_hold_row_locks() { Holding::OtherRows } else { Holding::Nothing };
    locker.outwait(client.connection, footprint.scope().filter(|_| !locks_rows), holding).await?;

    if autocommits {
        super::start(client, transaction, xid).await?;
    } else {
        batch::ok(client.connection, STATEMENT_SAVEPOINT).await?;
    }
    transaction.note_row_locks();
    let replies =
        locker.watch(client.connection.id(), request.run_all(client.connection, context.limits().bytes)).await;
    let mut replies = match replies.and_then(|replies| screen(replies, &locker)) {
        Ok(replies) => replies,
        Err(error) => return take_back(client, transaction, autocommits, error).await,
    };
    let failed = matches!(replies.last(), Some(Reply::Err(_)));
    let warnings = batch::rows(client.connection, b"SHOW WARNINGS").await?;
    commit::notice_end(client, transaction).await?;

    // What a program did before its error stays, as it would without rowback.
    let may_have_written = footprint.may_write()
        && (!failed || footprint.runs_programs || request.statement.is_compound())
        && transaction.xa().is_some()
        && !client.connection.status().has(Status::IN_READ_ONLY_TRANSACTION);
    if may_have_written {
        // Undo records that were stored while it ran may be of rows that it then wrote. Their rollback cannot wait
        // for the client to commit.
        if let Err(error) = locker.outwait(client.connection, footprint.scope(), Holding::OtherRows).await {
            return take_back(client, transaction, autocommits, error).await;
        }
        transaction.note_uncaptured_write(xid, why(refused.kind, &footprint), footprint.written);
    }
    if autocommits && transaction.xa().is_some() {
        let ended = commit::commit(client, transaction, Begun::ByProxy { optimistic: None }).await?;
        if let Some((last, earlier)) = replies.split_last_mut() {
            earlier.iter_mut().for_each(|reply| as_committed(reply, &OkPacket::default()));
            as_committed(last, &ended);
        }
    }
    answer(client, request, replies, warnings).await
}

/// Returns the reason, for operators, why a branch is prepared.
fn why(cause: Cause, footprint: &Footprint) -> Why {
    match cause {
        Cause::Statement if footprint.runs_programs => Why::Program,
        Cause::Statement | Cause::Transient => Why::Statement,
        Cause::Table | Cause::UndoOff => Why::Table,
        Cause::Trigger => Why::Trigger,
        Cause::Program => Why::Program,
        Cause::Limit => Why::Limit,
        Cause::Setup => Why::Setup,
    }
}

/// Gives the client the replies that were held back. Returns whether the statement succeeded.
async fn answer(
    client: &mut Client<'_>,
    request: Request<'_>,
    mut replies: Vec<Reply>,
    warnings: Vec<Row>,
) -> Result<bool> {
    let statement = request.statement;
    let has_rows = replies.iter().any(|reply| matches!(reply, Reply::Rows(_)));
    let outcome = Outcome { status: client.connection.status(), ..Outcome::default() };
    client.server.diagnostics.note_relayed(statement.text, if has_rows { Verb::Select } else { Verb::Other }, outcome);
    client.server.variables.forget();
    let last = replies.pop().ok_or(Error::out_of_step("a statement got no reply"))?;
    client.server.diagnostics.note_reply(&last, warnings, statement.dialect.server.mariadb);
    for reply in &replies {
        client.connection.reply(reply).await?;
    }
    request.answer(client.connection, last).await
}

/// Undoes what the statement has written, and fails with `error`.
async fn take_back(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    autocommits: bool,
    error: Error,
) -> Result<bool> {
    if !error.is_fatal() && (autocommits || batch::ok(client.connection, STATEMENT_ROLLBACK).await.is_err()) {
        commit::roll_back(client, transaction).await?;
    }
    Err(error)
}

/// Finds the tables that the statement may reach, and refuses it if XA could not undo it either.
async fn footprint(
    client: &mut Client<'_>,
    transaction: &mut Transaction,
    statement: &Statement<'_>,
    parsed: &std::result::Result<Parsed, Unsupported>,
    refused: &Refused,
) -> Result<Footprint> {
    let variables = client.variables().await?;
    let executed = client.server.dynamic_sql.text(client.connection, statement).await?;
    let instance = client.instance().await?;
    let catalog = instance.catalog();
    let schema = variables.for_plan.schema.as_deref().unwrap_or_default();
    catalog.refresh().await?;
    let named: Vec<_> = match parsed {
        Ok(Parsed::Insert(insert)) => vec![insert.table.mention()],
        Ok(Parsed::Change(change)) if change.from.is_single() => change.targets().map(TableRef::mention).collect(),
        _ if statement.is(0, "LOAD") => statement.written_tables(0),
        _ => Vec::new(),
    };
    // Nothing says that a table which the proxy cannot see is transactional.
    for (qualifier, table) in named {
        if catalog.table(&TableName { schema: qualifier.unwrap_or_else(|| schema.into()), table }).await?.is_none() {
            return Err(refused.clone().into());
        }
    }
    // The statement may have been read without the session's settings, where its tokens do not depend on them.
    let dialect = Dialect { oracle: variables.dialect.oracle, ..statement.dialect };
    let statement = Statement::first(statement.text, dialect).0.through(statement.text);
    let search = Search::new(catalog, variables.dialect.server, client.context.limits().nesting).await?;
    let footprint = search.run(&statement, executed, schema).await?;
    let policy = client.context.table_policy(transaction).await?;
    if let Some(xid) = transaction.xid().cloned() {
        transaction.join(&xid).fix_policy(&policy);
    }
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

/// Turns the replies that the client must not get into errors.
fn screen(replies: Vec<Reply>, locker: &Locker) -> Result<Vec<Reply>> {
    if replies.iter().any(|reply| matches!(reply, Reply::TooLarge { .. })) {
        let cause = "its results are larger than the proxy may hold back";
        return Err(Refused::new(cause, "return fewer rows, or raise --max-branch-bytes").of(Cause::Limit).into());
    }
    match replies.last() {
        // The server gives this for a statement that would end an XA transaction.
        Some(Reply::Err(error)) if error.code == code::XAER_RMFAIL && error.sql_state == *b"XAE07" => {
            Err(Refused::new(ENDS_TRANSACTION, Refused::RUN_OUTSIDE).of(Cause::Program).into())
        }
        Some(Reply::Err(error)) if locker.has_killed(error) => Err(Locker::own_branch_error()),
        _ => Ok(replies),
    }
}
