//! The protocol's integers and strings.

use mysql_common::io::{BufMutExt, ReadMysqlExt};

/// A payload that does not follow the protocol. It says what was wrong and never quotes the data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed packet: {0}")]
pub struct Malformed(pub &'static str);

const TRUNCATED: Malformed = Malformed("it ends too early");

/// Reads a payload from the front.
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(payload: &'a [u8]) -> Self {
        Self { rest: payload }
    }

    /// The bytes that have not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// Reads the next `count` bytes.
    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        let (taken, rest) = self.rest.split_at_checked(count).ok_or(TRUNCATED)?;
        self.rest = rest;
        Ok(taken)
    }

    /// Reads a little-endian integer of up to eight bytes.
    pub fn uint(&mut self, width: usize) -> Result<u64, Malformed> {
        Ok(self.take(width)?.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        Ok(self.uint(1)? as u8)
    }

    pub fn u16(&mut self) -> Result<u16, Malformed> {
        Ok(self.uint(2)? as u16)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        Ok(self.uint(4)? as u32)
    }

    /// Reads a length-encoded integer.
    pub fn varint(&mut self) -> Result<u64, Malformed> {
        match self.rest.first() {
            // These mark a NULL and an error. `mysql_common` refuses them too, but allocates its error.
            Some(0xfb | 0xff) => Err(Malformed("a length is invalid")),
            _ => self.rest.read_lenenc_int().map_err(|_| TRUNCATED),
        }
    }

    /// Reads a length-encoded string.
    pub fn string(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.varint()?;
        self.take(usize::try_from(length).unwrap_or(usize::MAX))
    }

    /// Reads a string that ends with a zero byte, without that byte.
    pub fn terminated(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.rest.iter().position(|&byte| byte == 0).ok_or(Malformed("a string has no end"))?;
        Ok(&self.take(length + 1)?[..length])
    }
}

/// Appends a length-encoded integer.
pub fn put_varint(out: &mut Vec<u8>, value: u64) {
    out.put_lenenc_int(value);
}

/// Appends a length-encoded string.
pub fn put_string(out: &mut Vec<u8>, value: &[u8]) {
    out.put_lenenc_str(value);
}
