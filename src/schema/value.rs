//! Column values as exact bytes.
//!
//! `Kind::read` gives an SQL expression whose result is the same bytes in every session, whatever its character set,
//! time zone and `sql_mode`. `Kind::literal` turns those bytes back into SQL that stores, or finds, the same value.
//! Undo records hold these bytes, so a cell that has been released must keep its meaning.

use std::fmt::Write;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::json;

/// One value of an image; `None` is `NULL`.
pub type Cell = Option<Bytes>;

/// A column's type, as far as reading and writing its exact value depends on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Integer {
        bits: u8,
        unsigned: bool,
    },
    Decimal {
        precision: u8,
        scale: u8,
    },
    /// `scale` is the `D` of `FLOAT(M,D)`.
    Float {
        double: bool,
        scale: Option<u8>,
    },
    Bit,
    Year,
    Date,
    Time {
        digits: u8,
    },
    DateTime {
        digits: u8,
    },
    /// Read as seconds since 1970, which no time zone makes ambiguous.
    Timestamp {
        digits: u8,
    },
    /// Read as the label's number, since a label may itself look like one.
    Enum {
        labels: Vec<String>,
    },
    Set {
        labels: Vec<String>,
    },
    /// `length` counts characters; `fixed` is `CHAR`; `pads` says that the collation ignores trailing spaces.
    Text {
        charset: String,
        collation: String,
        length: u64,
        fixed: bool,
        pads: bool,
    },
    /// Binary strings, geometries and vectors. `fixed` is `BINARY`.
    Bytes {
        length: u64,
        fixed: bool,
    },
    /// MySQL's binary JSON, whose cells [`json`] describes. MariaDB's is `Text`.
    Json,
    /// MariaDB's `UUID`, `INET4` and `INET6`, by that name.
    Address(String),
}

/// The bytes are not a value of the column's kind.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a value does not fit its column's type")]
pub struct BadCell;

/// The length of a `LONGBLOB` or a `LONGTEXT`.
const LONGEST: u64 = u32::MAX as u64;
/// Stands for `LONGEST` in a column that takes no empty value from a statement, though `ALTER TABLE` fills a new one
/// with it: a geometry, or MariaDB's `JSON`.
const NEVER_EMPTY: u64 = LONGEST + 1;

impl Kind {
    /// The kind of every spatial type.
    pub const GEOMETRY: Self = Self::Bytes { length: NEVER_EMPTY, fixed: false };

    /// Notes that a `LONGTEXT` must hold valid JSON, as MariaDB's `JSON` is such a column.
    pub fn require_json(&mut self) {
        if let Self::Text { length: length @ LONGEST, .. } = self {
            *length = NEVER_EMPTY;
        }
    }

    /// Returns the kind as undo records hold it, where a geometry is a `LONGBLOB` and MariaDB's `JSON` a `LONGTEXT`.
    pub fn recorded(&self) -> Self {
        let mut kind = self.clone();
        if let Self::Text { length, .. } | Self::Bytes { length, .. } = &mut kind {
            *length = LONGEST.min(*length);
        }
        kind
    }

    /// Returns the SQL expression that reads the exact bytes of `column`, which is SQL too.
    pub fn read(&self, column: &str) -> String {
        let value = match self {
            // Arithmetic drops ZEROFILL's padding.
            Self::Integer { .. } | Self::Decimal { .. } | Self::Year => format!("{column}+0"),
            // MariaDB prints no sign for the negative zero that an underflow leaves in a FLOAT.
            Self::Float { double: false, scale: None } => {
                format!("IF({column}=0 AND ATAN2({column},-1)<0,X'2D30',CAST({column}*1e0 AS BINARY))")
            }
            // A FLOAT prints six digits; as a DOUBLE it prints all that it has. Multiplying keeps a negative zero.
            Self::Float { .. } => format!("{column}*1e0"),
            Self::Bit | Self::Enum { .. } | Self::Set { .. } => format!("CAST({column} AS UNSIGNED)"),
            Self::Timestamp { .. } => format!(
                "IF({column} IS NULL AND UNIX_TIMESTAMP({column}) IS NULL,NULL,IFNULL(UNIX_TIMESTAMP({column}),0))"
            ),
            // PAD_CHAR_TO_FULL_LENGTH would add spaces, and in MariaDB's ORACLE mode nothing trims to NULL.
            Self::Text { fixed: true, .. } => {
                format!("IF({column} IS NULL,NULL,IFNULL(CAST(RTRIM({column}) AS BINARY),X''))")
            }
            Self::Address(_) => format!("CAST({column} AS CHAR CHARACTER SET ascii)"),
            Self::Json => return json::read(column),
            // For CONVERT, MariaDB reckons a byte for each character, and a temporary table would cut the rest off.
            Self::Text { length: ..16_384, .. } => column.into(),
            // MariaDB's CAST gives NULL for a value that is longer than max_allowed_packet.
            Self::Text { .. } | Self::Bytes { .. } => return format!("CONVERT({column} USING binary)"),
            Self::Date | Self::Time { .. } | Self::DateTime { .. } => column.into(),
        };
        match self {
            // These can print longer than the server reckons, and a temporary table would cut them short.
            Self::Float { .. } | Self::Bit | Self::Enum { .. } | Self::Set { .. } => {
                format!("COALESCE(CAST({value} AS BINARY),CAST(NULL AS BINARY(255)))")
            }
            _ => format!("CAST({value} AS BINARY)"),
        }
    }

