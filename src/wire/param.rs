//! Parameter values in the binary protocol.

use bytes::{BufMut, Bytes};
use mysql_common::constants::{ColumnType, StmtExecuteParamFlags};

use super::Malformed;
use super::encoding::{Reader, put_string};

const UNSIGNED: u8 = StmtExecuteParamFlags::UNSIGNED.bits();

/// The type of a parameter, as the client declares it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ParamType {
    pub code: u8,
    pub unsigned: bool,
}

impl ParamType {
    pub const DECIMAL: u8 = ColumnType::MYSQL_TYPE_DECIMAL as u8;
    pub const TINY: u8 = ColumnType::MYSQL_TYPE_TINY as u8;
    pub const SHORT: u8 = ColumnType::MYSQL_TYPE_SHORT as u8;
    pub const LONG: u8 = ColumnType::MYSQL_TYPE_LONG as u8;
    pub const FLOAT: u8 = ColumnType::MYSQL_TYPE_FLOAT as u8;
    pub const DOUBLE: u8 = ColumnType::MYSQL_TYPE_DOUBLE as u8;
    pub const NULL: u8 = ColumnType::MYSQL_TYPE_NULL as u8;
    pub const TIMESTAMP: u8 = ColumnType::MYSQL_TYPE_TIMESTAMP as u8;
    pub const LONGLONG: u8 = ColumnType::MYSQL_TYPE_LONGLONG as u8;
    pub const DATE: u8 = ColumnType::MYSQL_TYPE_DATE as u8;
    pub const TIME: u8 = ColumnType::MYSQL_TYPE_TIME as u8;
    pub const DATETIME: u8 = ColumnType::MYSQL_TYPE_DATETIME as u8;
    pub const NEWDECIMAL: u8 = ColumnType::MYSQL_TYPE_NEWDECIMAL as u8;
    pub const TINY_BLOB: u8 = ColumnType::MYSQL_TYPE_TINY_BLOB as u8;
    pub const BLOB: u8 = ColumnType::MYSQL_TYPE_BLOB as u8;
    pub const STRING: u8 = ColumnType::MYSQL_TYPE_STRING as u8;

    /// Whether the server takes the value as binary, and not as text in the client's character set.
    pub fn is_blob(self) -> bool {
        (Self::TINY_BLOB..=Self::BLOB).contains(&self.code)
    }

    pub(super) fn takes_long_data(self) -> bool {
        self.is_blob() || (Self::BLOB..=Self::STRING).contains(&self.code)
    }

    pub(super) fn read(reader: &mut Reader) -> Result<Self, Malformed> {
        Ok(Self { code: reader.u8()?, unsigned: reader.u8()? & UNSIGNED != 0 })
    }

    pub(super) fn encode(self) -> [u8; 2] {
        [self.code, if self.unsigned { UNSIGNED } else { 0 }]
    }

    /// The width of an integer type. `YEAR` and `INT24` have none: as parameters, both servers read them as strings.
    fn integer_bytes(self) -> Option<usize> {
        match self.code {
            Self::TINY => Some(1),
            Self::SHORT => Some(2),
            Self::LONG => Some(4),
            Self::LONGLONG => Some(8),
            _ => None,
        }
    }
}

/// A parameter. The value must be of the kind that the type calls for, or `Null`.
#[derive(Debug, Clone, PartialEq)]
pub struct Param {
    pub kind: ParamType,
    pub value: Value,
}

/// A parameter in one row of a bulk execution.
#[derive(Debug, Clone, PartialEq)]
pub enum BulkParam {
    Value(Param),
    Default,
    Ignore,
}

/// The value of a parameter.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Null,
    Int(i64),
    UInt(u64),
    Float(f32),
    Double(f64),
    /// The client's text, unchecked.
    Decimal(Bytes),
    Bytes(Bytes),
    Date(Date),
    DateTime(Date),
    Time(Time),
}

/// A date and time of day as the client sent them, unchecked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Date {
    pub year: u16,
    pub month: u8,
    pub day: u8,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
    pub microsecond: u32,
    /// The time zone, which only MySQL's newer clients send.
    pub offset_minutes: Option<i16>,
}

