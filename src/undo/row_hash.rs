//! A hash of a row's exact bytes, which the server and the proxy compute alike.
//!
//! It is the SHA-256 of a text that has, for each cell, a comma and then, unless it is `NULL`, its own SHA-256 in hex.

use sha2::{Digest, Sha256};

use crate::schema::{Cell, Kind};

/// The hash of some cells of a row.
pub type RowHash = [u8; 32];

/// Hashes cells.
pub fn of_cells<'c>(cells: impl Iterator<Item = Option<&'c [u8]>>) -> RowHash {
    let mut hasher = Sha256::new();
    for cell in cells {
        hasher.update(b",");
        if let Some(bytes) = cell {
            hasher.update(hex::encode(Sha256::digest(bytes)));
        }
    }
    hasher.finalize().into()
}

/// Returns the SQL for the hash, in hex, of columns that are given as SQL. It is for the proxy's own sessions.
pub fn of_columns<'k>(columns: impl Iterator<Item = (String, &'k Kind)>) -> String {
    let cells: String =
        columns.map(|(name, kind)| format!(",IFNULL(SHA2({},256),'')", kind.read_as_recorded(&name))).collect();
    format!("SHA2(CONCAT_WS(',',''{cells}),256)")
}

/// Reads a row of an answer that has a hash and how many rows have it.
pub fn counted(row: &[Cell]) -> Option<(RowHash, usize)> {
    let [hash, count] = row else { return None };
    Some((hex::decode_to_array(hash.as_ref()?).ok()?, number(count)?))
}

/// Reads a count.
pub fn number(cell: &Cell) -> Option<usize> {
    str::from_utf8(cell.as_ref()?).ok()?.parse().ok()
}
