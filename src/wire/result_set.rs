//! Result sets that are held in memory.

use bytes::{BufMut, Bytes};
use mysql_common::constants::{ColumnFlags, ColumnType};

use super::encoding::{Reader, put_string, put_varint};
use super::{Capabilities, Malformed, Status};

/// A whole result set, with the status of the packet that ended it.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct ResultSet {
    /// Column definitions, undecoded.
    pub columns: Vec<Bytes>,
    /// Rows, undecoded: binary in reply to an execution, otherwise text.
    pub rows: Vec<Bytes>,
    pub status: Status,
    pub warnings: u16,
    pub session_state: Bytes,
}

/// A column of a result that no server made.
#[derive(Debug, Clone, Copy)]
pub enum Column<'a> {
    Text(&'a [u8]),
    Integer(&'a [u8]),
}

/// A value in such a result. Its kind must be that of its column.
#[derive(Debug, Clone, Copy)]
pub enum Cell<'a> {
    Text(&'a [u8]),
    Integer(i64),
    Null,
}

impl Column<'_> {
    /// Encodes the column definition.
    pub fn encode(self, capabilities: Capabilities) -> Bytes {
        const UTF8MB4: u16 = 45;
        const BINARY: u16 = 63;
        let (name, charset, length, type_code, flags, decimals) = match self {
            Self::Text(name) => (name, UTF8MB4, 1024, ColumnType::MYSQL_TYPE_VAR_STRING, ColumnFlags::empty(), 0x1f),
            Self::Integer(name) => (name, BINARY, 20, ColumnType::MYSQL_TYPE_LONGLONG, ColumnFlags::BINARY_FLAG, 0),
        };
        let mut out = Vec::new();
        for text in [b"def", &b""[..], b"", b"", name, b""] {
            put_string(&mut out, text);
        }
        if capabilities.has(Capabilities::EXTENDED_METADATA) {
            out.push(0);
        }
        out.push(0x0c);
        out.put_u16_le(charset);
        out.put_u32_le(length);
        out.push(type_code as u8);
        out.put_u16_le(flags.bits());
        out.extend_from_slice(&[decimals, 0, 0]);
        out.into()
    }
}

impl ResultSet {
    /// Makes a result set from values, with binary or text rows.
    pub fn build(columns: &[Column], rows: &[&[Cell]], binary: bool, capabilities: Capabilities) -> Self {
        Self {
            columns: columns.iter().map(|column| column.encode(capabilities)).collect(),
            rows: rows.iter().map(|row| encode_row(row, binary)).collect(),
            ..Self::default()
        }
    }

    /// Splits a text row into its values, without copying them.
    pub fn text_row(row: &Bytes) -> Result<Vec<Option<Bytes>>, Malformed> {
        let mut reader = Reader::new(row);
        let mut values = Vec::new();
        while let Some(&first) = reader.rest().first() {
            values.push(match first {
                0xfb => reader.u8().map(|_| None)?,
                _ => Some(row.slice_ref(reader.string()?)),
            });
        }
        Ok(values)
    }
}

fn encode_row(cells: &[Cell], binary: bool) -> Bytes {
    // A binary row starts with a zero byte and a bitmap of NULLs whose first two bits are unused.
    let mut out = vec![0; if binary { 1 + (cells.len() + 2).div_ceil(8) } else { 0 }];
    for (bit, cell) in (2..).zip(cells) {
        match *cell {
            Cell::Null if binary => out[1 + bit / 8] |= 1 << (bit % 8),
            Cell::Null => out.push(0xfb),
            Cell::Text(text) => put_string(&mut out, text),
            Cell::Integer(number) if binary => out.put_i64_le(number),
            Cell::Integer(number) => put_string(&mut out, number.to_string().as_bytes()),
        }
    }
    out.into()
}

/// The first payload of a result set whose column definitions follow.
pub fn column_count(count: usize, capabilities: Capabilities) -> Vec<u8> {
    let mut out = Vec::new();
    put_varint(&mut out, count as u64);
    if capabilities.has(Capabilities::CACHE_METADATA) {
        out.push(1);
    }
    out
}

/// The first payload of the reply to a successful prepare.
pub fn prepare_ok(id: u32, params: u16, columns: u16) -> Vec<u8> {
    [&[0][..], &id.to_le_bytes(), &columns.to_le_bytes(), &params.to_le_bytes(), &[0; 3]].concat()
}
