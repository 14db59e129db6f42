//! The default store: a redb file, and a short log of the writes that it does not have yet.
//!
//! A commit in redb rewrites several pages and syncs twice, and every branch and decision waits for one. So a write is
//! appended to the log with one sync, and redb gets the net change of many at a checkpoint. Most transactions come and
//! go between two checkpoints, and leave it only their outcome.

mod log;
mod tree;

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use self::log::{Log, Usage};
use self::tree::{Checkpoint, FileState, Tree};
use super::{Op, Store, StoreError, end_of};

/// The embedded store.
pub struct Embedded {
    tree: Tree,
    log: Log,
    recent: Recent,
    /// After a failed write it is not known what the files hold.
    failed: bool,
}

/// The net change since the last checkpoint.
#[derive(Default)]
struct Recent {
    /// The tree's keys with these prefixes are deleted, and then `values` apply.
    cleared: Vec<String>,
    values: BTreeMap<String, Option<Vec<u8>>>,
}

impl Recent {
    fn apply(&mut self, op: Op) {
        match op {
            Op::Put { key, value } => self.values.insert(key, Some(value)),
            Op::Delete { key } => self.values.insert(key, None),
            Op::Replace { prefix, key, value } => {
                let covered = self.values.range(prefix.clone()..end_of(&prefix)).map(|(key, _)| key.clone());
                covered.collect::<Vec<_>>().iter().for_each(|key| _ = self.values.remove(key));
                self.cleared.push(prefix);
                self.values.insert(key, Some(value))
            }
        };
    }
}

impl From<std::io::Error> for StoreError {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error.to_string())
    }
}

/// Opens the tree, and starts a new one only where the log shows no earlier one.
fn open_tree(directory: &Path) -> Result<Tree, StoreError> {
    let is_used = Usage::of(directory)?.is_used;
    match Tree::state(directory)? {
        FileState::Missing if is_used => return Err(beside_used_log("is missing")),
        FileState::Blank if is_used => return Err(beside_used_log("is empty")),
        FileState::Blank => Tree::clear_if_blank(directory)?,
        FileState::Missing | FileState::Written => {}
    }
    Tree::open(directory)
}

fn beside_used_log(problem: &str) -> StoreError {
    StoreError::Incomplete(format!("{} {problem}, but {} has been used", tree::FILE_NAME, log::FILE_NAME))
}

impl Embedded {
    /// Opens the store, or creates it if the directory has none. Fails, and replaces neither file, if one of the two has
    /// lost what the other relies on.
    pub fn open(directory: &Path) -> Result<Self, StoreError> {
        // Whoever reads the store can make xids and sees the keys of locked rows.
        DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        let directory = directory.canonicalize()?;
        let tree = open_tree(&directory)?;
        // Read again, now that no other process can write.
        let usage = Usage::of(&directory)?;
        let mut recent = Recent::default();
        let log = match tree.checkpoint()? {
            Some(Checkpoint { salt, writes, closed: false }) => {
                Log::replay(&directory, salt, writes, |op| recent.apply(op))?
            }
            Some(Checkpoint { salt, .. }) if usage.written_with.is_some_and(|other| other != salt) => {
                return Err(beside_used_log("is from another run or store"));
            }
            Some(Checkpoint { writes, .. }) => Log::create(&directory, writes)?,
            None if usage.is_used => return Err(beside_used_log("is new")),
            None => Log::create(&directory, 0)?,
        };
        File::open(&directory)?.sync_all()?;
        // A parent that cannot be read was not made here.
        if let Some(Ok(parent)) = directory.parent().map(File::open) {
            parent.sync_all()?;
        }
        let mut store = Self { tree, log, recent, failed: false };
        // This also syncs whatever a killed process left in the operating system's cache.
        store.checkpoint(false)?;
        Ok(store)
    }

    fn checkpoint(&mut self, closed: bool) -> Result<(), StoreError> {
        self.failed = true;
        let checkpoint = self.log.rewind(closed);
        self.tree.commit(&std::mem::take(&mut self.recent), checkpoint)?;
        self.failed = false;
        Ok(())
    }

    /// A read that fails ends no term, so what comes after it must fail too.
    fn check(&self) -> Result<(), StoreError> {
        if self.failed { Err(StoreError::Io("an earlier write failed".into())) } else { Ok(()) }
    }
}

impl Store for Embedded {
    fn write(&mut self, ops: &[Op]) -> Result<(), StoreError> {
        self.check()?;
        self.failed = true;
        let logged = self.log.append(ops)?;
        ops.iter().for_each(|op| self.recent.apply(op.clone()));
        self.failed = false;
        if logged { Ok(()) } else { self.checkpoint(false) }
    }

    fn get(&mut self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.check()?;
        if let Some(value) = self.recent.values.get(key) {
            return Ok(value.clone());
        }
        let is_cleared = || self.recent.cleared.iter().any(|prefix| key.starts_with(prefix));
        Ok(self.tree.get(key)?.filter(|_| !is_cleared()))
    }

    fn scan(&mut self, after: &str, before: &str, limit: usize) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        self.check()?;
        if after >= before {
            return Ok(Vec::new());
        }
        let Recent { cleared, values } = &self.recent;
        if values.range(after.to_owned()..before.to_owned()).next().is_some()
            || cleared
                .iter()
                .any(|prefix| prefix.as_str() < before && (prefix.as_str() > after || after.starts_with(prefix)))
        {
            self.checkpoint(false)?;
        }
        self.tree.scan(after, before, limit)
    }
}

impl Drop for Embedded {
    /// Leaves a redb file that is whole without the log. If that fails, the log is replayed at the next start.
    fn drop(&mut self) {
        if !self.failed && !std::thread::panicking() {
            self.checkpoint(true).ok();
        }
    }
}
