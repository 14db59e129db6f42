//! The redb file: every record as of the last checkpoint.

use std::cell::Cell;
use std::fs::{File, OpenOptions, TryLockError};
use std::io::{BufReader, ErrorKind, Read};
use std::ops::{Bound, Range};
use std::panic::{self, UnwindSafe};
use std::path::Path;
use std::sync::Once;

use redb::{Database, ReadableDatabase, TableDefinition, TableError};
use serde::{Deserialize, Serialize};

use super::Recent;
use super::log::Salt;
use crate::coordinator::record;
use crate::coordinator::store::{StoreError, end_of};

/// The redb file's name in the data directory.
pub const FILE_NAME: &str = "coordinator.redb";
/// Keys are bytes here, since redb checks a string for UTF-8 at every comparison.
const RECORDS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("records");
/// Holds the `Checkpoint`, whose format version is also the log's.
const LOG: TableDefinition<&[u8], &[u8]> = TableDefinition::new("log");
const CHECKPOINT: &str = "checkpoint";
const CACHE_BYTES: usize = 16 << 20;
/// In a new file redb fills in this part of its header first, and the magic number before it last.
const HEADER_FIELDS: Range<usize> = 9..4096;

/// Which log goes with the tree, and how many of its writes the tree has.
#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    pub salt: Salt,
    pub writes: u64,
    /// The log has no more.
    pub closed: bool,
}

/// What the redb file holds, as far as can be seen without opening it.
pub enum FileState {
    Missing,
    /// It holds nothing: it has no bytes, or a crash came while redb was creating it.
    Blank,
    Written,
}

/// The open redb file.
pub struct Tree(Database);

impl Tree {
    /// Looks at the file without changing it.
    pub fn state(directory: &Path) -> Result<FileState, StoreError> {
        let file = match File::open(directory.join(FILE_NAME)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(FileState::Missing),
            file => file?,
        };
        for (offset, byte) in BufReader::new(file).bytes().enumerate() {
            if byte? != 0 && !HEADER_FIELDS.contains(&offset) {
                return Ok(FileState::Written);
            }
        }
        Ok(FileState::Blank)
    }

    /// Cuts a blank file to no bytes, since redb refuses one that it has not finished creating.
    pub fn clear_if_blank(directory: &Path) -> Result<(), StoreError> {
        let file = OpenOptions::new().write(true).open(directory.join(FILE_NAME))?;
        // Another process may be creating it. Like redb, this goes on where the file system has no locks.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(StoreError::Locked);
        }
        if let FileState::Blank = Self::state(directory)? {
            file.set_len(0)?;
        }
        Ok(())
    }

    /// Opens the file, or creates it, and locks it against other processes.
    pub fn open(directory: &Path) -> Result<Self, StoreError> {
        let database = quietly(|| Database::builder().set_cache_size(CACHE_BYTES).create(directory.join(FILE_NAME)));
        database.ok_or_else(not_whole)?.map(Self).map_err(translate)
    }

    /// Reads the last checkpoint. A new file has none.
    pub fn checkpoint(&self) -> Result<Option<Checkpoint>, StoreError> {
        let table = match self.0.begin_read().map_err(translate)?.open_table(LOG) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(None),
            table => table.map_err(translate)?,
        };
        let stored = table.get(CHECKPOINT.as_bytes()).map_err(translate)?;
        stored.map(|bytes| record::decode(CHECKPOINT, bytes.value())).transpose()
    }

    /// Stores the recent changes and their checkpoint, atomically and durably.
    pub fn commit(&self, recent: &Recent, checkpoint: Checkpoint) -> Result<(), StoreError> {
        self.apply(recent, &record::encode(CHECKPOINT, &checkpoint)).map_err(translate)
    }

    fn apply(&self, recent: &Recent, checkpoint: &[u8]) -> Result<(), redb::Error> {
        let mut transaction = self.0.begin_write()?;
        // With one phase, redb takes damage to the last commit for a torn write, and silently goes back to the one
        // before, though answers were given on it. The second sync buys an error instead.
        transaction.set_two_phase_commit(true);
        transaction.open_table(LOG)?.insert(CHECKPOINT.as_bytes(), checkpoint)?;
        let mut records = transaction.open_table(RECORDS)?;
        for prefix in &recent.cleared {
            let found = redb::ReadableTable::range(&records, prefix.as_bytes()..end_of(prefix).as_bytes())?;
            let keys = found.map(|entry| entry.map(|(key, _)| key.value().to_owned()));
            for key in keys.collect::<Result<Vec<_>, _>>()? {
                records.remove(key.as_slice())?;
            }
        }
        for (key, value) in &recent.values {
            match value {
                Some(value) => records.insert(key.as_bytes(), value.as_slice())?,
                None => records.remove(key.as_bytes())?,
            };
        }
        drop(records);
        Ok(transaction.commit()?)
    }

    fn records(&self) -> Result<redb::ReadOnlyTable<&'static [u8], &'static [u8]>, StoreError> {
        self.0.begin_read().map_err(translate)?.open_table(RECORDS).map_err(translate)
    }

    /// Reads one record.
    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.records()?.get(key.as_bytes()).map_err(translate)?.map(|value| value.value().to_vec()))
    }

    /// Reads the first `limit` records whose keys lie between `after` and `before`.
    pub fn scan(&self, after: &str, before: &str, limit: usize) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let range =
            self.records()?.range::<&[u8]>((Bound::Excluded(after.as_bytes()), Bound::Excluded(before.as_bytes())));
        let entries = range.map_err(translate)?.take(limit).map(|entry| entry.map_err(translate));
        entries
            .map(|entry| {
                entry.map(|(key, value)| (String::from_utf8_lossy(key.value()).into(), value.value().to_vec()))
            })
            .collect()
    }
}

/// redb panics on a file that is cut short. That is bad input, so it is worth a message and not a backtrace.
fn quietly<T>(open: impl FnOnce() -> T + UnwindSafe) -> Option<T> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !QUIET.get() {
                report(panic);
            }
        }));
    });
    QUIET.set(true);
    let opened = panic::catch_unwind(open);
    QUIET.set(false);
    opened.ok()
}

fn not_whole() -> StoreError {
    StoreError::Incomplete(format!("{FILE_NAME} is not a whole store"))
}

fn translate(error: impl Into<redb::Error>) -> StoreError {
    match error.into() {
        redb::Error::DatabaseAlreadyOpen => StoreError::Locked,
        redb::Error::Io(error) if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) => {
            not_whole()
        }
        redb::Error::Io(error) => StoreError::Io(error.to_string()),
        error @ redb::Error::PreviousIo => StoreError::Io(error.to_string()),
        error => StoreError::Damaged(error.to_string()),
    }
}
