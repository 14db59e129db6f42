//! A client's commands, one after the other.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;

use super::budget::Share;
use super::connection::{Command, Connection, Reply, malformed};
use super::error::{Error, Result};
use super::leg::Socket;
use super::listener::Proxy;
use super::login;
use super::session::{Context, Session};
use crate::wire::command::Query;
use crate::wire::{ErrPacket, Expect, Status, code, error_code};

/// How long a client may take to accept its last error.
pub const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves one client until it leaves, or until it is outside a transaction once `stopping` is cancelled.
pub async fn serve(proxy: &Proxy, context: Arc<Context>, client: Socket, stopping: CancellationToken) -> Result<()> {
    // Rare paths are boxed, as every idle connection pays for the largest state that this task can be in.
    let Some(mut connection) = Box::pin(login::log_in(proxy, client)).await? else { return Ok(()) };
    connection.share = Share::of(context.budget.clone());
    let mut session = Session::new(context);
    let outcome = serve_commands(proxy, &mut connection, &mut session, stopping).await;
    drop(session);
    Box::pin(tokio::time::timeout(FAREWELL_TIMEOUT, part(&mut connection, &outcome))).await.ok();
    outcome
}

async fn part(connection: &mut Connection, outcome: &Result<()>) {
    if outcome.is_ok() {
        // Without this, the database logs an aborted connection.
        connection.backend.queue_command(&[&[code::QUIT]]);
        connection.backend.flush().await.ok();
    }
    if let Err(Error::Fatal(error)) = outcome {
        connection.backend.shut_down().await;
        connection.client.refuse(&error.encode()).await;
    }
}

async fn serve_commands(
    proxy: &Proxy,
    connection: &mut Connection,
    session: &mut Session,
    stopping: CancellationToken,
) -> Result<()> {
    let mut stopping = pin!(stopping.cancelled());
    loop {
        // An error hides the flags, and without autocommit the failed statement may have begun a transaction.
        let status = connection.status();
        let in_transaction = status.has(Status::IN_TRANSACTION) || (connection.failed() && !connection.autocommit());
        tokio::select! {
            biased;
            () = &mut stopping, if !in_transaction => return Ok(()),
            started = connection.wait_for_command() => started?,
        }
        let command = connection.read_command().await?;
        match command.first().copied() {
            Some(code::QUIT) => return Ok(()),
            Some(code::QUERY) => match Query::parse(command, connection.capabilities()) {
                Ok(query) => session.query(connection, query).await?,
                Err(cause) => connection.reply(&Reply::Err(malformed(cause))).await?,
            },
            Some(code::STMT_EXECUTE | code::STMT_BULK_EXECUTE) => match connection.begin_execute(command) {
                Ok(execute) => session.execute(connection, execute).await?,
                Err(error) => connection.reply(&Reply::Err(error)).await?,
            },
            Some(code::STMT_PREPARE) => {
                connection.begin_prepare();
                // The text outlives the command, and must not keep the read buffer with it.
                session.prepare(connection, Bytes::copy_from_slice(&command[1..])).await?;
            }
            Some(code::STMT_SEND_LONG_DATA) => connection.hold_long_data(&command),
            Some(code::STMT_CLOSE) => connection.close_statement(&command),
            Some(code::STMT_RESET | code::STMT_FETCH) => connection.reset_or_fetch(&command).await?,
            Some(code::CHANGE_USER) => {
                Box::pin(connection.return_multi_statements()).await?;
                Box::pin(login::change_user(proxy, connection, &command)).await?;
                // Servers reset the session before they check the login, so also when they refuse it.
                connection.forget_statements();
                session.reset();
            }
            _ => serve_other(connection, session, &command).await?,
        }
        connection.share.settle(session.branch_bytes());
        connection.finish_command().await?;
    }
}

async fn serve_other(connection: &mut Connection, session: &mut Session, command: &[u8]) -> Result<()> {
    if Expect::of(command).is_none() {
        return connection
            .reply(&Reply::Err(ErrPacket::new(error_code::UNKNOWN_COM_ERROR, b"08S01", "Unknown command")))
            .await;
    }
    if command.first() == Some(&code::REFRESH) && session.has_xid() {
        let message = "rowback: refused COM_REFRESH because it commits the local transaction; send it outside the xid";
        return connection.reply(&Reply::Err(ErrPacket::new(error_code::NOT_SUPPORTED_YET, b"42000", message))).await;
    }
    if connection.relay(Command::Other(command)).await?.failed {
        return Ok(());
    }
    match *command {
        [code::INIT_DB, ..] => session.schema_changed(),
        [code::SET_OPTION, option, ..] => connection.multi_statements = option == 0,
        [code::PROCESS_KILL, a, b, c, d, ..] => session.killed(u32::from_le_bytes([a, b, c, d])),
        [code::RESET_CONNECTION, ..] => {
            connection.forget_statements();
            session.reset();
        }
        _ => {}
    }
    Ok(())
}
