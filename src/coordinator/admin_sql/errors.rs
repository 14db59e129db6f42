//! The errors of this port, by MySQL's names for them.

use crate::wire::error_code;

/// An error number and its SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ErrorKind(pub u16, pub &'static [u8; 5]);

pub const ER_CON_COUNT_ERROR: ErrorKind = ErrorKind(error_code::CON_COUNT_ERROR, b"08004");
pub const ER_HANDSHAKE_ERROR: ErrorKind = ErrorKind(error_code::HANDSHAKE_ERROR, b"08S01");
pub const ER_ACCESS_DENIED_ERROR: ErrorKind = ErrorKind(error_code::ACCESS_DENIED_ERROR, b"28000");
pub const ER_UNKNOWN_COM_ERROR: ErrorKind = ErrorKind(error_code::UNKNOWN_COM_ERROR, b"08S01");
pub const ER_PARSE_ERROR: ErrorKind = ErrorKind(error_code::PARSE_ERROR, b"42000");
pub const ER_TOO_BIG_SELECT: ErrorKind = ErrorKind(error_code::TOO_BIG_SELECT, b"HY000");
pub const ER_NET_PACKET_TOO_LARGE: ErrorKind = ErrorKind(error_code::NET_PACKET_TOO_LARGE, b"08S01");
pub const ER_ERROR_DURING_COMMIT: ErrorKind = ErrorKind(error_code::ERROR_DURING_COMMIT, b"HY000");
pub const ER_WRONG_ARGUMENTS: ErrorKind = ErrorKind(error_code::WRONG_ARGUMENTS, b"HY000");
pub const ER_OPTION_PREVENTS_STATEMENT: ErrorKind = ErrorKind(error_code::OPTION_PREVENTS_STATEMENT, b"HY000");
pub const ER_UNSUPPORTED_PS: ErrorKind = ErrorKind(error_code::UNSUPPORTED_PS, b"HY000");
pub const ER_SP_DOES_NOT_EXIST: ErrorKind = ErrorKind(error_code::SP_DOES_NOT_EXIST, b"HY000");
pub const ER_XAER_NOTA: ErrorKind = ErrorKind(error_code::XAER_NOTA, b"XAE04");
pub const ER_XAER_RMFAIL: ErrorKind = ErrorKind(error_code::XAER_RMFAIL, b"XAE07");
pub const ER_XAER_OUTSIDE: ErrorKind = ErrorKind(error_code::XAER_OUTSIDE, b"HY000");
pub const ER_XAER_RMERR: ErrorKind = ErrorKind(error_code::XAER_RMERR, b"XAE03");
pub const ER_CONNECT_TO_FOREIGN_DATA_SOURCE: ErrorKind =
    ErrorKind(error_code::CONNECT_TO_FOREIGN_DATA_SOURCE, b"HY000");
