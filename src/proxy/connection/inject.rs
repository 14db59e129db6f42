//! The proxy's own commands on a client's connection, whose replies the client does not see.

use bytes::{Buf, Bytes};

use super::statement::{Owner, Statement};
use super::{Connection, Expected};
use crate::proxy::{Error, Result, session};
use crate::wire::command::{self, LongData, NO_ATTRIBUTES, Query};
use crate::wire::frame::HEADER_BYTES;
use crate::wire::{Capabilities, ErrPacket, Expect, OkPacket, Param, Part, ResultSet, Status, Tracker, code};

/// What a row is charged beyond its length: its handle and its allocation.
const ROW_OVERHEAD_BYTES: usize = 48;

/// A result's first row is not charged to the write budget up to this size. Most often it is the only one, such as a
/// table's definition, and is soon dropped.
const LONE_ROW_BYTES: usize = 16 * 1024;

/// One result.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reply {
    Ok(OkPacket),
    /// It ends the reply to its command, and takes the place of any rows before it.
    Err(ErrPacket),
    Rows(ResultSet),
    /// The statement succeeded, but its rows were over the bound and were dropped.
    TooLarge {
        status: Status,
    },
}

impl Reply {
    pub fn status(&self) -> Option<Status> {
        match *self {
            Self::Ok(OkPacket { status, .. }) | Self::Rows(ResultSet { status, .. }) | Self::TooLarge { status } => {
                Some(status)
            }
            Self::Err(_) => None,
        }
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let Self::Rows(set) = self else { return size_of::<Self>() };
        size_of::<Self>()
            + set.columns.iter().chain(&set.rows).map(|part| part.len() + ROW_OVERHEAD_BYTES).sum::<usize>()
    }

    /// Whether the same command has another result.
    pub fn more_results(&self) -> bool {
        self.status().is_some_and(|status| status.has(Status::MORE_RESULTS))
    }
}

impl Connection {
    pub fn send_query(&mut self, sql: &[u8]) {
        self.backend.queue_command(&[&[code::QUERY], self.no_attributes(), sql]);
        self.expect(Expect::Results, None, None);
    }

    /// Queues a client's `sql` with the query attributes of `original`.
    pub fn send_query_as(&mut self, sql: &[u8], original: &Query) {
        self.borrow_multi_statements(false);
        self.backend.queue_command(&[&[code::QUERY], original.attributes(), sql]);
        self.expect(Expect::Results, None, None);
    }

    /// Queues statements as one query. Multi-statements stay on afterwards, as the next query is likely to be
    /// a batch too, until something of the client's is sent on.
    pub fn send_batch(&mut self, statements: &[&[u8]], original: Option<&Query>) {
        self.borrow_multi_statements(statements.len() > 1);
        let mut pieces = vec![&[code::QUERY][..], original.map_or(self.no_attributes(), Query::attributes)];
        // The line break ends a client's trailing comment.
        pieces.extend(statements.iter().flat_map(|&statement| [&b"\n;"[..], statement]).skip(1));
        self.backend.queue_command(&pieces);
        self.expect(Expect::Results, None, None);
    }

