//! The commands that carry SQL or parameters.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use mysql_common::constants::{CursorType, MariadbBulkIndicator as Indicator, StmtBulkExecuteFlags};

use super::encoding::{Reader, put_varint};
use super::{BulkParam, Capabilities, Malformed, Param, ParamType, Value, code};

/// MariaDB's name for the statement that was prepared last.
pub const LAST_STATEMENT: u32 = u32::MAX;

/// The attributes of a query that has none: no parameters, in one set.
pub const NO_ATTRIBUTES: &[u8] = &[0, 1];

/// Longer strings are sent as long data, in pieces of this size, so that together they need not fit one packet.
const LONG_DATA_BYTES: usize = 256 * 1024;

const CURSOR_READ_ONLY: u8 = CursorType::CURSOR_TYPE_READ_ONLY.bits();
const PARAMETER_COUNT_AVAILABLE: u8 = 8;
const BULK_SENDS_TYPES: u16 = StmtBulkExecuteFlags::SEND_TYPES_TO_SERVER.bits();

/// A `COM_QUERY`.
#[derive(Clone)]
pub struct Query {
    payload: Bytes,
    sql_at: usize,
}

impl Query {
    /// Finds the SQL behind any query attributes.
    pub fn parse(payload: Bytes, capabilities: Capabilities) -> Result<Self, Malformed> {
        let mut reader = Reader::new(&payload);
        reader.u8()?;
        if capabilities.has(Capabilities::QUERY_ATTRIBUTES) {
            let count = read_count(&mut reader)?;
            reader.varint()?;
            if count > 0 {
                let nulls = reader.take(count.div_ceil(8))?;
                if reader.u8()? != 1 {
                    return Err(Malformed("query attributes have no types"));
                }
                let mut types = Reader::new(take_types(&mut reader, count, true)?);
                for index in 0..count {
                    let kind = read_type(&mut types, true)?;
                    if !is_set(nulls, index) {
                        Value::read(kind, &mut reader, &payload)?;
                    }
                }
            }
        }
        let sql_at = payload.len() - reader.rest().len();
        Ok(Self { payload, sql_at })
    }

    /// Makes a query with no attributes.
    pub fn new(sql: &[u8], capabilities: Capabilities) -> Self {
        let attributes = if capabilities.has(Capabilities::QUERY_ATTRIBUTES) { NO_ATTRIBUTES } else { &[] };
        Self { payload: [&[code::QUERY], attributes, sql].concat().into(), sql_at: 1 + attributes.len() }
    }

    /// The SQL, in the client's character set.
    pub fn sql(&self) -> &[u8] {
        &self.payload[self.sql_at..]
    }

    /// The query attributes, undecoded. Empty unless they were negotiated.
    pub fn attributes(&self) -> &[u8] {
        &self.payload[1..self.sql_at]
    }

    /// The whole command.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }
}

/// The statement that a `COM_STMT_*` command other than prepare names.
pub fn statement_id(payload: &[u8]) -> Result<u32, Malformed> {
    Reader::new(payload.get(1..).unwrap_or_default()).u32()
}

pub(super) fn asks_for_cursor(execute: &[u8]) -> bool {
    execute.first() == Some(&code::STMT_EXECUTE) && execute.get(5).is_some_and(|flags| flags & CURSOR_READ_ONLY != 0)
}

/// A piece of a parameter's value, sent ahead of the execution.
#[derive(Clone)]
pub struct LongData {
    pub param: u16,
    pub data: Bytes,
}

impl LongData {
    /// Reads a `COM_STMT_SEND_LONG_DATA`.
    pub fn parse(payload: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(payload);
        reader.take(5)?;
        Ok(Self { param: reader.u16()?, data: Bytes::copy_from_slice(reader.rest()) })
    }

    /// What stands before the data in the command.
    pub fn prefix(&self, statement: u32) -> [u8; 7] {
        let [a, b, c, d] = statement.to_le_bytes();
        let [low, high] = self.param.to_le_bytes();
        [code::STMT_SEND_LONG_DATA, a, b, c, d, low, high]
    }
}

