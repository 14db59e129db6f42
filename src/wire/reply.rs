//! OK, EOF and ERR packets.

use bytes::{BufMut, Bytes};
use mysql_common::constants::{SessionStateType, StatusFlags};

use super::encoding::{Reader, put_string, put_varint};
use super::{Capabilities, Malformed};

/// The server's status flags.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Status(pub u16);

impl Status {
    pub const IN_TRANSACTION: Self = Self(StatusFlags::SERVER_STATUS_IN_TRANS.bits());
    pub const AUTOCOMMIT: Self = Self(StatusFlags::SERVER_STATUS_AUTOCOMMIT.bits());
    pub const MORE_RESULTS: Self = Self(StatusFlags::SERVER_MORE_RESULTS_EXISTS.bits());
    pub const CURSOR_EXISTS: Self = Self(StatusFlags::SERVER_STATUS_CURSOR_EXISTS.bits());
    pub const LAST_ROW_SENT: Self = Self(StatusFlags::SERVER_STATUS_LAST_ROW_SENT.bits());
    pub const NO_BACKSLASH_ESCAPES: Self = Self(StatusFlags::SERVER_STATUS_NO_BACKSLASH_ESCAPES.bits());
    pub const OUT_PARAMS: Self = Self(StatusFlags::SERVER_PS_OUT_PARAMS.bits());
    pub const IN_READ_ONLY_TRANSACTION: Self = Self(StatusFlags::SERVER_STATUS_IN_TRANS_READONLY.bits());
    pub const SESSION_STATE_CHANGED: Self = Self(StatusFlags::SERVER_SESSION_STATE_CHANGED.bits());
    /// Only MariaDB reports this.
    pub const ANSI_QUOTES: Self = Self(StatusFlags::SERVER_STATUS_ANSI_QUOTES.bits());

    /// Whether all of `flags` are set.
    pub const fn has(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }

    /// Sets or clears `flags`.
    #[must_use]
    pub const fn with(self, flags: Self, on: bool) -> Self {
        Self(if on { self.0 | flags.0 } else { self.0 & !flags.0 })
    }

    /// The flags that describe the session, without those that describe one statement.
    #[must_use]
    pub const fn lasting(self) -> Self {
        let transaction = Self::IN_TRANSACTION.0 | Self::IN_READ_ONLY_TRANSACTION.0 | Self::AUTOCOMMIT.0;
        Self(self.0 & (transaction | Self::NO_BACKSLASH_ESCAPES.0 | Self::ANSI_QUOTES.0))
    }
}

/// An OK packet, or the EOF packet that ends a list of rows.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct OkPacket {
    pub affected_rows: u64,
    pub last_insert_id: u64,
    pub status: Status,
    pub warnings: u16,
    /// The summary for people, such as `Rows matched: 1  Changed: 1  Warnings: 0`.
    pub info: Bytes,
    /// The session tracker's entries, undecoded.
    pub session_state: Bytes,
}

impl OkPacket {
    /// Reads an OK packet, or an EOF packet in the negotiated style.
    pub fn parse(payload: &[u8], capabilities: Capabilities) -> Result<Self, Malformed> {
        let mut reader = Reader::new(payload);
        if reader.u8()? == 0xfe && !capabilities.has(Capabilities::DEPRECATE_EOF) {
            return Ok(Self { warnings: reader.u16()?, status: Status(reader.u16()?), ..Self::default() });
        }
        let mut ok = Self {
            affected_rows: reader.varint()?,
            last_insert_id: reader.varint()?,
            status: Status(reader.u16()?),
            warnings: reader.u16()?,
            ..Self::default()
        };
        // Both servers put a length before the info, with or without session tracking.
        if !reader.is_empty() {
            ok.info = Bytes::copy_from_slice(reader.string()?);
        }
        if ok.status.has(Status::SESSION_STATE_CHANGED) && !reader.is_empty() {
            ok.session_state = Bytes::copy_from_slice(reader.string()?);
        }
        Ok(ok)
    }

    /// The session tracker's `entries`, but for those that say whether a transaction is open and what it has done.
    pub fn without_transaction_state(entries: &[u8]) -> Bytes {
        const TRANSACTION_STATE: u8 = SessionStateType::SESSION_TRACK_TRANSACTION_STATE as u8;
        let mut reader = Reader::new(entries);
        let mut kept = Vec::new();
        while let (Ok(kind), Ok(data)) = (reader.u8(), reader.string()) {
            if kind != TRANSACTION_STATE {
                kept.push(kind);
                put_string(&mut kept, data);
            }
        }
        kept.into()
    }

    /// Encodes this as an OK packet.
    pub fn encode(&self, capabilities: Capabilities) -> Vec<u8> {
        self.encode_after(0x00, capabilities)
    }

    /// Encodes this as the packet that ends a list of rows, in the negotiated style.
    pub fn encode_eof(&self, capabilities: Capabilities) -> Vec<u8> {
        if capabilities.has(Capabilities::DEPRECATE_EOF) {
            return self.encode_after(0xfe, capabilities);
        }
        let mut out = vec![0xfe];
        out.put_u16_le(self.warnings);
        out.put_u16_le(self.status.0);
        out
    }

    fn encode_after(&self, marker: u8, capabilities: Capabilities) -> Vec<u8> {
        // Clients read the state if the flag is set, so the flag follows the state, whatever the caller left in it.
        let tracking = capabilities.has(Capabilities::SESSION_TRACK);
        let has_state = tracking && !self.session_state.is_empty();
        let status = if tracking { self.status.with(Status::SESSION_STATE_CHANGED, has_state) } else { self.status };
        let mut out = Vec::with_capacity(32 + self.info.len());
        out.push(marker);
        put_varint(&mut out, self.affected_rows);
        put_varint(&mut out, self.last_insert_id);
        out.put_u16_le(status.0);
        out.put_u16_le(self.warnings);
        if has_state || !self.info.is_empty() {
            put_string(&mut out, &self.info);
        }
        if has_state {
            put_string(&mut out, &self.session_state);
        }
        out
    }
}

/// An ERR packet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ErrPacket {
    pub code: u16,
    pub sql_state: [u8; 5],
    /// The text, in the connection's result character set.
    pub message: Bytes,
}

impl ErrPacket {
    /// Makes an error with a message in UTF-8.
    pub fn new(code: u16, sql_state: &[u8; 5], message: impl Into<String>) -> Self {
        Self { code, sql_state: *sql_state, message: message.into().into() }
    }

    /// Reads an ERR packet. One without a SQLSTATE gets `HY000`.
    pub fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(payload);
        reader.u8()?;
        let code = reader.u16()?;
        let (sql_state, message) = match *reader.rest() {
            [b'#', a, b, c, d, e, ref message @ ..] => ([a, b, c, d, e], message),
            ref message => (*b"HY000", message),
        };
        Ok(Self { code, sql_state, message: Bytes::copy_from_slice(message) })
    }

    /// Encodes this in the form of protocol 4.1.
    pub fn encode(&self) -> Vec<u8> {
        [&[0xff][..], &self.code.to_le_bytes(), b"#", &self.sql_state, &self.message].concat()
    }

    /// Encodes this to stand in place of a greeting. That form has no SQLSTATE, as no protocol has been agreed yet.
    pub fn encode_as_greeting(&self) -> Vec<u8> {
        [&[0xff][..], &self.code.to_le_bytes(), &self.message].concat()
    }
}

impl std::fmt::Display for ErrPacket {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "error {}: {}", self.code, String::from_utf8_lossy(&self.message))
    }
}