    /// Returns `read` for a rollback. Its bytes are those of a record, without the mark that capture puts on some JSON.
    pub fn read_as_recorded(&self, column: &str) -> String {
        if *self == Self::Json { json::read_as_recorded(column) } else { self.read(column) }
    }

    /// Returns whether SQL can store `cell` again as it is. A write that replaces any other value must be refused.
    pub fn is_restorable(&self, cell: &Cell) -> bool {
        let Some(bytes) = cell else { return true };
        match self {
            Self::Json => json::with_types(String::new(), bytes).is_ok(),
            Self::Bytes { length: NEVER_EMPTY, .. } | Self::Text { length: NEVER_EMPTY, .. } => !bytes.is_empty(),
            // A damaged or imported table can hold what is not a number.
            Self::Float { .. } => bytes.last().is_some_and(u8::is_ascii_digit),
            _ => true,
        }
    }

    /// Appends the SQL for `cell`. It is ASCII, and has no quote or backslash that the cell chose.
    pub fn literal(&self, cell: &Cell, sql: &mut String) -> Result<(), BadCell> {
        let Some(bytes) = cell else {
            sql.push_str("NULL");
            return Ok(());
        };
        let only = |others: &[u8]| {
            let fits = !bytes.is_empty() && bytes.iter().all(|byte| byte.is_ascii_digit() || others.contains(byte));
            std::str::from_utf8(bytes).ok().filter(|text| fits && !text.contains("--")).ok_or(BadCell)
        };
        let written = match self {
            Self::Integer { .. } | Self::Decimal { .. } => write!(sql, "{}", only(b"-.")?),
            Self::Bit | Self::Year | Self::Enum { .. } => write!(sql, "{}", only(b"")?),
            Self::Set { labels } => {
                let bits: u64 = only(b"")?.parse().map_err(|_| BadCell)?;
                // MySQL compares a SET with a number as a DOUBLE, and MariaDB as a signed integer. So a wide one goes
                // by its labels, unless the server may have garbled them.
                let legible = |label: &String| !label.is_empty() && !label.contains('?');
                if labels.len() > f64::MANTISSA_DIGITS as usize && labels.iter().all(legible) {
                    write!(sql, "_utf8mb4 X'{}'", hex::encode(members(labels, bits)))
                } else {
                    write!(sql, "{}", bits.cast_signed())
                }
            }
            Self::Float { .. } => {
                let number = only(b"-+.e")?;
                write!(sql, "{number}{}", if number.contains('e') { "" } else { "e0" })
            }
            Self::Date | Self::Time { .. } | Self::DateTime { .. } => write!(sql, "'{}'", only(b"-:. ")?),
            Self::Timestamp { .. } => match only(b".")? {
                zero if zero.bytes().all(|byte| matches!(byte, b'0' | b'.')) => write!(sql, "'0000-00-00 00:00:00'"),
                seconds => write!(sql, "FROM_UNIXTIME({seconds})"),
            },
            // A binary string would be taken for the packed address.
            Self::Address(_) => write!(sql, "_ascii'{}'", only(b"abcdef-:.")?),
            Self::Text { charset, .. } if charset.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
                write!(sql, "_{charset} X'{}'", hex::encode(bytes))
            }
            Self::Text { .. } => return Err(BadCell),
            Self::Bytes { .. } => write!(sql, "_binary X'{}'", hex::encode(bytes)),
            Self::Json => {
                sql.write_str(&json::with_types(format!("_utf8mb4 X'{}'", hex::encode(json::text(bytes))), bytes)?)
            }
        };
        written.map_err(|_| BadCell)
    }
}

/// Returns a `SET` value as the server prints it.
pub(super) fn members(labels: &[String], bits: u64) -> String {
    let members = labels.iter().zip(0..u64::BITS).filter(|(_, bit)| bits >> bit & 1 == 1);
    members.map(|(label, _)| &**label).collect::<Vec<_>>().join(",")
}
