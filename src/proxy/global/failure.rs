//! Why a statement fails, and the error that its client gets.

use std::fmt::Display;

use crate::backend;
use crate::plan::{Cause, Refused};
use crate::proxy::Error;
use crate::sql::{TagError, Unsupported};
use crate::types::{Refusal, Xid};
use crate::wire::{ErrPacket, Malformed};

pub type Fallible<T> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    /// The connection ends.
    Fatal(Error),
    /// The statement cannot be undone. The database may have a better error for it, if it is simply wrong.
    Refused(Refused),
    /// One of our reads met an error in the statement's own expressions. The database may find an earlier one.
    Expression(ErrPacket),
    Coordinator(Refusal),
    /// The client gets this as it is.
    Error(ErrPacket),
}

pub fn error(code: u16, sql_state: &[u8; 5], message: impl Display) -> ErrPacket {
    ErrPacket::new(code, sql_state, format!("rowback: {message}"))
}

impl Failure {
    pub fn cannot_join(message: impl Display) -> Self {
        Self::Error(error(1400, b"XAE09", message))
    }

    pub fn bad_argument(message: impl Display) -> Self {
        Self::Error(error(1210, b"HY000", message))
    }

    pub fn unknown_xid(message: impl Display) -> Self {
        Self::Error(error(1397, b"XAE04", message))
    }

    /// Says which xid is unknown, as a tag may have come from far away.
    pub fn about(self, xid: &Xid) -> Self {
        match self {
            Self::Coordinator(unknown @ Refusal::Unknown) => Self::unknown_xid(format_args!("{xid}: {unknown}")),
            other => other,
        }
    }

    /// Error 1213 tells a client that its local transaction is gone.
    pub fn ends_local_transaction(&self) -> bool {
        matches!(self, Self::Coordinator(Refusal::GaveWay { .. } | Refusal::Deadlock { .. }))
    }

    /// For a request whose effect at the coordinator does not matter, because the statement is rewound.
    pub fn nothing_done(refusal: Refusal) -> Self {
        Self::Coordinator(match refusal {
            Refusal::NoAnswer { reason } => Refusal::Unreachable { reason },
            other => other,
        })
    }

    pub fn into_packet(self) -> Result<ErrPacket, Error> {
        let refusal = match self {
            Self::Fatal(error) => return Err(error),
            Self::Error(packet) | Self::Expression(packet) => return Ok(packet),
            Self::Refused(refused) => {
                return Ok(error(1235, b"42000", format_args!("refused the statement because {refused}")));
            }
            Self::Coordinator(refusal) => refusal,
        };
        let (code, sql_state) = match refusal {
            Refusal::Unknown => (1397, b"XAE04"),
            Refusal::Committed => (1399, b"XAE07"),
            Refusal::RolledBack { .. } => (1402, b"XA100"),
            Refusal::Blocked { .. } => (1401, b"XAE03"),
            Refusal::LockTimeout { .. } => (1205, b"HY000"),
            Refusal::GaveWay { .. } | Refusal::Deadlock { .. } => (1213, b"40001"),
            Refusal::Invalid { .. } => (1210, b"HY000"),
            Refusal::Unreachable { .. } => (1429, b"HY000"),
            Refusal::NoAnswer { .. } => (1180, b"HY000"),
            Refusal::OwnBranch { .. } => (1400, b"XAE09"),
        };
        Ok(error(code, sql_state, refusal))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl From<Malformed> for Failure {
    fn from(cause: Malformed) -> Self {
        Self::Error(error(1835, b"HY000", cause))
    }
}

impl From<Refused> for Failure {
    fn from(refused: Refused) -> Self {
        Self::Refused(refused)
    }
}

impl From<Unsupported> for Failure {
    fn from(cause: Unsupported) -> Self {
        Self::Refused(Refused::new(cause, Refused::RUN_OUTSIDE))
    }
}

impl From<TagError> for Failure {
    fn from(cause: TagError) -> Self {
        match cause {
            TagError::Invalid(_) => Self::unknown_xid(cause),
            TagError::Two | TagError::Detached | TagError::InDynamicSql => Self::cannot_join(cause),
        }
    }
}

impl From<backend::Error> for Failure {
    fn from(cause: backend::Error) -> Self {
        // Only a new connection helps, and a pool opens one when it has lost the old.
        if let backend::Error::Moved { .. } = cause {
            let message = format!("{cause}; this connection's local transaction is rolled back, so connect again");
            return Self::Fatal(Error::Fatal(error(1152, b"08S01", message)));
        }
        // The database's own words may quote rows that the client's account cannot read.
        let cause = cause.code().map_or_else(|| cause.to_string(), |code| format!("error {code}"));
        let cause = format!("the proxy's own connection to the database failed ({cause})");
        Self::Refused(Refused::new(cause, "try again, or check the account in --backend").of(Cause::Transient))
    }
}
