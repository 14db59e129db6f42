//! A record as rows of `undo_log`.
//!
//! Part `n` (from 0) has the branch id plus `n`. Its `context` is `rowback/1`, or `rowback/1 part 2/5` in a record of
//! several parts. The number after the slash is the version of its format.

use bytes::Bytes;

use super::format::{self, Digest, Encoder, VERSION};
use super::{Record, TooLarge, Unreadable};
use crate::schema::Cell;
use crate::types::{BranchId, RecordRef, Xid, quote};

/// The condition that tells our rows of `undo_log` from Seata's.
pub const OURS: &str = "context LIKE 'rowback/%'";

/// A larger part saves nothing, and the server holds each statement in memory several times.
const MAX_PART_BYTES: usize = 4 << 20;

/// One row of `undo_log`.
#[derive(Clone, Debug)]
pub struct Part {
    pub context: String,
    pub bytes: Bytes,
}

fn context(version: u8, part: usize, parts: usize) -> String {
    if parts == 1 { format!("rowback/{version}") } else { format!("rowback/{version} part {}/{parts}", part + 1) }
}

impl Part {
    /// Reads a part from a row that starts with `context` and `rollback_info`.
    pub fn from_row(row: &[Cell]) -> Self {
        let cell = |place: usize| row.get(place).cloned().flatten().unwrap_or_default();
        Self { context: String::from_utf8_lossy(&cell(0)).into(), bytes: cell(1) }
    }
}

/// The statements that store a record. Each is made only when it is taken, as hex doubles the record.
pub struct Statements {
    /// The start of each statement.
    insert: String,
    xid: Xid,
    branch: BranchId,
    bytes: Vec<u8>,
    part_bytes: usize,
    next: usize,
}

impl Statements {
    fn statement(&self, id: u64, context: &str, part: &[u8]) -> String {
        const END: &str = "',0,UTC_TIMESTAMP(6),UTC_TIMESTAMP(6))";
        let start = format!("{} VALUES ({id},'{}','{context}',X'", self.insert, self.xid);
        [&start, &hex::encode(part), END].concat()
    }

    fn parts(&self) -> usize {
        self.bytes.len().div_ceil(self.part_bytes)
    }
}

impl Iterator for Statements {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        let n = self.next;
        let part = self.bytes.chunks(self.part_bytes).nth(n)?;
        self.next += 1;
        Some(self.statement(self.branch.0 + n as u64, &context(self.bytes[0], n, self.parts()), part))
    }
}

impl Encoder {
    /// Returns the statements that store the record, each shorter than `max_statement_bytes`. Apart from the schema's
    /// name they are ASCII, and they mean the same in every character set and `sql_mode`.
    pub fn statements(
        &self,
        xid: &Xid,
        branch: BranchId,
        max_statement_bytes: usize,
        schema: &str,
    ) -> Result<(RecordRef, Statements), TooLarge> {
        let (bytes, digest) = self.to_bytes(xid, branch)?;
        let insert = format!(
            "INSERT INTO {}.undo_log (branch_id,xid,context,rollback_info,log_status,log_created,log_modified)",
            quote(schema)
        );
        let mut statements = Statements { insert, xid: xid.clone(), branch, bytes, part_bytes: 0, next: 0 };
        let max_parts = BranchId::MAX_PARTS as usize;
        let frame_bytes = statements.statement(u64::MAX, &context(VERSION, max_parts, max_parts), &[]).len();
        statements.part_bytes = MAX_PART_BYTES.min(max_statement_bytes.saturating_sub(frame_bytes + 1) / 2);
        if statements.part_bytes * max_parts < statements.bytes.len() {
            return Err(TooLarge);
        }
        Ok((RecordRef { branch, parts: statements.parts() as u32, digest }, statements))
    }
}

/// Returns all the statements that store a whole `record`, as [`Encoder::statements`] gives them.
#[cfg(test)]
pub fn encode(
    xid: &Xid,
    branch: BranchId,
    record: &Record,
    max_statement_bytes: usize,
    schema: &str,
) -> Result<(RecordRef, Vec<String>), TooLarge> {
    let (reference, statements) = Encoder::of(record).statements(xid, branch, max_statement_bytes, schema)?;
    Ok((reference, statements.collect()))
}

/// Puts a record together from its parts, in order. `registered` is the digest that the coordinator holds.
pub fn decode(xid: &Xid, branch: BranchId, parts: &[Part], registered: Option<Digest>) -> Result<Record, Unreadable> {
    format::from_bytes(xid, branch, &join(parts)?, registered)
}

/// Decodes a record that was not registered, and so may be forged. Its unpacked length must fit `room`, and is taken
/// from it.
pub fn decode_orphan(xid: &Xid, branch: BranchId, parts: &[Part], room: &mut usize) -> Result<Record, Unreadable> {
    let bytes = join(parts)?;
    *room = room.checked_sub(format::body_bytes(&bytes)).ok_or(Unreadable::TooLarge)?;
    format::from_bytes(xid, branch, &bytes, None)
}

fn join(parts: &[Part]) -> Result<Bytes, Unreadable> {
    let version = parts.first().and_then(|part| part.context.strip_prefix("rowback/")?.split(' ').next()?.parse().ok());
    let version = version.unwrap_or(VERSION);
    if version > VERSION {
        return Err(Unreadable::Newer(version));
    }
    if parts.iter().enumerate().any(|(n, part)| part.context != context(version, n, parts.len())) {
        return Err(Unreadable::Damaged("some of its rows are missing or mislabelled"));
    }
    Ok(match parts {
        [only] => only.bytes.clone(),
        _ => parts.iter().map(|part| &part.bytes[..]).collect::<Vec<_>>().concat().into(),
    })
}
