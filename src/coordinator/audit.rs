//! What operators have decided, kept for ever.
//!
//! An entry holds its first rows. If that is not all, the rows are also stored whole, in parts that fit an etcd request.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::record;
use super::store::{Op, StoreError};
use crate::types::{Choice, Receipt, RowReport, Xid};

/// The prefix of the entries' keys.
pub const ENTRIES: &str = "audit/";
const PART_BYTES: usize = 512 << 10;
/// As JSON.
const PREVIEW_BYTES: usize = 16 << 10;

/// Names an audit entry. Ids sort by time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct EntryId(String);

impl EntryId {
    const DIGITS: usize = 27;

    /// Makes an id from the time and a random number.
    pub fn new(at_ms: u64, Receipt(unique): Receipt) -> Self {
        Self(format!("{at_ms:011x}{unique:016x}"))
    }

    /// Returns the entry's key in the store.
    pub(super) fn key(&self) -> String {
        format!("{ENTRIES}{self}")
    }

    /// Returns the key of one part of the entry's rows.
    pub(super) fn part_key(&self, number: usize) -> String {
        format!("audit-rows/{self}/{number:04x}")
    }
}

impl FromStr for EntryId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fits = text.len() == Self::DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        fits.then(|| Self(text.into())).ok_or("this is not the id of an audit entry; /v1/audit lists them")
    }
}

impl TryFrom<String> for EntryId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// What an operator did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Keep,
    Force,
    Abandon,
    Settle,
    SetLockMode,
    SetTable,
}

impl From<Choice> for Action {
    fn from(choice: Choice) -> Self {
        match choice {
            Choice::Keep => Self::Keep,
            Choice::Force => Self::Force,
        }
    }
}

/// Whether an action has taken effect. A resolution that turns out not to have been applied loses its entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The database has yet to confirm it.
    Pending,
    Applied,
    /// The database was abandoned before it confirmed it.
    Unknown,
}

/// One action of an operator, as the audit shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub id: EntryId,
    pub at_ms: u64,
    /// `None` for a change of settings.
    #[serde(with = "optional_xid")]
    pub xid: Option<Xid>,
    pub action: Action,
    pub outcome: Outcome,
    pub by: String,
    pub reason: String,
    /// What was decided on, in the coordinator's words.
    pub detail: String,
    pub row_count: usize,
    /// `rows` is only the first few, without their exact values.
    pub abridged: bool,
    pub rows: Vec<RowReport>,
}

/// Stores no xid as empty text, because the first release stored an entry's xid with no option's tag before it.
mod optional_xid {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::types::Xid;

    /// Writes the xid as an option for JSON, and as text for the store.
    pub fn serialize<S: Serializer>(xid: &Option<Xid>, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => xid.serialize(serializer),
            false => xid.as_ref().map_or("", Xid::as_str).serialize(serializer),
        }
    }

    /// Reads what `serialize` wrote.
    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Xid>, D::Error> {
        if deserializer.is_human_readable() {
            return Option::deserialize(deserializer);
        }
        let text = String::deserialize(deserializer)?;
        (!text.is_empty()).then(|| text.parse().map_err(D::Error::custom)).transpose()
    }
}

/// An entry as it is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filed {
    pub entry: Entry,
    pub parts: usize,
}

/// Who acts, and why.
#[derive(Clone, Debug)]
pub struct Attribution {
    pub by: String,
    pub reason: String,
}

impl Filed {
    /// Makes an entry that counts as applied, and has no rows yet.
    pub fn new(
        id: EntryId,
        at_ms: u64,
        xid: Option<Xid>,
        action: Action,
        Attribution { by, reason }: Attribution,
    ) -> Self {
        let outcome = Outcome::Applied;
        let detail = String::new();
        let rows = Vec::new();
        let entry = Entry { id, at_ms, xid, action, outcome, by, reason, detail, row_count: 0, abridged: false, rows };
        Self { entry, parts: 0 }
    }

    /// Gives the entry its rows, and returns the parts that must be stored before it.
    pub fn attach(&mut self, mut rows: Vec<RowReport>) -> Vec<Op> {
        let fitting = |rows: &[RowReport]| {
            let totals = rows.iter().scan(0_usize, |bytes, row| {
                *bytes = bytes.saturating_add(row.json_bytes());
                Some(*bytes)
            });
            totals.take_while(|&bytes| bytes <= PREVIEW_BYTES).count()
        };
        let mut parts = Vec::new();
        if fitting(&rows) < rows.len() {
            let whole = postcard::to_stdvec(&rows).expect("rows hold only what postcard can encode");
            let packed = lz4_flex::compress_prepend_size(&whole);
            let put = |(number, part)| record::put(self.entry.id.part_key(number), serde_bytes::Bytes::new(part));
            parts.extend(packed.chunks(PART_BYTES).enumerate().map(put));
            rows.iter_mut().flat_map(|row| &mut row.columns).for_each(|column| column.discarded = None);
            rows = rows[..fitting(&rows)].to_vec();
        }
        self.entry.rows = rows;
        self.entry.abridged = !parts.is_empty();
        self.parts = parts.len();
        parts
    }

    /// Returns the entry with all its rows. `packed` is its parts, in order.
    pub fn whole(self, packed: &[u8]) -> Result<Entry, StoreError> {
        if self.parts == 0 {
            return Ok(self.entry);
        }
        let bytes = lz4_flex::decompress_size_prepended(packed).ok();
        let rows = bytes.and_then(|bytes| postcard::from_bytes(&bytes).ok());
        let damaged = || StoreError::Damaged(format!("the audit entry {} lacks its rows", self.entry.id));
        Ok(Entry { rows: rows.ok_or_else(damaged)?, abridged: false, ..self.entry })
    }

    /// Returns the write that stores the entry.
    pub fn put(&self) -> Op {
        record::put(self.entry.id.key(), self)
    }

    /// Returns the writes that delete the entry and its parts.
    pub fn deletes(&self) -> impl Iterator<Item = Op> {
        let parts = (0..self.parts).map(|number| self.entry.id.part_key(number));
        std::iter::once(self.entry.id.key()).chain(parts).map(|key| Op::Delete { key })
    }
}
