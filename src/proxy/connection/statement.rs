//! Prepared statements.
//!
//! The database remembers a statement's parameter types, and with MariaDB's metadata caching the client remembers its
//! column definitions. An execution that the proxy does not simply relay makes the two sides' memories *diverge*, so
//! the next one that it relays restates both.

use std::collections::HashMap;

use bytes::Bytes;

use super::{Connection, Executing, Reply};
use crate::proxy::{Error, Result, session};
use crate::wire::command::{self, Execute, LAST_STATEMENT, LongData};
use crate::wire::{Column, ErrPacket, Malformed, OkPacket, ResultSet, Status, code, error_code, prepare_ok};

/// Servers count their ids up from 1; the proxy counts its own down from here.
const FIRST_LOCAL_ID: u32 = LAST_STATEMENT - 1;

/// The servers' default for `max_prepared_stmt_count`.
const MAX_LOCAL_STATEMENTS: u32 = 16_382;

/// What a piece of long data is charged beyond its length, so that empty ones are bounded too.
const LONG_DATA_OVERHEAD_BYTES: usize = 64;

#[derive(Default)]
pub struct Statement {
    pub text: Bytes,
    pub params: u16,
    pub prepared: session::Prepared,
    pub(super) owner: Owner,
    /// The column definitions that the database sent last. Kept only under metadata caching.
    pub(super) definitions: Vec<Bytes>,
    pub(super) diverged: bool,
    /// The rows that a local statement's cursor has yet to give.
    pub(super) cursor: Option<std::vec::IntoIter<Bytes>>,
    types: Bytes,
    long_data: Vec<LongData>,
    long_data_bytes: usize,
    long_data_lost: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(super) enum Owner {
    /// Known to both the client and the database.
    #[default]
    Client,
    /// Unknown to the database.
    Local,
    /// Unknown to the client.
    Proxy,
}

impl Statement {
    pub(super) fn new(owner: Owner, text: Bytes, params: u16) -> Self {
        Self { owner, text, params, ..Self::default() }
    }
}

#[derive(Default)]
pub(super) struct Statements {
    by_id: HashMap<u32, Statement>,
    /// The client's last statement, unless its last prepare failed.
    last: Option<u32>,
    long_data_bytes: usize,
}

impl Statements {
    pub(super) fn get_mut(&mut self, id: u32) -> Option<&mut Statement> {
        self.by_id.get_mut(&id)
    }

    pub(super) fn insert(&mut self, id: u32, statement: Statement) -> Result<()> {
        if statement.owner != Owner::Proxy {
            self.last = Some(id);
        }
        match self.by_id.insert(id, statement) {
            None => Ok(()),
            Some(_) => Err(Error::OutOfStep("the database gave a statement an id that is in use")),
        }
    }

    pub(super) fn remove(&mut self, id: u32) -> Option<Statement> {
        self.take_long_data(id);
        self.by_id.remove(&id)
    }

    pub(super) fn diverge(&mut self, id: u32) {
        if let Some(statement) = self.get_mut(id) {
            statement.diverged = true;
        }
    }

    /// The statement that a client's command names, with its real id.
    fn named_in(&mut self, command: &[u8]) -> std::result::Result<(u32, &mut Statement), ErrPacket> {
        let named = command::statement_id(command).map_err(malformed)?;
        let id = self.last.filter(|_| named == LAST_STATEMENT).unwrap_or(named);
        let statement = self.get_mut(id).filter(|statement| statement.owner != Owner::Proxy);
        statement.map(|statement| (id, statement)).ok_or_else(|| {
            let function = match command[0] {
                code::STMT_FETCH => "mysqld_stmt_fetch",
                code::STMT_RESET => "mysqld_stmt_reset",
                _ => "mysqld_stmt_execute",
            };
            ErrPacket::new(
                error_code::UNKNOWN_STMT_HANDLER,
                b"HY000",
                format!("Unknown prepared statement handler ({named}) given to {function}"),
            )
        })
    }

    /// `None` if some of it was over the bound.
    fn take_long_data(&mut self, id: u32) -> Option<Vec<LongData>> {
        let statement = self.by_id.get_mut(&id)?;
        self.long_data_bytes -= std::mem::take(&mut statement.long_data_bytes);
        let pieces = std::mem::take(&mut statement.long_data);
        (!std::mem::take(&mut statement.long_data_lost)).then_some(pieces)
    }
}

pub(in crate::proxy) fn malformed(cause: Malformed) -> ErrPacket {
    ErrPacket::new(error_code::MALFORMED_PACKET, b"HY000", format!("rowback: {cause}"))
}

impl Connection {
    pub fn statement(&self, id: u32) -> Option<&Statement> {
        self.statements.by_id.get(&id)
    }

    /// The statement of the client's last prepare, if that succeeded.
    pub fn last_prepared(&mut self) -> Option<&mut Statement> {
        self.statements.get_mut(self.statements.last?)
    }

