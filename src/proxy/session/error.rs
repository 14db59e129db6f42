//! Why a statement fails, and the error packet that its client gets for that.

use std::fmt::Display;

use crate::backend;
use crate::plan::{Cause, Refused};
use crate::proxy::Error as ConnectionError;
use crate::sql::{TagError, Unsupported};
use crate::types::{Refusal, Xid};
use crate::wire::{ErrPacket, Malformed, error_code as code};

pub type Result<T> = std::result::Result<T, Error>;

/// Why a statement fails. It becomes a packet only in [`Error::into_packet`].
#[derive(Debug)]
pub enum Error {
    /// The client's connection ends.
    Connection(ConnectionError),
    /// The database's own error, which the client gets as it is.
    Server(ErrPacket),
    /// One of the proxy's reads met an error in the statement's own expressions. The database may find an earlier one.
    Expression(ErrPacket),
    /// The statement cannot be undone. The database may have a better error for it, if it is simply wrong.
    Refused(Refused),
    /// The coordinator said no, or could not be asked.
    Coordinator(Refusal),
    /// A `NOWAIT` read met a global lock, on a server that has an error of its own for that.
    LockedNowait(Refusal),
    /// The statement cannot run under this xid, or needs one.
    CannotJoin(String),
    /// An argument of one of rowback's functions is wrong.
    BadArgument(String),
    /// The xid is not one that the coordinator knows.
    UnknownXid(String),
    /// The database has rolled an XA transaction back, with this error number.
    XaRolledBack(u16),
    /// One of the proxy's own connections has failed, for this cause, which may pass.
    OwnConnection(String),
    /// The statement has waited in vain for the write budget.
    BudgetExhausted,
    /// The client's command cannot be decoded.
    Malformed(Malformed),
    /// The local transaction could not become a branch for this cause, and has been rolled back.
    NotCommitted(Box<Error>),
}

/// Makes the packet of an error that is rowback's own.
pub fn packet(code: u16, sql_state: &[u8; 5], message: impl Display) -> ErrPacket {
    ErrPacket::new(code, sql_state, format!("rowback: {message}"))
}

/// Makes the packet of [`Error::CannotJoin`].
pub fn cannot_join_packet(message: impl Display) -> ErrPacket {
    packet(code::XAER_OUTSIDE, b"XAE09", message)
}

impl Error {
    pub fn cannot_join(message: impl Display) -> Self {
        Self::CannotJoin(message.to_string())
    }

    pub fn bad_argument(message: impl Display) -> Self {
        Self::BadArgument(message.to_string())
    }

    pub fn unknown_xid(message: impl Display) -> Self {
        Self::UnknownXid(message.to_string())
    }

    /// Makes the database's error for a statement that `KILL QUERY` has ended.
    pub fn interrupted() -> Self {
        Self::Server(ErrPacket::new(code::QUERY_INTERRUPTED, b"70100", "Query execution was interrupted"))
    }

    /// Ends the connection because the proxy has lost track of the database's replies.
    pub fn out_of_step(what: &'static str) -> Self {
        Self::Connection(ConnectionError::OutOfStep(what))
    }

    /// Ends the connection once the client has been sent `farewell`.
    pub fn fatal(farewell: ErrPacket) -> Self {
        Self::Connection(ConnectionError::Fatal(farewell))
    }

    /// Converts the answer to a request whose effect at the coordinator does not matter, as the statement is rolled back.
    pub fn nothing_done(refusal: Refusal) -> Self {
        Self::Coordinator(match refusal {
            Refusal::NoAnswer { reason } => Refusal::Unreachable { reason },
            other => other,
        })
    }

    /// Adds to an unknown xid's error which xid it is, as a tag may have come from far away.
    pub fn about(self, xid: &Xid) -> Self {
        match self {
            Self::Coordinator(unknown @ Refusal::Unknown) => Self::unknown_xid(format_args!("{xid}: {unknown}")),
            other => other,
        }
    }

    /// Whether the client's connection ends with this error.
    pub fn is_fatal(&self) -> bool {
        matches!(self, Self::Connection(_))
    }