    fn no_attributes(&self) -> &'static [u8] {
        if self.capabilities.has(Capabilities::QUERY_ATTRIBUTES) { NO_ATTRIBUTES } else { &[] }
    }

    pub(super) fn borrow_multi_statements(&mut self, wanted: bool) {
        if !self.multi_statements && std::mem::replace(&mut self.borrowed_multi_statements, wanted) != wanted {
            let command = [code::SET_OPTION, u8::from(!wanted), 0];
            self.backend.queue_command(&[&command]);
            self.expect(Expect::of(&command).expect("this command has a reply"), None, None);
            self.expected.back_mut().into_iter().for_each(|expected| expected.switch = true);
        }
    }

    /// Switches borrowed multi-statements off now, for an exchange that does not go through the queue of replies.
    pub(in crate::proxy) async fn return_multi_statements(&mut self) -> Result<()> {
        self.borrow_multi_statements(false);
        match self.expected.pop_front() {
            Some(expected) => self.read_switch(expected).await,
            None => Ok(()),
        }
    }

    pub(super) async fn read_switch(&mut self, mut expected: Expected) -> Result<()> {
        match self.read_part(&mut expected, 0).await? {
            (Part::End { .. }, _) => Ok(()),
            _ => Err(Error::OutOfStep("the database refused to switch multi-statements")),
        }
    }

    /// Queues the payload of a command that has a reply, such as `COM_PING` or `COM_SET_OPTION`.
    pub fn send_command(&mut self, payload: &[u8]) -> Result<()> {
        let expect = Expect::of(payload).ok_or(Error::OutOfStep("the command's reply cannot be followed"))?;
        self.backend.queue_command(&[payload]);
        self.expect(expect, None, None);
        Ok(())
    }

    /// Queues an execution of the client's statement or of the proxy's own.
    pub fn send_execute(&mut self, statement: u32, params: &[Param], cursor: bool) {
        let (long_data, payload) = command::encode_execute(statement, params, cursor, self.capabilities);
        self.queue_long_data(statement, &long_data);
        self.backend.queue_command(&[&payload]);
        self.statements.diverge(statement);
        self.expect_execution(statement, cursor);
    }

    pub(super) fn queue_long_data(&mut self, statement: u32, pieces: &[LongData]) {
        for piece in pieces {
            self.backend.queue_command(&[&piece.prefix(statement), &piece.data]);
        }
    }

    pub(super) fn expect_execution(&mut self, statement: u32, cursor: bool) {
        self.expect(if cursor { Expect::ResultsOrCursor } else { Expect::Results }, Some(statement), None);
    }

    /// Whether the database owes a result.
    pub fn expects_reply(&self) -> bool {
        !self.expected.is_empty()
    }

    /// Reads the next result, holding at most `max_bytes` of rows. Not cancel-safe.
    pub async fn read_result(&mut self, max_bytes: usize) -> Result<Reply> {
        self.read_rows(max_bytes, false).await
    }

    /// Does as [`Self::read_result`], and charges the rows to the session's share of the write budget. The database
    /// waits while the share does. If that is in vain, the result is [`Reply::TooLarge`].
    pub async fn read_result_within_budget(&mut self, max_bytes: usize) -> Result<Reply> {
        self.read_rows(max_bytes, true).await
    }

    async fn read_rows(&mut self, max_bytes: usize, charges: bool) -> Result<Reply> {
        let mut expected = self.next_expected().await?;
        let mut set: Option<ResultSet> = None;
        let mut room_bytes = Some(max_bytes);
        let reply = loop {
            let (part, payload) = self.read_part(&mut expected, room_bytes.unwrap_or(0)).await?;
            match (part, payload) {
                (Part::Error, Some(payload)) => break Reply::Err(ErrPacket::parse(&payload)?),
                (Part::End { ends_result: true, status, .. }, Some(payload)) => {
                    let ok = OkPacket::parse(&payload, self.capabilities)?;
                    break match &mut set {
                        None => Reply::Ok(ok),
                        Some(_) if room_bytes.is_none() => Reply::TooLarge { status },
                        Some(set) => Reply::Rows(ResultSet {
                            columns: std::mem::take(&mut set.columns),
                            rows: std::mem::take(&mut set.rows),
                            status,
                            warnings: ok.warnings,
                            session_state: ok.session_state,
                        }),
                    };
                }
                (Part::ColumnCount { cached }, _) => {
                    let columns = if cached { self.cached_definitions(&expected)? } else { Vec::new() };
                    set = Some(ResultSet { columns, ..ResultSet::default() });
                }
                (Part::Column, Some(payload)) => set.get_or_insert_default().columns.push(payload),
                (Part::Row, row) => {
                    let rows = &mut set.get_or_insert_default().rows;
                    let bytes = row.as_ref().map_or(usize::MAX, |row| row.len() + ROW_OVERHEAD_BYTES);
                    room_bytes = room_bytes.and_then(|room| room.checked_sub(bytes));
                    if charges && room_bytes.is_some() && (!rows.is_empty() || bytes > LONE_ROW_BYTES) {
                        let charged = self.share.charge(session::rows_cost(1, bytes - ROW_OVERHEAD_BYTES)).await;
                        room_bytes = room_bytes.filter(|_| charged.is_ok());
                    }
                    if room_bytes.is_some() { rows.extend(row) } else { *rows = Vec::new() }
                }
                (Part::FileRequest, Some(payload)) => {
                    self.client.send(&payload).await?;
                    Box::pin(self.upload(self.backend.sequence)).await?;
                }
                (Part::End { .. } | Part::Progress, _) => {}
                _ => return Err(Error::OutOfStep("a reply that is not a result was read as one")),
            }
        };
        self.note(reply.status());
        match (&reply, &set) {
            (Reply::Rows(set), _) | (_, Some(set)) => self.put_back(expected, &set.columns),
            _ => self.put_back(expected, &[]),
        }
        Ok(reply)
    }

    /// Prepares a statement that the client never sees. No reply may be outstanding. A reset of the session drops it.
    pub async fn prepare_own(&mut self, sql: &[u8]) -> Result<std::result::Result<u32, ErrPacket>> {
        if self.expects_reply() {
            return Err(Error::OutOfStep("a statement was prepared ahead of an unread reply"));
        }
        self.borrow_multi_statements(false);
        self.backend.queue_command(&[&[code::STMT_PREPARE], sql]);
        self.expect(Expect::Prepared, None, None);
        let (mut expected, mut definitions) = (self.next_expected().await?, Vec::new());
        while !expected.tracker.is_done() {
            match self.read_part(&mut expected, 0).await? {
                (Part::Error, Some(payload)) => {
                    self.note(None);
                    return Ok(Err(ErrPacket::parse(&payload)?));
                }
                (Part::Prepared { id, params, .. }, _) => {
                    self.statements.insert(id, Statement::new(Owner::Proxy, Bytes::new(), params))?;
                    expected.statement = Some(id);
                }
                (Part::Column, Some(payload)) => definitions.push(payload),
                _ => {}
            }
        }
        let id = expected.statement.ok_or(Error::OutOfStep("a prepare gave no id"))?;
        self.put_back(expected, &definitions);
        Ok(Ok(id))
    }

    /// Queues the closing of a statement from [`Self::prepare_own`]. It has no reply.
    pub fn close_own(&mut self, id: u32) {
        if self.statement(id).is_some_and(|statement| statement.owner == Owner::Proxy) {
            self.statements.remove(id);
            self.backend.queue_command(&[&[code::STMT_CLOSE], &id.to_le_bytes()]);
        }
    }

    /// Reads the next payload. A row of more than `max_row_bytes` is read past, and is `None`. Payloads are copied, so
    /// that keeping one does not keep the whole read buffer.
    async fn read_part(&mut self, expected: &mut Expected, max_row_bytes: usize) -> Result<(Part, Option<Bytes>)> {
        let backend = &mut self.backend;
        let mut header = backend.peek_header().await?;
        let head = HEADER_BYTES..HEADER_BYTES + header.length.min(Tracker::HEAD_BYTES);
        while backend.input.len() < head.end {
            backend.fill().await?;
        }
        let part = expected.tracker.next(&backend.input[head], header.length)?;
        if part == Part::FileRequest {
            backend.sequence = header.sequence.wrapping_add(1);
        }
        let max_bytes = if part == Part::Row { max_row_bytes } else { usize::MAX };
        let mut payload = Some(Vec::new());
        loop {
            backend.input.advance(HEADER_BYTES);
            payload = payload.filter(|payload| payload.len() + header.length <= max_bytes);
            payload.iter_mut().for_each(|payload| payload.reserve_exact(header.length));
            let mut left = header.length;
            while left > 0 {
                if backend.input.is_empty() {
                    backend.fill().await?;
                }
                let count = left.min(backend.input.len());
                payload.iter_mut().for_each(|payload| payload.extend_from_slice(&backend.input[..count]));
                backend.input.advance(count);
                left -= count;
            }
            if !header.is_full() {
                return Ok((part, payload.map(Bytes::from)));
            }
            header = backend.peek_header().await?;
        }
    }
}