/// A duration or time of day as the client sent it, unchecked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Time {
    pub negative: bool,
    pub days: u32,
    pub hour: u8,
    pub minute: u8,
    pub second: u8,
    pub microsecond: u32,
}

impl Value {
    /// Reads a value that is not NULL. `reader` is over a part of `payload`, which strings then share.
    pub(super) fn read(kind: ParamType, reader: &mut Reader, payload: &Bytes) -> Result<Self, Malformed> {
        if let Some(width) = kind.integer_bytes() {
            let bits = reader.uint(width)?;
            let unused = 64 - 8 * width;
            return Ok(if kind.unsigned { Self::UInt(bits) } else { Self::Int((bits << unused) as i64 >> unused) });
        }
        Ok(match kind.code {
            ParamType::NULL => Self::Null,
            ParamType::FLOAT => Self::Float(f32::from_bits(reader.u32()?)),
            ParamType::DOUBLE => Self::Double(f64::from_bits(reader.uint(8)?)),
            ParamType::DATE => Self::Date(read_date(reader.string()?)?),
            ParamType::DATETIME | ParamType::TIMESTAMP => Self::DateTime(read_date(reader.string()?)?),
            ParamType::TIME => Self::Time(read_time(reader.string()?)?),
            ParamType::DECIMAL | ParamType::NEWDECIMAL => Self::Decimal(payload.slice_ref(reader.string()?)),
            _ => Self::Bytes(payload.slice_ref(reader.string()?)),
        })
    }

    pub(super) fn put(&self, kind: ParamType, out: &mut Vec<u8>) {
        match self {
            Self::Null => {}
            Self::Int(number) => out.put_int_le(*number, kind.integer_bytes().unwrap_or(8)),
            Self::UInt(number) => out.put_uint_le(*number, kind.integer_bytes().unwrap_or(8)),
            Self::Float(number) => out.put_f32_le(*number),
            Self::Double(number) => out.put_f64_le(*number),
            Self::Decimal(bytes) | Self::Bytes(bytes) => put_string(out, bytes),
            Self::Date(date) | Self::DateTime(date) => {
                out.push(if date.offset_minutes.is_some() { 13 } else { 11 });
                out.put_u16_le(date.year);
                out.extend_from_slice(&[date.month, date.day, date.hour, date.minute, date.second]);
                out.put_u32_le(date.microsecond);
                out.extend(date.offset_minutes.iter().flat_map(|offset| offset.to_le_bytes()));
            }
            Self::Time(time) => {
                out.extend_from_slice(&[12, time.negative.into()]);
                out.put_u32_le(time.days);
                out.extend_from_slice(&[time.hour, time.minute, time.second]);
                out.put_u32_le(time.microsecond);
            }
        }
    }
}

/// Reads a date. Clients leave out the groups of fields at the end that are zero.
fn read_date(bytes: &[u8]) -> Result<Date, Malformed> {
    let mut reader = Reader::new(bytes);
    let mut date = Date::default();
    if bytes.len() >= 4 {
        date.year = reader.u16()?;
        date.month = reader.u8()?;
        date.day = reader.u8()?;
    }
    if bytes.len() > 4 {
        date.hour = reader.u8()?;
        date.minute = reader.u8()?;
        date.second = reader.u8()?;
    }
    if bytes.len() > 7 {
        date.microsecond = reader.u32()?;
    }
    if bytes.len() >= 13 {
        date.offset_minutes = Some(reader.u16()? as i16);
    }
    Ok(date)
}

fn read_time(bytes: &[u8]) -> Result<Time, Malformed> {
    let mut reader = Reader::new(bytes);
    let mut time = Time::default();
    if bytes.len() >= 8 {
        time.negative = reader.u8()? != 0;
        time.days = reader.u32()?;
        time.hour = reader.u8()?;
        time.minute = reader.u8()?;
        time.second = reader.u8()?;
    }
    if bytes.len() > 8 {
        time.microsecond = reader.u32()?;
    }
    Ok(time)
}
