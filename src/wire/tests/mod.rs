use bytes::{Bytes, BytesMut};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::command::{Execute, LongData, Query, encode_execute};
use super::exercise::{capabilities, exercise, scan};
use super::frame::{FULL_BYTES, HEADER_BYTES, Header, put_payload};
use super::handshake::{Flavor, Greeting};
use super::scan::Edits;
use super::*;

fn param(code: u8, unsigned: bool, value: Value) -> Param {
    Param { kind: ParamType { code, unsigned }, value }
}

fn any_param() -> impl Strategy<Value = Param> {
    let bytes = || vec(any::<u8>(), 0..300).prop_map(Bytes::from);
    let date = any::<(u16, [u8; 5], u32, Option<i16>)>().prop_map(|(year, fields, microsecond, offset_minutes)| {
        let [month, day, hour, minute, second] = fields;
        Date { year, month, day, hour, minute, second, microsecond, offset_minutes }
    });
    let time = any::<(bool, u32, [u8; 3], u32)>().prop_map(|(negative, days, [hour, minute, second], microsecond)| {
        Time { negative, days, hour, minute, second, microsecond }
    });
    prop_oneof![
        any::<u8>().prop_map(|code| param(code, false, Value::Null)),
        any::<i8>().prop_map(|n| param(ParamType::TINY, false, Value::Int(n.into()))),
        any::<u16>().prop_map(|n| param(ParamType::SHORT, true, Value::UInt(n.into()))),
        any::<i32>().prop_map(|n| param(ParamType::LONG, false, Value::Int(n.into()))),
        any::<i64>().prop_map(|n| param(ParamType::LONGLONG, false, Value::Int(n))),
        any::<u64>().prop_map(|n| param(ParamType::LONGLONG, true, Value::UInt(n))),
        any::<f32>().prop_map(|n| param(ParamType::FLOAT, false, Value::Float(n))),
        any::<f64>().prop_map(|n| param(ParamType::DOUBLE, false, Value::Double(n))),
        bytes().prop_map(|text| param(ParamType::NEWDECIMAL, false, Value::Decimal(text))),
        bytes().prop_map(|data| param(ParamType::BLOB, false, Value::Bytes(data))),
        date.prop_map(|date| param(ParamType::DATETIME, false, Value::DateTime(date))),
        time.prop_map(|time| param(ParamType::TIME, false, Value::Time(time))),
    ]
}

/// A result: a count of affected rows, and for a result set its rows.
type Shape = (u64, Option<Vec<Vec<u8>>>);

fn any_results() -> impl Strategy<Value = Vec<Shape>> {
    vec((any::<u64>(), proptest::option::of(vec(vec(any::<u8>(), 0..300), 0..100))), 1..4)
}

