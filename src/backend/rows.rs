//! Results as the server's bytes, and text as SQL.

use std::str::FromStr;

use crate::schema::Cell;

/// The rows of one result.
pub type Rows = Vec<Vec<Cell>>;

/// Reads the cells of a row of metadata.
pub trait Fields {
    /// Returns a cell as text, or `None` for `NULL`.
    fn optional(&self, place: usize) -> Option<String>;

    /// Returns a cell as text, which is empty for `NULL`.
    fn text(&self, place: usize) -> String {
        self.optional(place).unwrap_or_default()
    }

    /// Parses a cell. Returns `None` for `NULL` and for text that does not parse.
    fn parsed<T: FromStr>(&self, place: usize) -> Option<T> {
        self.optional(place)?.parse().ok()
    }
}

impl Fields for [Cell] {
    fn optional(&self, place: usize) -> Option<String> {
        Some(String::from_utf8_lossy(self.get(place)?.as_ref()?).into_owned())
    }
}

/// Returns `text` as a string literal for a UTF-8 session in the default `sql_mode`, as the proxy's own sessions are.
pub fn string(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "''").replace('\0', "\\0"))
}
