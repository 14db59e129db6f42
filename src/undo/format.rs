//! A record as bytes.
//!
//! ```text
//! version (1 byte) | digest (16) | codec (1) | body
//! ```
//!
//! The body is `Stored` in postcard's encoding; codec 1 puts its length (4 bytes, little-endian) before an LZ4 block.
//! The digest is BLAKE3 of the xid, the branch id, the version and all that follows it, so a record also cannot pass
//! for another branch's. The order of the fields and variants here, and of `Kind`'s, is part of the format.
//!
//! A record has the lowest version whose readers can undo it, so that older proxies serve as many records as they can.
//! Version 2 allows a table without a key and JSON with a list of types, and may end in a list of [`Dangling`].

use std::borrow::Borrow;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Dangling, Image, ImageColumn, Record, RowChange, TableChanges};
use crate::schema::{Cell, Kind, json};
use crate::types::{BranchId, TableName, Xid};

/// The newest version of the record format that this build reads and writes.
pub const VERSION: u8 = 2;
const MAX_BODY_BYTES: usize = 1 << 30;
const COMPRESS_FROM_BYTES: usize = 1024;
/// LZ4 cannot shrink anything further than this.
const MAX_RATIO: usize = 255;
const HEADER_BYTES: usize = 17;
const PLAIN: u8 = 0;
const LZ4: u8 = 1;

/// The checksum of a record, which the coordinator holds from the branch's registration.
pub type Digest = [u8; 16];

/// The record is beyond the limits of the format.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the undo record would be too large; change fewer rows in one local transaction")]
pub struct TooLarge;

/// Why a stored record cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("the undo record has format version {0}, and this rowback reads up to version {VERSION}; upgrade rowback")]
    Newer(u8),
    #[error("the undo record is damaged: {0}")]
    Damaged(&'static str),
    #[error("the undo records are too large to be checked")]
    TooLarge,
}

#[derive(Deserialize)]
struct Stored<'a> {
    unchecked_references: bool,
    #[serde(borrow)]
    tables: Vec<StoredTable<'a>>,
}

#[derive(Deserialize)]
struct StoredTable<'a> {
    name: TableName,
    /// Name, kind, and whether it is generated.
    columns: Vec<(String, Kind, bool)>,
    key: Vec<usize>,
    triggers_allowed: bool,
    #[serde(borrow)]
    rows: Vec<StoredRow<'a>>,
}

type StoredCell<'a> = Option<&'a serde_bytes::Bytes>;

