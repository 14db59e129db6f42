//! The writes since the last checkpoint, in a file of fixed size, so that a sync has no metadata to write.
//!
//! ```text
//! first page  salt (16 bytes), then the receipt: how many writes are known to be synced (8)
//! the rest    a frame for each write, then what is left of earlier rounds
//! frame       length (4), checksum (16), the operations in postcard
//! ```
//!
//! The checksum covers the salt and the write's number, so a frame of an earlier round is no frame. The receipt tells a
//! frame that was damaged later, which is an error, from one that a crash tore, on which no answer was given. It is not
//! synced itself, so after a loss of power it may lag by what the kernel had not written back.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use super::tree::Checkpoint;
use crate::coordinator::store::{Op, StoreError};

/// The log's name in the data directory.
pub const FILE_NAME: &str = "coordinator.log";
/// This also bounds the memory of recent changes, and the pause for a checkpoint.
const FILE_BYTES: usize = 2 << 20;
const PAGE_BYTES: usize = 4096;
const CHECKSUM_BYTES: usize = 16;

/// Random bytes that tell one log file from another.
pub type Salt = [u8; 16];

/// The log file, open for appending.
pub struct Log {
    /// A write through this one returns once its own pages are durable.
    frames: File,
    receipt: File,
    salt: Salt,
    /// How many writes the store has taken.
    writes: u64,
    offset: usize,
}

/// What a log file tells without the tree that it goes with.
#[derive(Default)]
pub struct Usage {
    /// The store has taken a write, in this log or an earlier one.
    pub is_used: bool,
    /// The salt, if this log itself has taken a write.
    pub written_with: Option<Salt>,
}

impl Usage {
    /// Reads the start of the log. One that is missing is unused.
    pub fn of(directory: &Path) -> Result<Self, StoreError> {
        let file = match File::open(directory.join(FILE_NAME)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            file => file?,
        };
        let mut start = Vec::new();
        file.take(2 * PAGE_BYTES as u64).read_to_end(&mut start)?;
        let has_data_from = |offset| start.iter().skip(offset).any(|&byte| byte != 0);
        Ok(Self {
            is_used: has_data_from(size_of::<Salt>()),
            written_with: start.first_chunk().copied().filter(|_| has_data_from(PAGE_BYTES)),
        })
    }
}

impl Log {
    /// Replaces the log with an empty one, which goes on counting from `writes` and so shows that the store is used.
    pub fn create(directory: &Path, writes: u64) -> Result<Self, StoreError> {
        let file = File::create(directory.join(FILE_NAME))?;
        let salt = rand::random::<Salt>();
        // Page by page: the kernel may keep a larger write as one unit, and write all of it back at each sync.
        for offset in (0..FILE_BYTES).step_by(PAGE_BYTES) {
            file.write_all_at(&[0; PAGE_BYTES], offset as u64)?;
        }
        file.write_all_at(&[&salt[..], &writes.to_le_bytes()].concat(), 0)?;
        file.sync_all()?;
        Self::open(directory, salt, writes)
    }

    fn open(directory: &Path, salt: Salt, writes: u64) -> Result<Self, StoreError> {
        let open = |flags| OpenOptions::new().write(true).custom_flags(flags).open(directory.join(FILE_NAME));
        Ok(Self { frames: open(libc::O_DSYNC)?, receipt: open(0)?, salt, writes, offset: PAGE_BYTES })
    }

    /// Gives `apply` the operations of every write after the first `writes`.
    pub fn replay(directory: &Path, salt: Salt, writes: u64, mut apply: impl FnMut(Op)) -> Result<Self, StoreError> {
        let damaged = |what: &str| StoreError::Damaged(format!("{FILE_NAME} {what}"));
        let incomplete = |what: &str| StoreError::Incomplete(format!("{FILE_NAME} {what}"));
        let bytes = std::fs::read(directory.join(FILE_NAME)).map_err(|error| match error.kind() {
            ErrorKind::NotFound => incomplete("is missing, and the last run left writes in it"),
            _ => error.into(),
        })?;
        let receipt = bytes.strip_prefix(&salt).and_then(<[u8]>::first_chunk).filter(|_| bytes.len() == FILE_BYTES);
        let synced =
            u64::from_le_bytes(*receipt.ok_or_else(|| incomplete("is not whole, or belongs to another store"))?);
        let mut log = Self::open(directory, salt, writes)?;
        while let Some((body, frame_bytes)) = log.next_frame(&bytes[log.offset..]) {
            let ops: Vec<Op> = postcard::from_bytes(body).map_err(|_| damaged("has a malformed write"))?;
            ops.into_iter().for_each(&mut apply);
            log.writes += 1;
            log.offset += frame_bytes;
        }
        if log.writes < synced { Err(damaged("lacks a write that was synced")) } else { Ok(log) }
    }

    /// The body of the frame that `bytes` start with, and the size of the whole.
    fn next_frame<'a>(&self, bytes: &'a [u8]) -> Option<(&'a [u8], usize)> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk()?;
        let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
        (*checksum == self.checksum(body)).then_some((body, length.len() + checksum.len() + body.len()))
    }

    fn checksum(&self, body: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let mut sum = [0; CHECKSUM_BYTES];
        let number = (self.writes + 1).to_le_bytes();
        blake3::Hasher::new().update(&self.salt).update(&number).update(body).finalize_xof().fill(&mut sum);
        sum
    }

    /// Makes `ops` durable. False if there is no room for them.
    pub fn append(&mut self, ops: &[Op]) -> Result<bool, StoreError> {
        let body = postcard::to_stdvec(ops).expect("operations hold only strings and bytes");
        if self.offset + size_of::<u32>() + CHECKSUM_BYTES + body.len() > FILE_BYTES {
            return Ok(false);
        }
        let frame = [&(body.len() as u32).to_le_bytes()[..], &self.checksum(&body), &body].concat();
        self.frames.write_all_at(&frame, self.offset as u64)?;
        // On macOS the flag does not empty the drive's cache.
        if !cfg!(target_os = "linux") {
            self.frames.sync_data()?;
        }
        self.writes += 1;
        self.offset += frame.len();
        self.receipt.write_all_at(&self.writes.to_le_bytes(), self.salt.len() as u64)?;
        Ok(true)
    }

    /// Starts a new round. Nothing may be appended until the tree has stored the checkpoint.
    pub fn rewind(&mut self, closed: bool) -> Checkpoint {
        self.offset = PAGE_BYTES;
        Checkpoint { salt: self.salt, writes: self.writes, closed }
    }
}
