//! The coordinator's records in a store: loading them, running the machine's jobs, and deleting old outcomes.

use serde::de::DeserializeOwned;

use super::audit::{self, Entry, EntryId, Filed};
use super::record::{self, Branch, Filter, Head, Identity, LocalCommit, Summary};
use super::store::{Op, Store, StoreError, end_of};
use super::xids::{self, Birth, Period};
use crate::types::{Lock, LockModes, LogPosition, TableSettings, Xid};

const PAGE: usize = 1000;
/// How many pages one search reads. Writes wait meanwhile.
const PAGES_PER_SEARCH: usize = 5;

/// Writes to make durable and then outcomes to read.
#[derive(Debug, Default)]
pub struct Job {
    pub number: u64,
    pub ops: Vec<Op>,
    pub lookups: Vec<Xid>,
}

/// A job whose writes are durable, with what its lookups found.
#[derive(Debug)]
pub struct JobDone {
    pub number: u64,
    pub found: Vec<(Xid, Found)>,
}

/// What the store knows of a transaction that is not in memory.
#[derive(Debug)]
pub enum Found {
    Ended(Box<Summary>),
    /// Nothing was ever stored of it.
    Nothing,
    /// It is so old that its outcome may have been deleted.
    TooOld,
    /// Its outcome is there and cannot be read, which is no reason to stop serving the others.
    Unreadable(StoreError),
}

/// All that a machine starts from.
pub struct Recovered {
    pub identity: Identity,
    pub modes: LockModes,
    pub tables: TableSettings,
    pub periods: Vec<Period>,
    pub horizon_ms: u64,
    pub history: Vec<LogPosition>,
    pub position: LogPosition,
    pub open: Vec<Unfinished>,
}

/// The stored records of one unfinished transaction.
pub struct Unfinished {
    pub xid: Xid,
    pub birth: Birth,
    pub head: Head,
    pub branches: Vec<Branch>,
    pub local_commits: Vec<LocalCommit>,
    pub locks: Vec<Vec<Lock>>,
}

/// A store, read and written as the coordinator's records.
pub struct Ledger {
    store: Box<dyn Store>,
    horizon_ms: u64,
    /// The last key that the sweep under way has looked at.
    swept_to: String,
}

impl Ledger {
    /// Reads all that a machine starts from. An empty store takes the identity `fresh`.
    pub fn open(store: Box<dyn Store>, fresh: Identity) -> Result<(Self, Recovered), StoreError> {
        let mut ledger = Self { store, horizon_ms: 0, swept_to: record::ENDED.into() };
        let identity = match ledger.read(record::IDENTITY)? {
            Some(identity) => identity,
            None if ledger.store.scan("", &end_of(""), 1)?.is_empty() => {
                ledger.store.write(&[record::put(record::IDENTITY, &fresh)])?;
                fresh
            }
            None => return Err(StoreError::Damaged("it has records but no identity".into())),
        };
        ledger.horizon_ms = ledger.read(record::HORIZON)?.unwrap_or_default();
        let recovered = Recovered {
            identity,
            modes: ledger.read(record::MODES)?.unwrap_or_default(),
            tables: ledger.read(record::TABLES)?.unwrap_or_default(),
            periods: ledger.read(record::PERIODS)?.unwrap_or_default(),
            horizon_ms: ledger.horizon_ms,
            history: ledger.read(record::HISTORY)?.unwrap_or_default(),
            position: ledger.read(record::LOG_POSITION)?.unwrap_or_default(),
            open: ledger.load_open()?,
        };
        Ok((ledger, recovered))
    }

    /// Reads and decodes one record.
    pub fn read<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>, StoreError> {
        self.store.get(key)?.map(|bytes| record::decode(key, &bytes)).transpose()
    }