    /// Whether the local transaction must now be rolled back, since the client is about to be told of a deadlock.
    pub fn ends_local_transaction(&self) -> bool {
        matches!(self, Self::Coordinator(Refusal::GaveWay { .. } | Refusal::Deadlock { .. }) | Self::OwnConnection(_))
    }

    /// Whether rowback raised this error, rather than the database.
    pub fn is_own(&self) -> bool {
        !matches!(self.cause(), Self::Server(_) | Self::Expression(_))
    }

    /// Returns the error itself, or why its local transaction was not committed.
    pub fn cause(&self) -> &Self {
        match self {
            Self::NotCommitted(cause) => cause,
            other => other,
        }
    }

    /// Returns the packet for the client, or the error that ends its connection.
    pub fn into_packet(self) -> std::result::Result<ErrPacket, ConnectionError> {
        Ok(match self {
            Self::Connection(error) => return Err(error),
            Self::NotCommitted(cause) => return cause.into_packet(),
            Self::Server(packet) | Self::Expression(packet) => packet,
            Self::Refused(refused) => {
                packet(code::NOT_SUPPORTED_YET, b"42000", format_args!("refused the statement because {refused}"))
            }
            Self::Coordinator(refusal) => refusal_packet(refusal),
            Self::LockedNowait(refusal) => packet(code::LOCK_NOWAIT, b"HY000", refusal),
            Self::CannotJoin(message) => cannot_join_packet(message),
            Self::BadArgument(message) => packet(code::WRONG_ARGUMENTS, b"HY000", message),
            Self::UnknownXid(message) => packet(code::XAER_NOTA, b"XAE04", message),
            Self::XaRolledBack(cause) => {
                let message = format!("the database gave up the local transaction (error {cause}); try again");
                packet(code::LOCK_DEADLOCK, b"40001", message)
            }
            Self::OwnConnection(cause) => {
                let message = format!("{cause}, so the local transaction was rolled back; run it again");
                packet(code::LOCK_DEADLOCK, b"40001", message)
            }
            Self::BudgetExhausted => {
                let message = "other large writes hold the proxy's memory; try again, or raise --write-budget-bytes";
                packet(code::LOCK_WAIT_TIMEOUT, b"HY000", message)
            }
            Self::Malformed(cause) => packet(code::MALFORMED_PACKET, b"HY000", cause),
        })
    }
}

fn refusal_packet(refusal: Refusal) -> ErrPacket {
    let (code, sql_state) = match refusal {
        Refusal::Unknown => (code::XAER_NOTA, b"XAE04"),
        Refusal::Committed => (code::XAER_RMFAIL, b"XAE07"),
        Refusal::RolledBack { .. } => (code::XA_RBROLLBACK, b"XA100"),
        Refusal::Blocked { .. } => (code::XAER_RMERR, b"XAE03"),
        Refusal::LockTimeout { .. } => (code::LOCK_WAIT_TIMEOUT, b"HY000"),
        Refusal::GaveWay { .. } | Refusal::Deadlock { .. } => (code::LOCK_DEADLOCK, b"40001"),
        Refusal::Invalid { .. } => (code::WRONG_ARGUMENTS, b"HY000"),
        Refusal::Unreachable { .. } => (code::CONNECT_TO_FOREIGN_DATA_SOURCE, b"HY000"),
        Refusal::NoAnswer { .. } => (code::ERROR_DURING_COMMIT, b"HY000"),
        Refusal::OwnBranch { .. } => (code::XAER_OUTSIDE, b"XAE09"),
    };
    packet(code, sql_state, refusal)
}

/// Whether the server's error says that the account lacks a privilege on a table.
pub fn is_denied(error: &ErrPacket) -> bool {
    matches!(error.code, code::DBACCESS_DENIED_ERROR | code::TABLEACCESS_DENIED_ERROR | code::COLUMNACCESS_DENIED_ERROR)
}

impl From<ConnectionError> for Error {
    fn from(error: ConnectionError) -> Self {
        Self::Connection(error)
    }
}

impl From<Malformed> for Error {
    fn from(cause: Malformed) -> Self {
        Self::Malformed(cause)
    }
}