#[derive(Serialize, Deserialize)]
enum StoredRow<'a> {
    Added(#[serde(borrow)] Vec<StoredCell<'a>>),
    Removed(#[serde(borrow)] Vec<StoredCell<'a>>),
    /// The before image, and the cells of the after image that differ from it.
    Changed(#[serde(borrow)] Vec<StoredCell<'a>>, #[serde(borrow)] Vec<(usize, StoredCell<'a>)>),
}

fn digest(xid: &Xid, branch: BranchId, version: u8, rest: &[u8]) -> Digest {
    let mut hasher = blake3::Hasher::new();
    hasher.update(xid.as_str().as_bytes()).update(&[0]).update(&branch.0.to_le_bytes()).update(&[version]).update(rest);
    let mut digest = Digest::default();
    hasher.finalize_xof().fill(&mut digest);
    digest
}

/// Encodes a record row by row, so that its images are never all in memory as cells.
///
/// Make one, give it each table with [`Encoder::add_table`], and take the SQL from [`Encoder::statements`].
#[derive(Clone)]
pub struct Encoder {
    /// The fields of `Stored`, as far as they have been added.
    body: Vec<u8>,
    version: u8,
    tables: Vec<EncodedTable>,
    too_large: bool,
}

#[derive(Clone)]
struct EncodedTable {
    /// It has no rows.
    header: TableChanges,
    /// Where its rows are in the body, counted from the first table.
    rows: Range<usize>,
}

impl Encoder {
    /// Starts a record of no tables. The argument is that of [`Record::unchecked_references`].
    pub fn new(unchecked_references: bool) -> Self {
        Self { body: vec![unchecked_references.into(), 0], version: 1, tables: Vec::new(), too_large: false }
    }

    /// Encodes a whole record.
    #[cfg(test)]
    pub fn of(record: &Record) -> Self {
        let mut this = Self::new(record.unchecked_references);
        record.tables.iter().for_each(|table| this.add_table(table, &table.rows));
        if record.dangling.is_empty() { this } else { this.with_dangling(&record.dangling) }
    }

    /// Adds one table's changes. They are taken from `rows`; the rows of `header` itself are not looked at.
    pub fn add_table(&mut self, header: &TableChanges, rows: impl IntoIterator<Item = impl Borrow<RowChange>>) {
        if header.is_keyless() {
            self.version = 2;
        }
        let columns: Vec<_> = header.columns.iter().map(|c| (&c.name, c.kind.recorded(), c.generated)).collect();
        self.push(&(&header.name, columns, &header.key, header.triggers_allowed));
        let start = self.body.len();
        let mut count = 0;
        for row in rows {
            let row = row.borrow();
            if needs_version_2(&header.columns, row) {
                self.version = 2;
            }
            if let Some(row) = store_row(&header.columns, row) {
                self.push(&row);
                count += 1;
            }
        }
        let length = self.body.len() - start;
        self.body.splice(start..start, length_prefix(count));
        let end = self.body.len() - self.tables_start();
        self.body.splice(1..self.tables_start(), length_prefix(self.tables.len() + 1));
        let header = TableChanges {
            name: header.name.clone(),
            columns: header.columns.clone(),
            key: header.key.clone(),
            triggers_allowed: header.triggers_allowed,
            rows: Vec::new(),
        };
        self.tables.push(EncodedTable { header, rows: end - length..end });
    }

    /// Returns the finished record with the children that dangled before its branch.
    pub fn with_dangling(&self, dangling: &[Dangling]) -> Self {
        let mut whole = Self { version: 2, ..self.clone() };
        whole.push(&dangling);
        whole
    }

    /// Lists the tables that have been added.
    pub fn tables(&self) -> impl Iterator<Item = &TableName> {
        self.tables.iter().map(|table| &table.header.name)
    }

    /// Returns the length of what has been added.
    pub fn bytes(&self) -> usize {
        self.body.len()
    }

    /// Returns whether the undo will insist on foreign keys.
    pub fn checks_references(&self) -> bool {
        self.body[0] == 0
    }

    /// Reads the changes of the table at this place back, up to `rows` of them at a time.
    pub fn changes(&self, table: usize, rows: usize) -> impl Iterator<Item = TableChanges> + Send {
        let EncodedTable { header, rows: range } = &self.tables[table];
        let mut rest = &self.body[self.tables_start()..][range.clone()];
        let mut next_row = move || {
            let row;
            (row, rest) = postcard::take_from_bytes(rest).ok()?;
            parse_row(row, header.columns.len(), Bytes::copy_from_slice)
        };
        std::iter::from_fn(move || {
            let rows: Vec<_> = std::iter::from_fn(&mut next_row).take(rows).collect();
            (!rows.is_empty()).then(|| TableChanges { rows, ..header.clone() })
        })
    }

    fn tables_start(&self) -> usize {
        1 + length_prefix(self.tables.len()).len()
    }

    fn push(&mut self, value: &impl Serialize) {
        self.too_large = self.too_large || postcard::to_io(value, &mut self.body).is_err();
        self.too_large |= self.body.len() > MAX_BODY_BYTES;
    }

    /// Returns the record's bytes, compressed if that saves room, with their digest.
    pub(super) fn to_bytes(&self, xid: &Xid, branch: BranchId) -> Result<(Vec<u8>, Digest), TooLarge> {
        if self.too_large {
            return Err(TooLarge);
        }
        let packed = (self.body.len() >= COMPRESS_FROM_BYTES).then(|| lz4_flex::compress_prepend_size(&self.body));
        Ok(match packed.filter(|packed| packed.len() < self.body.len()) {
            Some(packed) => seal(xid, branch, self.version, LZ4, &packed),
            None => seal(xid, branch, self.version, PLAIN, &self.body),
        })
    }
}

/// Returns what postcard puts before a sequence of this length.
fn length_prefix(length: usize) -> Vec<u8> {
    postcard::to_stdvec(&length).unwrap_or_default()
}

/// Puts the header before an encoded body, and returns the whole with its digest.
pub(super) fn seal(xid: &Xid, branch: BranchId, version: u8, codec: u8, body: &[u8]) -> (Vec<u8>, Digest) {
    let mut bytes = [&[version; HEADER_BYTES][..], &[codec], body].concat();
    let digest = digest(xid, branch, version, &bytes[HEADER_BYTES..]);
    bytes[1..HEADER_BYTES].copy_from_slice(&digest);
    (bytes, digest)
}

/// Whether a proxy of version 1 would misread one of the row's JSON cells, in the record or in the table.
fn needs_version_2(columns: &[ImageColumn], row: &RowChange) -> bool {
    let mut places = (0..columns.len()).filter(|&place| columns[place].kind == Kind::Json);
    places.any(|place| {
        let [before, after] = [&row.before, &row.after].map(|image| image.as_ref()?.get(place)?.as_deref());
        before.is_some_and(|cell| !json::is_plain(cell))
            || after.is_some_and(|cell| !json::is_plain(cell) || json::recorded(cell) != cell)
    })
}

fn store_row<'r>(columns: &[ImageColumn], row: &'r RowChange) -> Option<StoredRow<'r>> {
    let cell = |(cell, column): (&'r Cell, &ImageColumn)| {
        let bytes = cell.as_deref()?;
        Some(serde_bytes::Bytes::new(if column.kind == Kind::Json { json::recorded(bytes) } else { bytes }))
    };
    let cells = |image: &'r Image| image.iter().zip(columns).map(cell).collect::<Vec<_>>();
    match (row.before.as_ref().map(cells), row.after.as_ref().map(cells)) {
        (None, None) => None,
        (None, Some(after)) => Some(StoredRow::Added(after)),
        (Some(before), None) => Some(StoredRow::Removed(before)),
        (Some(before), Some(after)) => {
            let changed =
                after.into_iter().enumerate().filter(|(place, new)| before.get(*place) != Some(new)).collect();
            Some(StoredRow::Changed(before, changed))
        }
    }
}

