//! What can go wrong on the proxy's own connections.

use super::ServerId;
use crate::wire::error_code;

/// A failure of one of the proxy's own connections. Each message is one line, and holds no password.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("cannot reach the database at {address} ({reason}); check that it runs, and the address in --backend")]
    Unreachable { address: String, reason: String },
    #[error("TLS to the database at {address} failed ({reason}); check ssl-mode and ssl-ca in --backend")]
    Tls { address: String, reason: String },
    #[error("the database refused the login of '{user}'{detail}; check the user and the password in --backend")]
    Login { user: String, detail: String },
    #[error("the schema '{schema}' does not exist; create it, or correct its name in --backend")]
    UnknownSchema { schema: String },
    #[error("the connection to the database was lost ({reason})")]
    Lost { reason: String },
    #[error("the database's address has moved from the server {from} to {to}")]
    Moved { from: ServerId, to: ServerId },
    #[error("the database did not answer within {seconds} s")]
    Timeout { seconds: u64 },
    /// `message` may quote row values.
    #[error("the database answered error {code}: {message}")]
    Server { code: u16, message: String },
    #[error("the database's answer is larger than it may be")]
    TooLarge,
    #[error("the database gave an answer of an unexpected form")]
    Unexpected,
    /// The server, the account or rowback's tables are not as they must be. The text gives the remedy.
    #[error("{0}")]
    Setup(String),
}

impl Error {
    /// Returns the server's error number, if it answered with one.
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Server { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// Returns whether a wait for a row or a table ran out, or ended in a deadlock.
    pub fn is_lock_conflict(&self) -> bool {
        matches!(self.code(), Some(error_code::LOCK_WAIT_TIMEOUT | error_code::LOCK_DEADLOCK | error_code::LOCK_NOWAIT))
    }

    /// Returns whether the server refused a write because it, the table or the transaction is read-only.
    pub fn is_read_only(&self) -> bool {
        matches!(
            self.code(),
            Some(
                error_code::OPEN_AS_READONLY
                    | error_code::OPTION_PREVENTS_STATEMENT
                    | error_code::CANT_EXECUTE_IN_READ_ONLY_TRANSACTION
                    | error_code::READ_ONLY_MODE
            )
        )
    }

    /// Returns whether the account lacks a privilege on a schema, table or column.
    pub fn is_denied(&self) -> bool {
        matches!(
            self.code(),
            Some(
                error_code::DBACCESS_DENIED_ERROR
                    | error_code::TABLEACCESS_DENIED_ERROR
                    | error_code::COLUMNACCESS_DENIED_ERROR
            )
        )
    }
}

impl From<mysql_async::Error> for Error {
    fn from(error: mysql_async::Error) -> Self {
        match error {
            mysql_async::Error::Server(error) => Self::Server { code: error.code, message: error.message },
            other => Self::Lost { reason: root_cause(&other) },
        }
    }
}

/// Returns the text of the innermost source of `error`.
pub(super) fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