/// The packets of a reply with these results, numbered from `sequence`.
fn reply(results: &[Shape], capabilities: Capabilities, mut sequence: u8, last_has_more: bool) -> Vec<u8> {
    let mut out = BytesMut::new();
    let mut put = |payload: &[u8]| sequence = put_payload(&mut out, sequence, &[payload]);
    for (index, (affected_rows, rows)) in results.iter().enumerate() {
        let status = Status::AUTOCOMMIT.with(Status::MORE_RESULTS, last_has_more || index + 1 < results.len());
        let ok = OkPacket { affected_rows: *affected_rows, status, warnings: index as u16, ..OkPacket::default() };
        let Some(rows) = rows else {
            put(&ok.encode(capabilities));
            continue;
        };
        put(&column_count(1, capabilities));
        put(&Column::Text(b"c").encode(capabilities));
        if !capabilities.has(Capabilities::DEPRECATE_EOF) {
            put(&ok.encode_eof(capabilities));
        }
        rows.iter().for_each(|row| put(&ResultSet::build(&[], &[&[Cell::Text(row)]], false, capabilities).rows[0]));
        put(&ok.encode_eof(capabilities));
    }
    out.into()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3307), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn noise_panics_no_decoder(inputs in vec(vec(prop_oneof![any::<u8>(), 0..4u8, 0xfa..=0xffu8], 0..96), 20)) {
        inputs.iter().for_each(|input| exercise(input));
    }

    #[test]
    fn damaged_packets_panic_no_decoder(
        params in vec(any_param(), 0..10),
        results in any_results(),
        (style, at, byte) in any::<(u8, prop::sample::Index, u8)>(),
    ) {
        let execute = encode_execute(1, &params, false, capabilities(style)).1;
        for valid in [execute, reply(&results, capabilities(style), 1, false)] {
            let mut input = [&[style, params.len() as u8, byte & 7, byte], &valid[..]].concat();
            let at = 4 + at.index(valid.len());
            exercise(&input[..at]);
            input[at] = byte;
            exercise(&input);
        }
    }

    #[test]
    fn parameters_survive_encoding(params in vec(any_param(), 0..20), style: u8, cursor: bool) {
        let payload = encode_execute(9, &params, cursor, capabilities(style)).1.into();
        let execute = Execute::parse(payload, 9, params.len() as u16, &mut Bytes::new(), capabilities(style)).unwrap();
        prop_assert_eq!((execute.params().unwrap(), execute.wants_cursor()), (params, cursor));
    }

    #[test]
    fn a_scan_renumbers_a_reply_and_stops_at_its_end(
        results in any_results(),
        (style, sequence, more_results) in any::<(u8, u8, bool)>(),
        read_bytes in 1..500usize,
    ) {
        let capabilities = capabilities(style);
        let input = [reply(&results, capabilities, sequence, false), b"the next reply".to_vec()].concat();
        let tracker = Tracker::new(Expect::Results, capabilities);
        let edits = Edits { more_results, ..Edits::default() };
        let (output, outcome) = scan(&input, tracker, edits, read_bytes).unwrap();
        prop_assert_eq!(output, reply(&results, capabilities, 1, more_results));
        let seen = outcome.map(|outcome| (outcome.results as usize, usize::from(outcome.warnings), outcome.status));
        prop_assert_eq!(seen, Some((results.len(), results.len() - 1, Status::AUTOCOMMIT)));
    }
}

#[test]
fn a_payload_that_fills_its_packets_ends_with_an_empty_one() {
    for (length, expected) in [
        (0, &[0][..]),
        (FULL_BYTES - 1, &[FULL_BYTES - 1]),
        (FULL_BYTES, &[FULL_BYTES, 0]),
        (FULL_BYTES + 1, &[FULL_BYTES, 1]),
    ] {
        let payload = vec![7; length];
        let mut out = BytesMut::new();
        let next = put_payload(&mut out, 255, &[&payload[..length / 2], &[], &payload[length / 2..]]);
        let mut rest = &out[..];
        let mut lengths = Vec::new();
        while let Some(header) = Header::peek(rest) {
            lengths.push(header.length);
            rest = &rest[HEADER_BYTES + header.length..];
        }
        assert_eq!((&lengths[..], usize::from(next)), (expected, expected.len() - 1));
    }
}

#[test]
fn an_execution_without_types_uses_the_last_ones_and_can_restate_them() {
    let plain = capabilities(0);
    let typed = b"\x17\x01\0\0\0\0\x01\0\0\0\0\x01\x02\x00\xfe\x00\xff\xff\x01a";
    let untyped = b"\x17\xff\xff\xff\xff\0\x01\0\0\0\0\0\xff\xff\x01a";
    let mut types = Bytes::new();
    let mut parse = |payload| Execute::parse(Bytes::from_static(payload), 1, 2, &mut types, plain).unwrap();
    assert_eq!(parse(untyped).params(), Err(Malformed("parameter types were never sent")));
    let expected = [param(ParamType::SHORT, false, Value::Int(-1)), param(0xfe, false, Value::Bytes("a".into()))];
    assert_eq!(parse(typed).params().unwrap(), expected);
    assert_eq!(parse(untyped).params().unwrap(), expected);
    assert_eq!(parse(untyped).with_pieces(true, |pieces| pieces.concat()), typed);
}

