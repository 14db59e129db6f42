//! Feeds any bytes to every decoder, and checks what must hold whatever they are. Tests and fuzzing share this.

use bytes::Bytes;

use crate::wire::command::{Execute, LongData, Query, encode_execute, statement_id};
use crate::wire::handshake::{Challenge, Greeting, Response};
use crate::wire::scan::{Edits, Outcome, Scan, Stop};
use crate::wire::{Capabilities, ErrPacket, Expect, Malformed, OkPacket, ResultSet, Status, Tracker};

/// The first four bytes choose the circumstances, and the rest is the input.
pub fn exercise(data: &[u8]) {
    let &[style, params, shape, piece, ref payload @ ..] = data else { return };
    let capabilities = capabilities(style);
    decode_login(payload);
    decode_command(Bytes::copy_from_slice(payload), u16::from(params % 16), capabilities);
    decode_reply(payload, capabilities);

    use Expect::*;
    let expect = [Results, ResultsOrCursor, Prepared, Rows, Acknowledgement, Text][usize::from(shape >> 3) % 6];
    let edits = Edits { more_results: shape & 2 != 0, restate_columns: shape & 4 != 0 };
    let tracker = Tracker::new(expect, capabilities);
    assert_eq!(scan(payload, tracker, edits, usize::from(piece) + 1), scan(payload, tracker, edits, usize::MAX));
}

/// One of the combinations of the flags that change the shape of packets.
pub fn capabilities(style: u8) -> Capabilities {
    Capabilities::PROTOCOL_41
        .with_if(Capabilities::DEPRECATE_EOF, style & 1 != 0)
        .with_if(Capabilities::SESSION_TRACK, style & 2 != 0)
        .with_if(Capabilities::QUERY_ATTRIBUTES, style & 4 != 0)
        .with_if(Capabilities::CACHE_METADATA, style & 8 != 0)
        .with_if(Capabilities::EXTENDED_METADATA, style & 16 != 0)
}

/// Scans a reply that arrives in reads of `read_bytes`. Gives what is forwarded, and the outcome if the reply ends.
pub fn scan(
    reply: &[u8],
    tracker: Tracker,
    edits: Edits,
    read_bytes: usize,
) -> Result<(Vec<u8>, Option<Outcome>), Malformed> {
    let mut scan = Scan::new(tracker, edits, true, Status::default());
    let mut reads = reply.chunks(read_bytes);
    let mut input = Vec::new();
    let mut output = Vec::new();
    let mut sequence = 1;
    loop {
        let (bytes, stop) = scan.run(&mut input, &mut sequence)?;
        output.extend(input.drain(..bytes));
        match stop {
            Stop::Starved => match reads.next() {
                Some(read) => input.extend_from_slice(read),
                None => return Ok((output, None)),
            },
            Stop::CachedColumns { packet_bytes } => drop(input.drain(..packet_bytes)),
            Stop::FileRequest { .. } => {}
            Stop::Finished => return Ok((output, Some(scan.outcome))),
        }
    }
}

fn decode_login(payload: &[u8]) {
    if let Ok(greeting) = Greeting::parse(payload) {
        let offered = greeting.capabilities.within(Capabilities::FOLLOWED);
        let again = Greeting::parse(&greeting.offering(offered)).unwrap();
        assert_eq!((again.capabilities, again.connection_id), (offered, greeting.connection_id));
        assert_eq!((again.challenge, again.server), (greeting.challenge, greeting.server));
    }
    if let Ok(response) = Response::parse(payload) {
        let asked = response.capabilities.within(Capabilities::FOLLOWED);
        assert_eq!(Response::parse(&response.asking(asked)).unwrap().capabilities, asked);
    }
    Challenge::from_switch(payload).ok();
}

fn decode_command(payload: Bytes, count: u16, capabilities: Capabilities) {
    if let Ok(query) = Query::parse(payload.clone(), capabilities) {
        assert_eq!([&payload[..1], query.attributes(), query.sql()].concat(), payload);
    }
    if let (Ok(id), Ok(piece)) = (statement_id(&payload), LongData::parse(&payload)) {
        assert_eq!([&piece.prefix(id)[1..], &piece.data].concat(), payload[1..]);
    }
    let parse = |payload: Vec<u8>| Execute::parse(payload.into(), 7, count, &mut Bytes::new(), capabilities);
    let Ok(execute) = parse(payload.to_vec()) else { return };
    execute.bulk_rows().ok();
    // Encodings are compared in place of values, as NaN does not equal itself.
    if let Ok(params) = execute.params()
        && let (long_data, encoded) = encode_execute(7, &params, false, capabilities)
        && long_data.is_empty()
    {
        let again = parse(encoded.clone()).unwrap().params().unwrap();
        assert_eq!(encode_execute(7, &again, false, capabilities).1, encoded);
    }
}

fn decode_reply(payload: &[u8], capabilities: Capabilities) {
    if let Ok(ok) = OkPacket::parse(payload, capabilities) {
        let again = OkPacket::parse(&ok.encode(capabilities), capabilities).unwrap();
        assert_eq!((again.affected_rows, again.warnings, again.info), (ok.affected_rows, ok.warnings, ok.info));
    }
    if let Ok(error) = ErrPacket::parse(payload) {
        assert_eq!(ErrPacket::parse(&error.encode()), Ok(error));
    }
    ResultSet::text_row(&Bytes::copy_from_slice(payload)).ok();
}