/// A `COM_STMT_EXECUTE` or MariaDB's `COM_STMT_BULK_EXECUTE`, with all that is needed to read it. The values are
/// decoded only on demand.
#[derive(Clone)]
pub struct Execute {
    /// The statement's id, never [`LAST_STATEMENT`].
    pub statement: u32,
    pub long_data: Vec<LongData>,
    payload: Bytes,
    /// The statement's own parameters, which come first.
    params: usize,
    /// Parameters and query attributes together.
    count: usize,
    nulls: Range<usize>,
    values_at: usize,
    /// The types in force: those in the payload, or else those of an earlier execution.
    types: Bytes,
    sends_types: bool,
    named: bool,
}

impl Execute {
    /// Reads an execution. `known_types` holds the types last sent for this statement, and is updated.
    pub fn parse(
        payload: Bytes,
        statement: u32,
        params: u16,
        known_types: &mut Bytes,
        capabilities: Capabilities,
    ) -> Result<Self, Malformed> {
        let mut reader = Reader::new(&payload);
        let at = |reader: &Reader| payload.len() - reader.rest().len();
        let bulk = reader.take(5)?[0] == code::STMT_BULK_EXECUTE;
        let named = !bulk && capabilities.has(Capabilities::QUERY_ATTRIBUTES);
        let params = usize::from(params);
        let mut count = params;
        let mut nulls = 0..0;
        let mut sends_types = false;
        if bulk {
            sends_types = reader.u16()? & BULK_SENDS_TYPES != 0;
        } else {
            let flags = reader.take(5)?[0];
            if named && (params > 0 || flags & PARAMETER_COUNT_AVAILABLE != 0) {
                count = read_count(&mut reader)?;
            }
            if count < params {
                return Err(Malformed("an execution has too few parameters"));
            }
            if count > 0 {
                nulls = at(&reader)..at(&reader) + count.div_ceil(8);
                reader.take(nulls.len())?;
                sends_types = reader.u8()? != 0;
            }
        }
        if sends_types {
            let types = take_types(&mut reader, count, named)?;
            if *types != known_types[..] {
                *known_types = Bytes::copy_from_slice(types);
            }
        }
        let values_at = at(&reader);
        let types = known_types.clone();
        Ok(Self {
            statement,
            long_data: Vec::new(),
            payload,
            params,
            count,
            nulls,
            values_at,
            types,
            sends_types,
            named,
        })
    }

    /// Whether this is a `COM_STMT_BULK_EXECUTE`.
    pub fn is_bulk(&self) -> bool {
        self.payload[0] == code::STMT_BULK_EXECUTE
    }

    /// Whether the client asks for the rows to be left in a cursor.
    pub fn wants_cursor(&self) -> bool {
        asks_for_cursor(&self.payload)
    }

    /// The parameters of an execution that is not bulk, with long data merged in and without query attributes.
    pub fn params(&self) -> Result<Vec<Param>, Malformed> {
        if self.is_bulk() {
            return Err(Malformed("a bulk execution has rows of parameters"));
        }
        let mut long: Vec<Option<Vec<u8>>> = vec![None; if self.long_data.is_empty() { 0 } else { self.params }];
        for piece in &self.long_data {
            let value = long.get_mut(usize::from(piece.param)).ok_or(Malformed("long data names no parameter"))?;
            value.get_or_insert_default().extend_from_slice(&piece.data);
        }
        let mut reader = Reader::new(&self.payload[self.values_at..]);
        let read = |(index, kind): (usize, ParamType)| {
            let value = match long.get_mut(index).and_then(Option::take) {
                Some(_) if !kind.takes_long_data() => return Err(Malformed("long data is not a string")),
                Some(data) => Value::Bytes(data.into()),
                None if is_set(&self.payload[self.nulls.clone()], index) => Value::Null,
                None => Value::read(kind, &mut reader, &self.payload)?,
            };
            Ok(Param { kind, value })
        };
        self.param_types()?.into_iter().enumerate().map(read).collect()
    }

    /// The rows of a bulk execution.
    pub fn bulk_rows(&self) -> Result<Vec<Vec<BulkParam>>, Malformed> {
        if !self.is_bulk() || self.params == 0 || !self.long_data.is_empty() {
            return Err(Malformed("a bulk execution needs parameters, and takes no long data"));
        }
        let types = self.param_types()?;
        let mut reader = Reader::new(&self.payload[self.values_at..]);
        let mut rows = Vec::new();
        while !reader.is_empty() {
            let read = |&kind| match Indicator::try_from(reader.u8()?) {
                Ok(Indicator::BULK_INDICATOR_NONE) => {
                    Ok(BulkParam::Value(Param { kind, value: Value::read(kind, &mut reader, &self.payload)? }))
                }
                Ok(Indicator::BULK_INDICATOR_NULL) => Ok(BulkParam::Value(Param { kind, value: Value::Null })),
                Ok(Indicator::BULK_INDICATOR_DEFAULT) => Ok(BulkParam::Default),
                Ok(Indicator::BULK_INDICATOR_IGNORE) => Ok(BulkParam::Ignore),
                Err(_) => Err(Malformed("a bulk execution has an unknown indicator")),
            };
            rows.push(types.iter().map(read).collect::<Result<_, _>>()?);
        }
        Ok(rows)
    }

