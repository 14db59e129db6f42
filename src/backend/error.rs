//! What can go wrong on the proxy's own connections.

use super::ServerId;

/// The server's error numbers that rowback acts on.
pub mod code {
    pub const SCHEMA_DENIED: u16 = 1044;
    pub const LOGIN_DENIED: u16 = 1045;
    pub const UNKNOWN_SCHEMA: u16 = 1049;
    pub const DUPLICATE: u16 = 1062;
    pub const TABLE_DENIED: u16 = 1142;
    pub const COLUMN_DENIED: u16 = 1143;
    pub const UNKNOWN_TABLE: u16 = 1146;
    pub const LOCK_TIMEOUT: u16 = 1205;
    pub const DEADLOCK: u16 = 1213;
    pub const PRIVILEGE_NEEDED: u16 = 1227;
    pub const XA_UNKNOWN: u16 = 1397;
    pub const XA_ERROR: u16 = 1401;
    pub const XA_ROLLED_BACK: u16 = 1402;
    pub const XA_NAME_TAKEN: u16 = 1440;
    pub const READ_ONLY: [u16; 4] = [1036, 1290, 1792, 1836];
    pub const LOGIN_METHOD_DENIED: u16 = 1698;
    /// MySQL's answer to `NOWAIT`; MariaDB's is `LOCK_TIMEOUT`.
    pub const LOCKED: u16 = 3572;
}

/// Each message is one line, and holds no password.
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
    #[error("the database gave an answer of an unexpected form")]
    Unexpected,
    /// The server, the account or rowback's tables are not as they must be. The text gives the remedy.
    #[error("{0}")]
    Setup(String),
}

impl Error {
    /// The server's error number, if it answered with one.
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Server { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// A wait for a row or a table ran out, or ended in a deadlock.
    pub fn is_lock_conflict(&self) -> bool {
        matches!(self.code(), Some(code::LOCK_TIMEOUT | code::DEADLOCK | code::LOCKED))
    }

    pub fn is_read_only(&self) -> bool {
        self.code().is_some_and(|number| code::READ_ONLY.contains(&number))
    }

    pub fn is_denied(&self) -> bool {
        matches!(self.code(), Some(code::SCHEMA_DENIED | code::TABLE_DENIED | code::COLUMN_DENIED))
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

pub(super) fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