/// Decodes a record. Nothing is parsed until the digest holds, and equals `registered` where that is known. In the
/// record that it gives, every image has a cell for each column, and the key names columns that exist.
pub fn from_bytes(
    xid: &Xid,
    branch: BranchId,
    bytes: &Bytes,
    registered: Option<Digest>,
) -> Result<Record, Unreadable> {
    use Unreadable::Damaged;
    let (header, rest) = bytes.split_at_checked(HEADER_BYTES).ok_or(Damaged("it is cut short"))?;
    let version = header[0];
    let digest = digest(xid, branch, version, rest);
    if !(1..=VERSION).contains(&version) || header[1..] != digest {
        return Err(Damaged("its checksum is wrong"));
    }
    if registered.is_some_and(|registered| registered != digest) {
        return Err(Damaged("it is not the one that the branch registered"));
    }
    let body = match rest {
        [PLAIN, body @ ..] => Some(bytes.slice_ref(body)),
        [LZ4, packed @ ..] => unpack(packed),
        _ => None,
    };
    body.and_then(|body| parse(&body, version)).ok_or(Damaged("its contents are malformed"))
}

/// Returns how long the body says that it is once unpacked.
pub fn body_bytes(bytes: &[u8]) -> usize {
    match bytes.get(HEADER_BYTES..) {
        Some(&[LZ4, a, b, c, d, ..]) => u32::from_le_bytes([a, b, c, d]) as usize,
        _ => bytes.len(),
    }
}

fn unpack(packed: &[u8]) -> Option<Bytes> {
    let (length, block) = packed.split_first_chunk()?;
    let length = usize::try_from(u32::from_le_bytes(*length)).ok()?;
    if length > MAX_BODY_BYTES.min(block.len().saturating_mul(MAX_RATIO)) {
        return None;
    }
    lz4_flex::decompress(block, length).ok().map(Bytes::from)
}

fn parse(body: &Bytes, version: u8) -> Option<Record> {
    let (stored, rest) = postcard::take_from_bytes::<Stored>(body).ok()?;
    let (dangling, []) =
        (if rest.is_empty() || version == 1 { (Vec::new(), rest) } else { postcard::take_from_bytes(rest).ok()? })
    else {
        return None;
    };
    if version == 1 && stored.tables.iter().any(|table| table.key.is_empty()) {
        return None;
    }
    let tables = stored.tables.into_iter().map(|table| parse_table(table, body)).collect::<Option<_>>()?;
    Some(Record { tables, unchecked_references: stored.unchecked_references, dangling })
}

fn parse_table(table: StoredTable, body: &Bytes) -> Option<TableChanges> {
    let width = table.columns.len();
    if width == 0 || table.key.iter().any(|&place| place >= width) {
        return None;
    }
    let rows = table.rows.into_iter().map(|row| match row {
        StoredRow::Changed(..) if table.key.is_empty() => None,
        row => parse_row(row, width, |bytes| body.slice_ref(bytes)),
    });
    let rows = rows.collect::<Option<_>>()?;
    let columns = table.columns.into_iter().map(|(name, kind, generated)| ImageColumn { name, kind, generated });
    Some(TableChanges {
        name: table.name,
        columns: columns.collect(),
        key: table.key,
        triggers_allowed: table.triggers_allowed,
        rows,
    })
}

fn parse_row(row: StoredRow, width: usize, own: impl Fn(&[u8]) -> Bytes) -> Option<RowChange> {
    let cell = |cell: StoredCell| cell.map(|bytes| own(bytes));
    let image = |cells: Vec<StoredCell>| (cells.len() == width).then(|| cells.into_iter().map(cell).collect::<Image>());
    match row {
        StoredRow::Added(after) => Some(RowChange { before: None, after: Some(image(after)?) }),
        StoredRow::Removed(before) => Some(RowChange { before: Some(image(before)?), after: None }),
        StoredRow::Changed(before, changed) => {
            let before = image(before)?;
            let mut after = before.clone();
            for (place, new) in changed {
                *after.get_mut(place)? = cell(new);
            }
            Some(RowChange { before: Some(before), after: Some(after) })
        }
    }
}