impl From<Refused> for Error {
    fn from(refused: Refused) -> Self {
        Self::Refused(refused)
    }
}

impl From<Unsupported> for Error {
    fn from(cause: Unsupported) -> Self {
        Self::Refused(Refused::new(cause, Refused::RUN_OUTSIDE))
    }
}

impl From<TagError> for Error {
    fn from(cause: TagError) -> Self {
        match cause {
            TagError::Invalid(_) => Self::unknown_xid(cause),
            TagError::Two | TagError::Detached | TagError::InDynamicSql => Self::cannot_join(cause),
        }
    }
}

impl From<backend::Error> for Error {
    fn from(cause: backend::Error) -> Self {
        // Only a new connection helps, and a pool opens one when it has lost the old.
        if let backend::Error::Moved { .. } = cause {
            let message = format!("{cause}; this connection's local transaction is rolled back, so connect again");
            return Self::fatal(packet(code::ABORTING_CONNECTION, b"08S01", message));
        }
        // The database's own words may quote rows that the client's account cannot read.
        let words = cause.code().map_or_else(|| cause.to_string(), |code| format!("error {code}"));
        let words = format!("the proxy's own connection to the database failed ({words})");
        if may_pass(&cause) {
            return Self::OwnConnection(words);
        }
        // Any other error of the server's is about one of the proxy's queries, whose metadata may have been stale.
        let is_about_query = cause.code().is_some_and(|code| code != code::SPECIFIC_ACCESS_DENIED_ERROR);
        Self::Refused(if is_about_query && !cause.is_denied() {
            Refused::new(words, "try again").of(Cause::Transient)
        } else {
            Refused::new(words, "check the account in --backend with rowback doctor").of(Cause::Setup)
        })
    }
}

/// Whether a failure says nothing of the proxy's account or of its query, so that the same query may work later.
fn may_pass(cause: &backend::Error) -> bool {
    use backend::Error::{Lost, Timeout, Tls, Unexpected, Unreachable};
    const CODES: &[u16] = &[
        code::ABORTING_CONNECTION,
        code::CLIENT_INTERACTION_TIMEOUT,
        code::CON_COUNT_ERROR,
        code::CONNECTION_KILLED,
        code::NET_READ_INTERRUPTED,
        code::QUERY_INTERRUPTED,
        code::QUERY_TIMEOUT,
        code::SERVER_SHUTDOWN,
        code::STATEMENT_TIMEOUT,
        code::TOO_MANY_USER_CONNECTIONS,
        code::USER_LIMIT_REACHED,
    ];
    matches!(cause, Unreachable { .. } | Tls { .. } | Lost { .. } | Timeout { .. } | Unexpected)
        || cause.is_lock_conflict()
        || cause.code().is_some_and(|code| CODES.contains(&code))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_passing_failure_of_an_own_connection_invites_a_retry() {
        let answered = |code| backend::Error::Server { code, message: "a row's value".into() };
        for (cause, wanted) in [
            (backend::Error::Lost { reason: "reset".into() }, None),
            (backend::Error::Timeout { seconds: 5 }, None),
            (answered(code::CON_COUNT_ERROR), None),
            (answered(code::TABLEACCESS_DENIED_ERROR), Some(Cause::Setup)),
            (answered(code::SPECIFIC_ACCESS_DENIED_ERROR), Some(Cause::Setup)),
            (backend::Error::Login { user: "proxy".into(), detail: String::new() }, Some(Cause::Setup)),
            (answered(code::BAD_FIELD_ERROR), Some(Cause::Transient)),
        ] {
            let error = Error::from(cause.clone());
            let kind = if let Error::Refused(refused) = &error { Some(refused.kind) } else { None };
            assert_eq!((kind, error.ends_local_transaction()), (wanted, wanted.is_none()), "{cause}");
            let packet = error.into_packet().unwrap();
            assert_eq!(&packet.sql_state, if wanted.is_none() { b"40001" } else { b"42000" });
            assert!(!packet.to_string().contains("value"), "{packet}");
        }
    }
}
