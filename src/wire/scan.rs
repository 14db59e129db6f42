//! Readies a reply for the client in the buffer where it was read, however the reads cut it.

use bytes::Bytes;

use super::frame::{HEADER_BYTES, Header};
use super::{Malformed, Part, Status, Tracker};

/// What was seen of a reply on its way to the client.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Outcome {
    /// It ended with an error.
    pub failed: bool,
    /// The flags of the last result that succeeded, in this reply or before it.
    pub status: Status,
    /// Those of the last result that succeeded.
    pub warnings: u16,
    /// How many results succeeded.
    pub results: u32,
}

/// How a reply differs, for the client, from what the database sent.
#[derive(Clone, Copy, Default)]
pub struct Edits {
    /// Tell the client that another result follows the last.
    pub more_results: bool,
    /// Send column definitions where the database takes them to be cached.
    pub restate_columns: bool,
}

/// Why a scan cannot go on.
#[derive(Clone, Copy)]
pub enum Stop {
    Starved,
    /// The next packet, which was not scanned past, starts a result set without definitions.
    CachedColumns {
        packet_bytes: usize,
    },
    /// The database waits for a file, in packets numbered from `sequence`.
    FileRequest {
        sequence: u8,
    },
    Finished,
}

/// The state of a reply between reads.
pub struct Scan {
    pub tracker: Tracker,
    edits: Edits,
    pub outcome: Outcome,
    /// How much of the current packet has yet to pass.
    left_bytes: usize,
    /// Whether the next packet continues the current payload.
    continued: bool,
    /// Takes effect once the current payload has passed.
    stop: Option<Stop>,
    keeps_columns: bool,
    /// The last column definitions, if they are kept.
    pub definitions: Vec<Bytes>,
    /// The id and the parameter count in the reply to a prepare.
    pub prepared: Option<(u32, u16)>,
}

impl Scan {
    pub fn new(tracker: Tracker, edits: Edits, keeps_columns: bool, status: Status) -> Self {
        Self {
            tracker,
            edits,
            outcome: Outcome { status, ..Outcome::default() },
            left_bytes: 0,
            continued: false,
            stop: None,
            keeps_columns,
            definitions: Vec::new(),
            prepared: None,
        }
    }

    /// Edits the front of `input` for the client, and returns how much of it is ready to be forwarded.
    pub fn run(&mut self, input: &mut [u8], sequence: &mut u8) -> Result<(usize, Stop), Malformed> {
        let mut at = 0;
        loop {
            let passed = self.left_bytes.min(input.len() - at);
            at += passed;
            self.left_bytes -= passed;
            if self.left_bytes == 0
                && !self.continued
                && let Some(stop) = self.stop.take()
            {
                return Ok((at, stop));
            }
            let Some(header) = Header::peek(&input[at..]) else { return Ok((at, Stop::Starved)) };
            if !self.continued {
                let whole = self.keeps_columns && self.tracker.in_columns();
                let head_bytes = if whole { header.length } else { header.length.min(Tracker::HEAD_BYTES) };
                let Some(head) = input[at + HEADER_BYTES..].get_mut(..head_bytes) else {
                    return Ok((at, Stop::Starved));
                };
                let part = self.tracker.next(head, header.length)?;
                if part == (Part::ColumnCount { cached: true }) && self.edits.restate_columns {
                    if header.length > head_bytes {
                        return Err(Malformed("a column count is too long"));
                    }
                    return Ok((at, Stop::CachedColumns { packet_bytes: HEADER_BYTES + header.length }));
                }
                self.observe(part, head, header);
            }
            input[at + HEADER_BYTES - 1] = *sequence;
            *sequence = sequence.wrapping_add(1);
            self.left_bytes = HEADER_BYTES + header.length;
            self.continued = header.is_full();
        }
    }

    fn observe(&mut self, part: Part, head: &mut [u8], header: Header) {
        match part {
            Part::End { status, warnings, status_at, ends_result } => {
                let more = self.edits.more_results || status.has(Status::MORE_RESULTS);
                head[status_at..status_at + 2]
                    .copy_from_slice(&status.with(Status::MORE_RESULTS, more).0.to_le_bytes());
                if ends_result {
                    self.outcome = Outcome { failed: false, status, warnings, results: self.outcome.results + 1 };
                }
            }
            Part::Error => self.outcome.failed = true,
            Part::FileRequest => self.stop = Some(Stop::FileRequest { sequence: header.sequence.wrapping_add(1) }),
            Part::Prepared { id, params, .. } => self.prepared = Some((id, params)),
            Part::ColumnCount { .. } => self.definitions.clear(),
            Part::Column if self.keeps_columns => self.definitions.push(Bytes::copy_from_slice(head)),
            Part::Column | Part::Param | Part::Row | Part::Progress => {}
        }
        if self.tracker.is_done() {
            self.stop = Some(Stop::Finished);
        }
    }
}
