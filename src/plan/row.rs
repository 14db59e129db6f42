//! Rows and keys, as cells of exact bytes.

use crate::schema::Cell;

/// One row of a result.
pub type Row = Vec<Cell>;

/// The cells of a key. Two keys that differ in bytes differ here, whatever their collation says.
pub type Key = Vec<Cell>;

/// Returns the cells at these places of a row.
pub fn pick(row: &Row, places: &[usize]) -> Key {
    places.iter().map(|&place| row[place].clone()).collect()
}

/// Returns how many bytes a row's cells hold.
pub fn size(row: &[Cell]) -> usize {
    row.iter().flatten().map(|cell| cell.len()).sum()
}
