//! Follows a reply payload by payload, to learn what each one is and where the reply ends.
//!
//! The protocol does not mark the end of a reply, and a payload's meaning depends on those before it. The tracker
//! needs only the first [`Tracker::HEAD_BYTES`] of each, so rows of any size can stream past it.

use super::encoding::Reader;
use super::frame::FULL_BYTES;
use super::{Capabilities, Malformed, Status, code};

/// The shape of the reply to a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expect {
    /// OK packets and result sets, for as long as each says that more follow.
    Results,
    /// The same, but a result set may end after its columns, with the rows left in a cursor.
    ResultsOrCursor,
    Prepared,
    /// Payloads up to an EOF packet.
    Rows,
    /// One OK or EOF packet.
    Acknowledgement,
    /// One payload of text.
    Text,
}

impl Expect {
    /// Returns the shape of the reply to `command`, or `None` if it has no reply, starts a dialogue, or is unknown.
    pub fn of(command: &[u8]) -> Option<Self> {
        use code::*;
        Some(match *command.first()? {
            STMT_EXECUTE if super::command::asks_for_cursor(command) => Self::ResultsOrCursor,
            QUERY | STMT_EXECUTE | STMT_BULK_EXECUTE | PROCESS_INFO => Self::Results,
            STMT_PREPARE => Self::Prepared,
            STMT_FETCH | FIELD_LIST | BINLOG_DUMP | BINLOG_DUMP_GTID => Self::Rows,
            INIT_DB | REFRESH | SHUTDOWN | PROCESS_KILL | DEBUG | PING | REGISTER_REPLICA | STMT_RESET | SET_OPTION
            | RESET_CONNECTION => Self::Acknowledgement,
            STATISTICS => Self::Text,
            _ => return None,
        })
    }
}

/// What a payload is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// An OK or EOF packet. Its status flags are at offset `status_at`. It ends a result, unless it only parts the
    /// definitions from what follows them.
    End {
        status: Status,
        warnings: u16,
        status_at: usize,
        ends_result: bool,
    },
    /// An ERR packet, which ends the whole reply.
    Error,
    /// MariaDB's report on a long statement.
    Progress,
    /// The server asks the client for a file, and goes on once it has it.
    FileRequest,
    /// Starts a result set. With `cached`, the client is taken to know the definitions, and none follow.
    ColumnCount {
        cached: bool,
    },
    Prepared {
        id: u32,
        params: u16,
        columns: u16,
    },
    Param,
    Column,
    Row,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Start,
    Params { left: u16, columns: u16 },
    ParamsEnd { columns: u16 },
    Columns { left: u64 },
    ColumnsEnd,
    Rows,
    Done,
}

/// The position in one reply.
#[derive(Debug, Clone, Copy)]
pub struct Tracker {
    expect: Expect,
    capabilities: Capabilities,
    state: State,
    /// The current result holds a procedure's OUT parameters, so the procedure's own OK packet follows. In the old EOF
    /// style, MySQL says so only before the rows.
    out_params: bool,
}

impl Tracker {
    /// Enough for an OK packet's marker, two longest integers, status and warnings.
    pub const HEAD_BYTES: usize = 23;

    pub fn new(expect: Expect, capabilities: Capabilities) -> Self {
        let state = if expect == Expect::Rows { State::Rows } else { State::Start };
        Self { expect, capabilities, state, out_params: false }
    }

    /// Whether the reply has ended.
    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// Whether the next payload, unless it is an error, is a column definition.
    pub fn in_columns(&self) -> bool {
        matches!(self.state, State::Columns { .. })
    }

