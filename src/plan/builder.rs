//! SQL in a connection's character set, built piece by piece.

use super::error::Refused;
use crate::schema::{Cell, Kind};
use crate::sql::Charset;

/// SQL that is being built. A piece that cannot be spelled is remembered, and `finish` reports it.
#[derive(Clone, Debug)]
pub struct Sql {
    bytes: Vec<u8>,
    charset: Charset,
    /// Which of the client's parameters each `?` stands for.
    pub parameters: Vec<usize>,
    fault: Option<Refused>,
}

/// What the proxy sends in place of the client's write.
pub struct Rewritten {
    pub sql: Sql,
    /// How many assignments to user variables the proxy has added. MySQL warns of each.
    pub own_assignments: usize,
    /// It means what the client's statement does even if the table metadata was stale.
    pub fits_any_table: bool,
}

impl Sql {
    /// Starts empty SQL for a connection with this character set.
    pub fn new(charset: Charset) -> Self {
        Self { bytes: Vec::new(), charset, parameters: Vec::new(), fault: None }
    }

    /// Starts empty SQL for the same connection.
    pub fn emptied(&self) -> Self {
        Self::new(self.charset)
    }

    /// Appends text, encoded in the connection's character set.
    pub fn push(&mut self, text: &str) -> &mut Self {
        match self.charset.encode(text) {
            Some(bytes) => self.bytes.extend_from_slice(&bytes),
            None => {
                let cause = "the connection's character set cannot spell a name or a value in one of its tables";
                self.fault = Some(Refused::new(cause, "connect with utf8mb4"));
            }
        }
        self
    }

    /// Appends bytes that are in the connection's character set already.
    pub fn push_bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    /// Appends other SQL with its parameters.
    pub fn append(&mut self, other: &Self) -> &mut Self {
        self.parameters.extend(&other.parameters);
        self.fault = self.fault.take().or_else(|| other.fault.clone());
        self.push_bytes(&other.bytes)
    }

    /// Appends the literal of a cell.
    pub fn literal(&mut self, kind: &Kind, cell: &Cell) -> &mut Self {
        let mut text = String::new();
        if let Err(cause) = kind.literal(cell, &mut text) {
            self.fault = Some(Refused::new(cause, Refused::RUN_OUTSIDE));
        }
        self.push(&text)
    }

    /// Appends each item, with `separator` between them.
    pub fn join<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        separator: &str,
        mut each: impl FnMut(&mut Self, T),
    ) -> &mut Self {
        for (place, item) in items.into_iter().enumerate() {
            self.push(if place > 0 { separator } else { "" });
            each(self, item);
        }
        self
    }

    /// Appends `template` with `inner` in place of each `\0`, which no name can hold.
    pub fn wrap(&mut self, template: &str, inner: &Self) -> &mut Self {
        let mut pieces = template.split('\0');
        self.push(pieces.next().unwrap_or_default());
        for piece in pieces {
            self.append(inner).push(piece);
        }
        self
    }

    /// Returns the bytes so far, whether or not they can be sent.
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Inserts bytes at an offset.
    pub(super) fn insert_bytes(&mut self, at: usize, bytes: &[u8]) {
        self.bytes.splice(at..at, bytes.iter().copied());
    }

    /// Returns the bytes to send, or refuses if a name or a value could not be spelled.
    pub fn finish(&self) -> Result<&[u8], Refused> {
        self.fault.clone().map_or(Ok(&self.bytes), Err)
    }
}
