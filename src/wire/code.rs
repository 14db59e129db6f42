//! The first byte of each command.

use mysql_common::constants::Command;

pub const QUIT: u8 = Command::COM_QUIT as u8;
pub const INIT_DB: u8 = Command::COM_INIT_DB as u8;
pub const QUERY: u8 = Command::COM_QUERY as u8;
pub const FIELD_LIST: u8 = Command::COM_FIELD_LIST as u8;
pub const REFRESH: u8 = Command::COM_REFRESH as u8;
/// `COM_SHUTDOWN`, which MySQL has retired and MariaDB still takes.
pub const SHUTDOWN: u8 = Command::COM_DEPRECATED_1 as u8;
pub const STATISTICS: u8 = Command::COM_STATISTICS as u8;
pub const PROCESS_INFO: u8 = Command::COM_PROCESS_INFO as u8;
pub const PROCESS_KILL: u8 = Command::COM_PROCESS_KILL as u8;
pub const DEBUG: u8 = Command::COM_DEBUG as u8;
pub const PING: u8 = Command::COM_PING as u8;
pub const CHANGE_USER: u8 = Command::COM_CHANGE_USER as u8;
pub const BINLOG_DUMP: u8 = Command::COM_BINLOG_DUMP as u8;
pub const REGISTER_REPLICA: u8 = Command::COM_REGISTER_SLAVE as u8;
pub const STMT_PREPARE: u8 = Command::COM_STMT_PREPARE as u8;
pub const STMT_EXECUTE: u8 = Command::COM_STMT_EXECUTE as u8;
pub const STMT_SEND_LONG_DATA: u8 = Command::COM_STMT_SEND_LONG_DATA as u8;
pub const STMT_CLOSE: u8 = Command::COM_STMT_CLOSE as u8;
pub const STMT_RESET: u8 = Command::COM_STMT_RESET as u8;
pub const SET_OPTION: u8 = Command::COM_SET_OPTION as u8;
pub const STMT_FETCH: u8 = Command::COM_STMT_FETCH as u8;
pub const BINLOG_DUMP_GTID: u8 = Command::COM_BINLOG_DUMP_GTID as u8;
pub const RESET_CONNECTION: u8 = Command::COM_RESET_CONNECTION as u8;
pub const STMT_BULK_EXECUTE: u8 = Command::COM_STMT_BULK_EXECUTE as u8;