    /// Takes the next payload: `head` is its start, and `length` is that of its first packet.
    pub fn next(&mut self, head: &[u8], length: usize) -> Result<Part, Malformed> {
        let first = head.first().copied();
        if first == Some(0xff) {
            if head.starts_with(&[0xff; 3]) {
                return Ok(Part::Progress);
            }
            self.state = State::Done;
            return Ok(Part::Error);
        }
        match self.state {
            // A row can start with 0xfe too, but only with a value so long that it fills the packet.
            State::Rows if first == Some(0xfe) && length < FULL_BYTES => self.end_result(head),
            State::Rows => Ok(Part::Row),
            State::Start => self.start(head),
            State::Params { left, columns } => {
                self.state = self.params(left - 1, columns);
                Ok(Part::Param)
            }
            State::ParamsEnd { columns } => {
                self.state = self.prepared_columns(columns);
                self.separator(head)
            }
            State::Columns { left } => {
                self.state = self.columns(left - 1);
                Ok(Part::Column)
            }
            State::ColumnsEnd => {
                let status = self.flags(head)?.0;
                if self.expect == Expect::ResultsOrCursor && status.has(Status::CURSOR_EXISTS) {
                    return self.end_result(head);
                }
                self.out_params = status.has(Status::OUT_PARAMS);
                self.state = self.after_columns();
                self.separator(head)
            }
            State::Done => Err(Malformed("it follows the end of a reply")),
        }
    }

    fn start(&mut self, head: &[u8]) -> Result<Part, Malformed> {
        let mut reader = Reader::new(head);
        match (self.expect, head.first()) {
            (Expect::Text, _) => {
                self.state = State::Done;
                Ok(Part::Row)
            }
            (Expect::Prepared, Some(0)) => {
                reader.u8()?;
                let id = reader.u32()?;
                let columns = reader.u16()?;
                let params = reader.u16()?;
                self.state = if params > 0 { self.params(params, columns) } else { self.prepared_columns(columns) };
                Ok(Part::Prepared { id, params, columns })
            }
            (Expect::Results | Expect::ResultsOrCursor | Expect::Acknowledgement, Some(0 | 0xfe)) => {
                self.end_result(head)
            }
            (Expect::Results | Expect::ResultsOrCursor, Some(0xfb)) => Ok(Part::FileRequest),
            (Expect::Results | Expect::ResultsOrCursor, _) => {
                let count = reader.varint()?;
                let cached = self.capabilities.has(Capabilities::CACHE_METADATA) && reader.rest().first() == Some(&0);
                self.state = self.columns(if cached { 0 } else { count });
                Ok(Part::ColumnCount { cached })
            }
            _ => Err(Malformed("it does not answer the command")),
        }
    }

    fn params(&self, left: u16, columns: u16) -> State {
        match left {
            0 if self.capabilities.has(Capabilities::DEPRECATE_EOF) => self.prepared_columns(columns),
            0 => State::ParamsEnd { columns },
            _ => State::Params { left, columns },
        }
    }

    fn prepared_columns(&self, count: u16) -> State {
        if count == 0 { State::Done } else { self.columns(count.into()) }
    }

    fn columns(&self, left: u64) -> State {
        match left {
            0 if self.capabilities.has(Capabilities::DEPRECATE_EOF) => self.after_columns(),
            0 => State::ColumnsEnd,
            _ => State::Columns { left },
        }
    }

    fn after_columns(&self) -> State {
        if self.expect == Expect::Prepared { State::Done } else { State::Rows }
    }

    fn separator(&self, head: &[u8]) -> Result<Part, Malformed> {
        let (status, warnings, status_at) = self.flags(head)?;
        Ok(Part::End { status, warnings, status_at, ends_result: false })
    }

    fn end_result(&mut self, head: &[u8]) -> Result<Part, Malformed> {
        let (status, warnings, status_at) = self.flags(head)?;
        let more = std::mem::take(&mut self.out_params) || status.has(Status::MORE_RESULTS);
        let more = more && matches!(self.expect, Expect::Results | Expect::ResultsOrCursor);
        self.state = if more { State::Start } else { State::Done };
        Ok(Part::End { status, warnings, status_at, ends_result: true })
    }

    /// The status, the warning count and the status's offset in an OK or EOF packet.
    fn flags(&self, head: &[u8]) -> Result<(Status, u16, usize), Malformed> {
        let mut reader = Reader::new(head);
        match reader.u8()? {
            0xfe if !self.capabilities.has(Capabilities::DEPRECATE_EOF) => {
                let warnings = reader.u16()?;
                Ok((Status(reader.u16()?), warnings, 3))
            }
            0 | 0xfe => {
                reader.varint()?;
                reader.varint()?;
                let status_at = head.len() - reader.rest().len();
                Ok((Status(reader.u16()?), reader.u16()?, status_at))
            }
            _ => Err(Malformed("an EOF packet is missing")),
        }
    }
}
