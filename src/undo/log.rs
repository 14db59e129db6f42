//! A record as rows of `undo_log`.
//!
//! Part `n` (from 0) has the branch id plus `n`. Its `context` is `rowback/1`, or `rowback/1 part 2/5` in a record of
//! several parts.

use bytes::Bytes;

use super::format::{self, Digest, VERSION};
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

fn context(part: usize, parts: usize) -> String {
    if parts == 1 { format!("rowback/{VERSION}") } else { format!("rowback/{VERSION} part {}/{parts}", part + 1) }
}

impl Part {
    /// Reads a part from a row that starts with `context` and `rollback_info`.
    pub fn from_row(row: &[Cell]) -> Self {
        let cell = |place: usize| row.get(place).cloned().flatten().unwrap_or_default();
        Self { context: String::from_utf8_lossy(&cell(0)).into(), bytes: cell(1) }
    }
}

/// Returns the statements that store `record`, each shorter than `max_statement_bytes`. Apart from the schema's name
/// they are ASCII, and they mean the same in every character set and `sql_mode`.
pub fn encode(
    xid: &Xid,
    branch: BranchId,
    record: &Record,
    max_statement_bytes: usize,
    schema: &str,
) -> Result<(RecordRef, Vec<String>), TooLarge> {
    let (bytes, digest) = format::to_bytes(xid, branch, record)?;
    let table = format!("{}.undo_log", quote(schema));
    let insert = |id: u64, context: &str, part: &[u8]| {
        format!(
            "INSERT INTO {table} (branch_id,xid,context,rollback_info,log_status,log_created,log_modified) \
             VALUES ({id},'{xid}','{context}',X'{}',0,UTC_TIMESTAMP(6),UTC_TIMESTAMP(6))",
            hex::encode(part)
        )
    };
    let max_parts = BranchId::MAX_PARTS as usize;
    let frame_bytes = insert(u64::MAX, &context(max_parts, max_parts), &[]).len();
    let part_bytes = MAX_PART_BYTES.min(max_statement_bytes.saturating_sub(frame_bytes + 1) / 2);
    if part_bytes * max_parts < bytes.len() {
        return Err(TooLarge);
    }
    let parts = bytes.len().div_ceil(part_bytes);
    let statements =
        bytes.chunks(part_bytes).enumerate().map(|(n, part)| insert(branch.0 + n as u64, &context(n, parts), part));
    Ok((RecordRef { branch, parts: parts as u32, digest }, statements.collect()))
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
    if let Some(version) = version.filter(|&version| version > VERSION) {
        return Err(Unreadable::Newer(version));
    }
    if parts.iter().enumerate().any(|(n, part)| part.context != context(n, parts.len())) {
        return Err(Unreadable::Damaged("some of its rows are missing or mislabelled"));
    }
    Ok(match parts {
        [only] => only.bytes.clone(),
        _ => parts.iter().map(|part| &part.bytes[..]).collect::<Vec<_>>().concat().into(),
    })
}