#[test]
fn a_long_value_travels_as_long_data() {
    let params = [param(ParamType::BLOB, false, Value::Bytes(vec![1; 600_000].into())), param(1, true, Value::UInt(5))];
    let (long_data, payload) = encode_execute(1, &params, false, capabilities(0));
    assert_eq!((long_data.len(), payload.len()), (3, 17));
    let mut execute = Execute::parse(payload.into(), 1, 2, &mut Bytes::new(), capabilities(0)).unwrap();
    execute.long_data = long_data;
    assert_eq!(execute.params().unwrap(), params);
    execute.long_data.push(LongData { param: 2, data: Bytes::new() });
    assert_eq!(execute.params(), Err(Malformed("long data names no parameter")));
}

#[test]
fn bulk_rows_keep_their_indicators() {
    let payload = Bytes::from_static(b"\xfa\x01\0\0\0\x80\0\x01\0\x01\x80\0\xff\x01\x02\x03");
    let execute = Execute::parse(payload, 1, 2, &mut Bytes::new(), capabilities(0)).unwrap();
    let first = [param(1, false, Value::Int(-1)), param(1, true, Value::Null)].map(BulkParam::Value);
    assert_eq!(execute.bulk_rows().unwrap(), [first, [BulkParam::Default, BulkParam::Ignore]]);
}

#[test]
fn query_attributes_are_kept_apart() {
    let attributes = b"\x02\x01\x02\x01\xfe\0\x01k\x08\0\x01n\x05value";
    let query = Query::parse([b"\x03", &attributes[..], b"DO 1"].concat().into(), capabilities(4)).unwrap();
    assert_eq!((query.attributes(), query.sql()), (&attributes[..], &b"DO 1"[..]));

    let payload = Bytes::from_static(b"\x17\x01\0\0\0\x08\x01\0\0\0\x02\0\x01\x01\0\0\xfe\0\x01k\x07\x01v");
    let execute = Execute::parse(payload, 1, 1, &mut Bytes::new(), capabilities(4)).unwrap();
    assert_eq!(execute.params().unwrap(), [param(1, false, Value::Int(7))]);
}

#[test]
fn a_greeting_gives_the_server_and_loses_only_what_cannot_be_followed() {
    let greeting = |version: &str, low: u8| {
        let flags = [low, 0xff, 45, 2, 0, 0xff, 0xff, 21, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff];
        let payload =
            [b"\x0a", version.as_bytes(), b"\0\x2a\0\0\0abcdefgh\0", &flags, b"ijklmnopqrst\0plugin\0"].concat();
        exercise(&[&[0; 4], &payload[..]].concat());
        Greeting::parse(&payload).unwrap()
    };
    let mariadb = greeting("5.5.5-10.11.6-MariaDB-log", 0xfe);
    let mysql = greeting("8.4.0", 0xff);
    assert_eq!((mariadb.server.flavor, mariadb.server.version), (Flavor::MariaDb, (10, 11, 6)));
    assert_eq!((mysql.server.flavor, mysql.server.version, mysql.connection_id), (Flavor::MySql, (8, 4, 0), 42));
    assert_eq!(
        (&mysql.challenge.nonce[..], &mysql.challenge.plugin[..]),
        (&b"abcdefghijklmnopqrst"[..], &b"plugin"[..])
    );
    assert_eq!(mariadb.capabilities.within(Capabilities::FOLLOWED).0, 0x1d_89ff_f7de);
    assert_eq!(mysql.capabilities.within(Capabilities::FOLLOWED).0, 0x89ff_f7df);
}