    fn param_types(&self) -> Result<Vec<ParamType>, Malformed> {
        // Connector/J sends none until a parameter has been something else than NULL.
        if self.types.is_empty()
            && !self.is_bulk()
            && (0..self.params).all(|at| is_set(&self.payload[self.nulls.clone()], at))
        {
            return Ok(vec![ParamType { code: ParamType::NULL, unsigned: false }; self.params]);
        }
        let mut types = Reader::new(&self.types);
        let read = |_| read_type(&mut types, self.named).map_err(|_| Malformed("parameter types were never sent"));
        (0..self.params).map(read).collect()
    }

    /// Gives `send` the pieces of the command, with the statement's real id. With `restate_types` they include the
    /// types even if the client left them out.
    pub fn with_pieces<T>(&self, restate_types: bool, send: impl FnOnce(&[&[u8]]) -> T) -> T {
        let payload = &self.payload[..];
        let id = self.statement.to_le_bytes();
        let code = &payload[..1];
        let values = &payload[self.values_at..];
        if !restate_types || self.sends_types || self.count == 0 || self.types.is_empty() {
            send(&[code, &id, &payload[5..]])
        } else if self.is_bulk() {
            send(&[code, &id, &[payload[5] | BULK_SENDS_TYPES as u8, payload[6]], &self.types, values])
        } else {
            send(&[code, &id, &payload[5..self.nulls.end], &[1], &self.types, values])
        }
    }
}

/// Encodes a `COM_STMT_EXECUTE` with its types, and the long data that must be sent before it.
pub fn encode_execute(
    statement: u32,
    params: &[Param],
    cursor: bool,
    capabilities: Capabilities,
) -> (Vec<LongData>, Vec<u8>) {
    let named = capabilities.has(Capabilities::QUERY_ATTRIBUTES);
    let mut long_data = Vec::new();
    let mut out = vec![code::STMT_EXECUTE];
    out.put_u32_le(statement);
    out.push(if cursor { CURSOR_READ_ONLY } else { 0 });
    out.put_u32_le(1);
    if params.is_empty() {
        return (long_data, out);
    }
    if named {
        put_varint(&mut out, params.len() as u64);
    }
    let null_bits =
        |eight: &[Param]| eight.iter().rev().fold(0, |bits, p| bits << 1 | u8::from(p.value == Value::Null));
    out.extend(params.chunks(8).map(null_bits));
    out.push(1);
    for param in params {
        out.extend(param.kind.encode());
        out.extend(named.then_some(0));
    }
    for (index, param) in params.iter().enumerate() {
        match &param.value {
            Value::Bytes(data) if data.len() > LONG_DATA_BYTES && param.kind.takes_long_data() => {
                let piece = |piece| LongData { param: index as u16, data: data.slice_ref(piece) };
                long_data.extend(data.chunks(LONG_DATA_BYTES).map(piece));
            }
            value => value.put(param.kind, &mut out),
        }
    }
    (long_data, out)
}

fn read_count(reader: &mut Reader) -> Result<usize, Malformed> {
    u16::try_from(reader.varint()?).map(usize::from).map_err(|_| Malformed("there are too many parameters"))
}

fn read_type(reader: &mut Reader, named: bool) -> Result<ParamType, Malformed> {
    let kind = ParamType::read(reader)?;
    if named {
        reader.string()?;
    }
    Ok(kind)
}

fn take_types<'a>(reader: &mut Reader<'a>, count: usize, named: bool) -> Result<&'a [u8], Malformed> {
    if !named {
        return reader.take(2 * count);
    }
    let start = reader.rest();
    for _ in 0..count {
        read_type(reader, named)?;
    }
    Ok(&start[..start.len() - reader.rest().len()])
}

fn is_set(bitmap: &[u8], index: usize) -> bool {
    bitmap[index / 8] & 1 << (index % 8) != 0
}
