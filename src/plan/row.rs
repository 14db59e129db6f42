//! Rows and keys, as cells of exact bytes.

use bytes::Bytes;
use mysql_common::io::BufMutExt;

use crate::schema::Cell;
use crate::wire::{Malformed, ResultSet};

/// One row of a result.
pub type Row = Vec<Cell>;

/// The cells of a key. Two keys that differ in bytes differ here, whatever their collation says.
pub type Key = Vec<Cell>;

/// A row as the text protocol sends it. Rows are kept in this form, since a `Row` takes 32 more bytes for each cell.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Packed(Bytes);

impl Packed {
    /// Packs cells.
    pub fn new(cells: &[Cell]) -> Self {
        const NULL: u8 = 0xfb;
        let mut bytes = Vec::with_capacity(cells.iter().map(|cell| 1 + cell.as_ref().map_or(0, Bytes::len)).sum());
        for cell in cells {
            match cell {
                Some(value) => bytes.put_lenenc_str(value),
                None => bytes.push(NULL),
            }
        }
        Self(bytes.into())
    }

    /// Takes a row of a text result, if it is well formed.
    pub fn from_wire(row: Bytes) -> Result<Self, Malformed> {
        ResultSet::text_row(&row).map(|_| Self(row))
    }

    /// Returns the cells, which share its bytes.
    pub fn unpack(&self) -> Row {
        ResultSet::text_row(&self.0).unwrap_or_default()
    }

    /// Returns how many bytes it holds.
    pub fn size(&self) -> usize {
        self.0.len()
    }
}

/// Returns the cells at these places of a row.
pub fn pick(row: &Row, places: &[usize]) -> Key {
    places.iter().map(|&place| row[place].clone()).collect()
}