    /// Reads a range of records as [`Store::scan`] does, without decoding them.
    pub fn scan(&mut self, after: &str, before: &str, limit: usize) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        self.store.scan(after, before, limit)
    }

    fn load_open(&mut self) -> Result<Vec<Unfinished>, StoreError> {
        let mut open = Vec::new();
        let mut after = record::OPEN.to_owned();
        loop {
            let page = self.store.scan(&after, &end_of(record::OPEN), PAGE)?;
            let Some((last, _)) = page.last() else { return Ok(open) };
            after = last.clone();
            page.iter().try_for_each(|(key, bytes)| load_record(&mut open, key, bytes))?;
        }
    }

    /// Makes a job's writes durable, and then does its lookups.
    pub fn run(&mut self, job: Job) -> Result<JobDone, StoreError> {
        if !job.ops.is_empty() {
            self.store.write(&job.ops)?;
        }
        let mut found = Vec::new();
        for xid in job.lookups {
            let recent = Birth::of(&xid).is_some_and(|birth| birth.begun_ms >= self.horizon_ms);
            let key = record::ended_key(&xid);
            let outcome = match self.store.get(&key)? {
                Some(bytes) => record::decode(&key, &bytes).map_or_else(Found::Unreadable, Found::Ended),
                None if recent => Found::Nothing,
                None => Found::TooOld,
            };
            found.push((xid, outcome));
        }
        Ok(JobDone { number: job.number, found })
    }

    /// Reads the summary of a finished transaction.
    pub fn outcome(&mut self, xid: &Xid) -> Result<Option<Summary>, StoreError> {
        self.read(&record::ended_key(xid))
    }

    /// Lists the finished transactions that `filter` admits, in order. Also returns the last xid looked at, unless none
    /// is left.
    pub fn outcomes(
        &mut self,
        filter: &Filter,
        after: Option<&Xid>,
        limit: usize,
    ) -> Result<(Vec<Summary>, Option<Xid>), StoreError> {
        let admits = |summary: &Summary| filter.admits(&summary.xid, summary.name.as_deref(), &summary.state);
        let (matches, last) = self.search(record::ENDED, after.map(record::ended_key), limit, admits)?;
        Ok((matches, last.map(|summary| summary.xid)))
    }

    /// Lists audit entries, of one xid or of all. Also returns the last id looked at, unless none is left.
    pub fn audit(
        &mut self,
        xid: Option<&Xid>,
        after: Option<EntryId>,
        limit: usize,
    ) -> Result<(Vec<Entry>, Option<EntryId>), StoreError> {
        let admits = |filed: &Filed| xid.is_none_or(|xid| filed.entry.xid.as_ref() == Some(xid));
        let (matches, last) = self.search(audit::ENTRIES, after.map(|id| id.key()), limit, admits)?;
        Ok((matches.into_iter().map(|filed| filed.entry).collect(), last.map(|filed| filed.entry.id)))
    }

    fn search<T: DeserializeOwned + Clone>(
        &mut self,
        prefix: &str,
        after: Option<String>,
        limit: usize,
        admits: impl Fn(&T) -> bool,
    ) -> Result<(Vec<T>, Option<T>), StoreError> {
        let mut matches = Vec::new();
        let mut last = None;
        let mut from = after.unwrap_or_else(|| prefix.to_owned());
        for _ in 0..PAGES_PER_SEARCH {
            let page = self.store.scan(&from, &end_of(prefix), PAGE)?;
            let is_last_page = page.len() < PAGE;
            for (key, bytes) in page {
                if matches.len() == limit {
                    return Ok((matches, last));
                }
                let value: T = record::decode(&key, &bytes)?;
                matches.extend(admits(&value).then(|| value.clone()));
                last = Some(value);
                from = key;
            }
            if is_last_page {
                return Ok((matches, None));
            }
        }
        Ok((matches, last))
    }

    /// Deletes one page of the outcomes of transactions that finished before `before_ms`. True if there may be more.
    pub fn sweep(&mut self, before_ms: u64) -> Result<bool, StoreError> {
        let end = format!("{}{}", record::ENDED, xids::prefix_at(before_ms));
        let page = self.store.scan(&self.swept_to, &end, PAGE)?;
        let more = page.len() == PAGE;
        self.swept_to = page.last().filter(|_| more).map_or(record::ENDED, |(key, _)| key).to_owned();
        let mut ops = Vec::new();
        for (key, bytes) in page {
            let horizon_ms = match record::decode::<Summary>(&key, &bytes) {
                Ok(summary) if summary.begun_ms + summary.age_ms >= before_ms => continue,
                Ok(summary) => summary.begun_ms + 1,
                Err(error) => {
                    tracing::error!(%error, "deleting an old outcome that cannot be read; check the store's disk");
                    before_ms
                }
            };
            self.horizon_ms = self.horizon_ms.max(horizon_ms);
            ops.push(Op::Delete { key });
        }
        if !ops.is_empty() {
            // First, or a crash could leave a deleted outcome looking like a transaction that was never stored.
            ops.insert(0, record::put(record::HORIZON, &self.horizon_ms));
            self.store.write(&ops)?;
        }
        Ok(more)
    }
}

/// Keys arrive in order, so a head comes before its parts and they come by number.
fn load_record(open: &mut Vec<Unfinished>, key: &str, bytes: &[u8]) -> Result<(), StoreError> {
    let out_of_place = || StoreError::Damaged(format!("the record {key:?} lacks those that should come before it"));
    if let Some(xid) = key.strip_prefix(record::OPEN).and_then(|rest| rest.strip_suffix('/')) {
        let xid: Xid = xid.parse().map_err(|_| out_of_place())?;
        let birth = Birth::of(&xid).ok_or_else(out_of_place)?;
        let head = record::decode(key, bytes)?;
        open.push(Unfinished { xid, birth, head, branches: Vec::new(), local_commits: Vec::new(), locks: Vec::new() });
        return Ok(());
    }
    let last = open.last_mut().ok_or_else(out_of_place)?;
    if key == record::part_key(&last.xid, record::BRANCH, last.branches.len()) {
        last.branches.push(record::decode(key, bytes)?);
    } else if key == record::part_key(&last.xid, record::LOCKS, last.locks.len()) {
        last.locks.push(record::decode(key, bytes)?);
    } else if key.strip_prefix(&record::head_key(&last.xid)).is_some_and(|part| part.starts_with(record::COMMITTED)) {
        last.local_commits.push(record::decode(key, bytes)?);
    } else {
        return Err(out_of_place());
    }
    Ok(())
}
