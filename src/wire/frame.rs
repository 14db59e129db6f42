//! Packet headers, and the splitting of payloads into packets.

use bytes::BytesMut;

pub const HEADER_BYTES: usize = 4;

/// The length of a full packet. Another packet of the same payload follows it, even if that one is empty.
pub const FULL_BYTES: usize = 0xff_ffff;

/// A packet's header: the length of what follows, and its number in the exchange.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub length: usize,
    pub sequence: u8,
}

impl Header {
    /// The header at the front of `bytes`, once all of it is there.
    pub fn peek(bytes: &[u8]) -> Option<Self> {
        let &[low, middle, high, sequence] = bytes.first_chunk()?;
        Some(Self { length: u32::from_le_bytes([low, middle, high, 0]) as usize, sequence })
    }

    pub fn encode(self) -> [u8; HEADER_BYTES] {
        let [low, middle, high, _] = (self.length as u32).to_le_bytes();
        [low, middle, high, self.sequence]
    }

    /// Whether another packet of the same payload follows.
    pub fn is_full(self) -> bool {
        self.length == FULL_BYTES
    }
}

/// Appends the packets of the payload that `pieces` make together, numbered from `sequence`. Returns the next number.
pub fn put_payload(out: &mut BytesMut, mut sequence: u8, pieces: &[&[u8]]) -> u8 {
    let mut left: usize = pieces.iter().map(|piece| piece.len()).sum();
    out.reserve(left + HEADER_BYTES * (left / FULL_BYTES + 1));
    let mut pieces = pieces.iter();
    let mut piece: &[u8] = &[];
    loop {
        let header = Header { length: left.min(FULL_BYTES), sequence };
        out.extend_from_slice(&header.encode());
        sequence = sequence.wrapping_add(1);
        left -= header.length;
        let mut room = header.length;
        while room > 0 {
            if piece.is_empty() {
                piece = pieces.next().expect("the pieces add up to the length");
            }
            let (now, later) = piece.split_at(room.min(piece.len()));
            out.extend_from_slice(now);
            room -= now.len();
            piece = later;
        }
        if !header.is_full() {
            return sequence;
        }
    }
}
