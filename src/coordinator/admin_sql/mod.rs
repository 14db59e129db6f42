//! The admin SQL port: the coordinator's operations, for any `mysql` shell. `docs/reference/admin-sql.md` describes it.
//!
//! `login` lets a client in, `session` carries its commands, `statement` reads them and `answer` runs them.
//!
//! It is built on `wire` and not on the opensrv-mysql crate. That one's 0.7 buffers whatever a stranger sends, frees a
//! packet before reading it when two arrive together, cannot finish `caching_sha2_password`, and links the system's zlib.

mod answer;
mod errors;
mod login;
mod packet;
mod session;
mod statement;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use self::errors::ErrorKind;
use crate::coordinator::Server;
use crate::coordinator::admission::{AdmissionControl, Ticket};
use crate::coordinator::api::describe;
use crate::files::Live;
use crate::net::Socket;
use crate::net::accept::{self, Limit};
use crate::wire::ErrPacket;

/// How many may be logging in, and how many logged in.
const MAX_CONNECTIONS: usize = 64;
const LOGIN_WITHIN: Duration = Duration::from_secs(10);
/// The version in the greeting. Clients go by its first numbers.
const VERSION: &str = concat!("8.0.0-rowback-", env!("CARGO_PKG_VERSION"));

/// Who may use the admin SQL port, and how.
pub struct Rules {
    /// The valid passwords. Without any, everybody is let in.
    pub passwords: Option<Live<Vec<String>>>,
    pub tls: Option<Live<TlsAcceptor>>,
}

/// An error for the client.
#[derive(Debug, PartialEq)]
struct SqlError(ErrorKind, String);

impl SqlError {
    fn new(kind: ErrorKind, message: impl std::fmt::Display) -> Self {
        Self(kind, crate::types::plain(&format!("rowback: {message}")))
    }

    fn encode(&self) -> Vec<u8> {
        let Self(ErrorKind(code, sql_state), message) = self;
        ErrPacket::new(*code, sql_state, &**message).encode()
    }
}

struct Port {
    server: Server,
    rules: Rules,
    slots: Semaphore,
}

/// Serves until the future is dropped.
pub async fn serve(listener: TcpListener, server: Server, rules: Rules) {
    let port = Arc::new(Port { server, rules, slots: Semaphore::new(MAX_CONNECTIONS) });
    let listener = AdmissionControl::new(MAX_CONNECTIONS).control(listener);
    accept::serve(listener, Limit::None, |(stream, ticket), _| {
        let port = port.clone();
        async move { ticket.run_until_evicted(serve_connection(&port, stream, &ticket)).await }
    })
    .await;
}

/// Logs a client in and runs its session.
async fn serve_connection(port: &Port, stream: TcpStream, ticket: &Ticket) {
    let address = ticket.address;
    let login = tokio::time::timeout(LOGIN_WITHIN, login::log_in(Socket::new(stream), &port.rules, &port.slots));
    let login = match login.await {
        Ok(Ok(login)) => login,
        // As a probe does.
        Ok(Err(error)) if error.kind() == std::io::ErrorKind::UnexpectedEof => return,
        Ok(Err(error)) => return ticket.log_refusal(&error.to_string()),
        Err(_) => return ticket.log_refusal(&format!("no login within {LOGIN_WITHIN:?}")),
    };
    ticket.admit();
    let operator = answer::Operator {
        server: port.server.clone(),
        by: describe("the admin SQL port", address, &[("user", Some(login.user.as_bytes()))]),
        user: login.user,
    };
    let passwords = port.rules.passwords.clone();
    let may_stay =
        move || passwords.as_ref().zip(login.password.as_ref()).is_none_or(|(all, it)| all.borrow().contains(it));
    if let Err(error) = session::run(login.stream, operator, may_stay).await {
        tracing::debug!(%address, %error, "a session on the admin SQL port broke off");
    }
}