    /// Answers a prepare with a statement that the database never sees, and gives it as [`Self::last_prepared`].
    pub async fn prepare_local(&mut self, text: Bytes, params: u16, columns: &[Column<'_>]) -> Result<()> {
        let mut ids = (0..MAX_LOCAL_STATEMENTS).map(|count| FIRST_LOCAL_ID - count);
        let Some(id) = ids.find(|id| !self.statements.by_id.contains_key(id)) else {
            let message = format!("rowback: a connection can hold {MAX_LOCAL_STATEMENTS} such statements; close some");
            return self
                .reply(&Reply::Err(ErrPacket::new(error_code::MAX_PREPARED_STMT_COUNT_REACHED, b"42000", message)))
                .await;
        };
        self.statements.insert(id, Statement::new(Owner::Local, text, params))?;
        self.client.queue(&[&prepare_ok(id, params, columns.len() as u16)]);
        let separator = OkPacket { status: self.status.lasting(), ..OkPacket::default() };
        for list in [&vec![Column::Text(b"?"); params.into()], columns] {
            if !list.is_empty() {
                let definitions: Vec<Bytes> = list.iter().map(|column| column.encode(self.capabilities)).collect();
                self.queue_definitions(&definitions, &separator);
            }
        }
        Ok(())
    }

    pub(in crate::proxy) fn begin_prepare(&mut self) {
        self.statements.last = None;
    }

    pub(in crate::proxy) fn begin_execute(&mut self, command: Bytes) -> std::result::Result<Execute, ErrPacket> {
        let (id, statement) = self.statements.named_in(&command)?;
        statement.cursor = None;
        let execute = Execute::parse(command, id, statement.params, &mut statement.types, self.capabilities);
        let long_data = self.statements.take_long_data(id);
        let mut execute = execute.map_err(malformed)?;
        self.executing = Some(Executing { statement: id, wants_cursor: execute.wants_cursor(), relayed: false });
        execute.long_data = long_data.ok_or_else(|| {
            let message = format!("rowback: long data exceeds --max-packet-bytes ({})", self.max_packet_bytes);
            ErrPacket::new(error_code::UNKNOWN_ERROR, b"HY000", message)
        })?;
        Ok(execute)
    }

    /// Holds long data until the execution. The command has no reply, so a bad one is ignored, as servers do.
    pub(in crate::proxy) fn hold_long_data(&mut self, command: &[u8]) {
        let room_bytes = self.max_packet_bytes.saturating_sub(self.statements.long_data_bytes);
        let (Ok((_, statement)), Ok(piece)) = (self.statements.named_in(command), LongData::parse(command)) else {
            return;
        };
        let bytes = piece.data.len() + LONG_DATA_OVERHEAD_BYTES;
        statement.long_data_lost |= bytes > room_bytes;
        if !statement.long_data_lost {
            statement.long_data.push(piece);
            statement.long_data_bytes += bytes;
            self.statements.long_data_bytes += bytes;
        }
    }

    pub(in crate::proxy) fn close_statement(&mut self, command: &[u8]) {
        let Ok((id, _)) = self.statements.named_in(command) else { return };
        if self.statements.remove(id).is_some_and(|statement| statement.owner == Owner::Client) {
            self.backend.queue_command(&[&[code::STMT_CLOSE], &id.to_le_bytes()]);
        }
    }

    /// Serves `COM_STMT_RESET` and `COM_STMT_FETCH`.
    pub(in crate::proxy) async fn reset_or_fetch(&mut self, command: &[u8]) -> Result<()> {
        let (id, statement) = match self.statements.named_in(command) {
            Ok(found) => found,
            Err(error) => return self.reply(&Reply::Err(error)).await,
        };
        let (owner, cursor) = (statement.owner, statement.cursor.take());
        if command[0] == code::STMT_RESET {
            self.statements.take_long_data(id);
        }
        if owner == Owner::Client {
            let command = [&command[..1], &id.to_le_bytes(), &command[5..]].concat();
            return self.relay(super::Command::Other(&command)).await.map(drop);
        }
        let status = self.status.lasting();
        let error = match (command[0], cursor, command[5..].first_chunk()) {
            (code::STMT_RESET, ..) => return self.reply(&Reply::Ok(OkPacket { status, ..OkPacket::default() })).await,
            (_, _, None) => malformed(Malformed("a fetch has no row count")),
            (_, None, _) => ErrPacket::new(
                error_code::STMT_HAS_NO_OPEN_CURSOR,
                b"HY000",
                format!("The statement ({id}) has no open cursor"),
            ),
            (_, Some(mut cursor), Some(&count)) => {
                let count = u32::from_le_bytes(count) as usize;
                let rows: Vec<Bytes> = cursor.by_ref().take(count).collect();
                // Like a server's, the cursor notices its end only when it cannot fill a fetch.
                let open = rows.len() == count;
                if let Some(statement) = self.statements.get_mut(id) {
                    statement.cursor = open.then_some(cursor);
                }
                let status = status.with(if open { Status::CURSOR_EXISTS } else { Status::LAST_ROW_SENT }, true);
                return self.queue_rows(&ResultSet { rows, status, ..ResultSet::default() }).await;
            }
        };
        self.reply(&Reply::Err(error)).await
    }

    /// Follows the database, which drops every statement when it resets a session.
    pub(in crate::proxy) fn forget_statements(&mut self) {
        self.statements = Statements::default();
    }
}
