//! The errors of this port, by MySQL's names for them.

/// A code and its SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ErrorKind(pub u16, pub &'static [u8; 5]);

pub const ER_CON_COUNT_ERROR: ErrorKind = ErrorKind(1040, b"08004");
pub const ER_HANDSHAKE_ERROR: ErrorKind = ErrorKind(1043, b"08S01");
pub const ER_ACCESS_DENIED_ERROR: ErrorKind = ErrorKind(1045, b"28000");
pub const ER_UNKNOWN_COM_ERROR: ErrorKind = ErrorKind(1047, b"08S01");
pub const ER_PARSE_ERROR: ErrorKind = ErrorKind(1064, b"42000");
pub const ER_TOO_BIG_SELECT: ErrorKind = ErrorKind(1104, b"HY000");
pub const ER_NET_PACKET_TOO_LARGE: ErrorKind = ErrorKind(1153, b"08S01");
pub const ER_ERROR_DURING_COMMIT: ErrorKind = ErrorKind(1180, b"HY000");
pub const ER_WRONG_ARGUMENTS: ErrorKind = ErrorKind(1210, b"HY000");
pub const ER_OPTION_PREVENTS_STATEMENT: ErrorKind = ErrorKind(1290, b"HY000");
pub const ER_UNSUPPORTED_PS: ErrorKind = ErrorKind(1295, b"HY000");
pub const ER_SP_DOES_NOT_EXIST: ErrorKind = ErrorKind(1305, b"HY000");
pub const ER_XAER_NOTA: ErrorKind = ErrorKind(1397, b"XAE04");
pub const ER_XAER_RMFAIL: ErrorKind = ErrorKind(1399, b"XAE07");
pub const ER_XAER_OUTSIDE: ErrorKind = ErrorKind(1400, b"HY000");
pub const ER_XAER_RMERR: ErrorKind = ErrorKind(1401, b"XAE03");
pub const ER_CONNECT_TO_FOREIGN_DATA_SOURCE: ErrorKind = ErrorKind(1429, b"HY000");
