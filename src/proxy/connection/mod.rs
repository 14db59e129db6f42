//! A client that has logged in, and its own connection to the database.
//!
//! Commands for the database are queued by the `send_*` methods, and each adds its reply to a queue of those that are
//! expected. Every reply is then taken in turn: streamed to the client ([`relay`]), or read by the proxy ([`inject`]).
//! The proxy can also answer the client itself ([`respond`]). No reply may be left over when a client's command ends.

mod inject;
mod relay;
mod respond;
mod statement;
#[cfg(all(test, feature = "server-tests"))]
mod tests;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{OnceLock, Weak};
use std::task::Poll;

use bytes::Bytes;
pub use inject::Reply;
pub use relay::Command;
use statement::Statements;
pub(super) use statement::malformed;

use super::budget::Share;
use super::error::{Error, Result, Side};
use super::leg::Leg;
use crate::wire::handshake::{Challenge, Greeting, Server};
pub use crate::wire::scan::Outcome;
use crate::wire::{Capabilities, ErrPacket, Expect, Status, Tracker};

/// How far [`Connection::closed`] reads ahead on either leg.
const READ_AHEAD_BYTES: usize = 1 << 20;

pub struct Connection {
    pub(super) client: Leg,
    pub(super) backend: Leg,
    pub(super) challenge: Challenge,
    pub(super) multi_statements: bool,
    /// Its part of the write budget.
    pub(super) share: Share,
    /// The database allows multi-statements for the proxy's sake.
    borrowed_multi_statements: bool,
    capabilities: Capabilities,
    server: Server,
    id: u32,
    status: Status,
    failed: bool,
    misreports_autocommit: bool,
    max_packet_bytes: usize,
    statements: Statements,
    expected: VecDeque<Expected>,
    executing: Option<Executing>,
    interruption: Weak<OnceLock<ErrPacket>>,
}

/// A reply that the database owes.
struct Expected {
    tracker: Tracker,
    /// The statement that was executed.
    statement: Option<u32>,
    /// The text that is being prepared for the client.
    preparing: Option<Bytes>,
    /// It answers a switch of multi-statements, and nobody asks for it.
    switch: bool,
}

/// The client's current command, if that is an execution.
#[derive(Clone, Copy)]
struct Executing {
    statement: u32,
    wants_cursor: bool,
    relayed: bool,
}

impl Connection {
    pub(super) fn new(
        (client, backend): (Leg, Leg),
        greeting: Greeting,
        capabilities: Capabilities,
        max_packet_bytes: usize,
    ) -> Self {
        Self {
            client,
            backend,
            challenge: greeting.challenge,
            multi_statements: capabilities.has(Capabilities::MULTI_STATEMENTS),
            share: Share::default(),
            borrowed_multi_statements: false,
            capabilities,
            server: greeting.server,
            id: greeting.connection_id,
            status: Status::default(),
            failed: false,
            misreports_autocommit: false,
            interruption: Weak::new(),
            max_packet_bytes,
            statements: Statements::default(),
            expected: VecDeque::new(),
            executing: None,
        }
    }

    /// The same on both legs, but for TLS.
    pub fn capabilities(&self) -> Capabilities {
        self.capabilities
    }

    pub fn server(&self) -> Server {
        self.server
    }

    /// The database's id for this connection, which is also the one that the client was given.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// The flags in the database's last OK or EOF packet.
    pub fn status(&self) -> Status {
        self.status
    }

    /// Whether the session's `autocommit` is on.
    pub fn autocommit(&self) -> bool {
        self.status.has(Status::AUTOCOMMIT) && !self.misreports_autocommit
    }

    /// Whether the status flags say that `autocommit` is on while it is off. Where it is off by default, MySQL's say so
    /// until the session first turns it on.
    pub fn misreports_autocommit(&self) -> bool {
        self.misreports_autocommit
    }

    /// Records the value of `@@autocommit` that the last reply gave.
    pub fn note_autocommit(&mut self, on: bool) {
        self.misreports_autocommit = self.status.has(Status::AUTOCOMMIT) && !on;
    }

    /// Whether the database's last reply was an error. Errors carry no flags, so [`Self::status`] is then older, and
    /// does not show a transaction that the error began or rolled back.
    pub fn failed(&self) -> bool {
        self.failed
    }

    /// Whether the client has asked for multi-statements, whatever the proxy has asked for since.
    pub fn multi_statements(&self) -> bool {
        self.multi_statements
    }

    /// Resolves if the client or the database hangs up. Cancel-safe, and what either sends meanwhile is kept.
    pub async fn closed(&mut self) -> Error {
        poll_fn(|context| match self.client.poll_hang_up(context, READ_AHEAD_BYTES) {
            Poll::Pending => self.backend.poll_hang_up(context, READ_AHEAD_BYTES),
            gone => gone,
        })
        .await
    }

    /// Waits until the client starts to send a command. Cancel-safe.
    pub(super) async fn wait_for_command(&mut self) -> Result<()> {
        if self.client.input.is_empty() && self.backend.input.is_empty() {
            self.client.shrink();
            self.backend.shrink();
            poll_fn(|context| match self.client.poll_fill(context) {
                Poll::Pending => self.backend.poll_read(context),
                ready => ready,
            })
            .await?;
        }
        if !self.backend.input.is_empty() {
            // A server speaks unasked only to say why it is closing the connection.
            self.client.forward(&self.backend.input).await?;
            return Err(Error::HungUp(Side::Database));
        }
        Ok(())
    }

    pub(super) async fn read_command(&mut self) -> Result<Bytes> {
        self.client.sequence = 0;
        // The database's `wait_timeout` thus also ends a client that stalls in mid-command.
        tokio::select! {
            biased;
            command = self.client.read_payload(self.max_packet_bytes) => command,
            gone = poll_fn(|context| self.backend.poll_hang_up(context, READ_AHEAD_BYTES)) => Err(gone),
        }
    }

    pub(super) async fn finish_command(&mut self) -> Result<()> {
        if let Some(Executing { statement, relayed: false, .. }) = self.executing.take() {
            self.statements.diverge(statement);
        }
        if !self.expected.is_empty() {
            return Err(Error::OutOfStep("a reply of the database was left unread"));
        }
        self.client.flush().await?;
        self.backend.flush().await
    }

    /// Takes note of the end of a reply: its flags, or `None` for an error.
    pub(super) fn note(&mut self, status: Option<Status>) {
        self.failed = status.is_none();
        self.status = status.unwrap_or(self.status);
    }

    fn expect(&mut self, expect: Expect, statement: Option<u32>, preparing: Option<Bytes>) {
        let tracker = Tracker::new(expect, self.capabilities);
        self.expected.push_back(Expected { tracker, statement, preparing, switch: false });
    }

    async fn next_expected(&mut self) -> Result<Expected> {
        loop {
            let expected = self.expected.pop_front().ok_or(Error::OutOfStep("the database owes no reply"))?;
            if !expected.switch {
                return Ok(expected);
            }
            Box::pin(self.read_switch(expected)).await?;
        }
    }
}
