//! Databases, and the promises that can be checked from outside the coordinator.

use std::collections::{BTreeMap, BTreeSet};

use super::repair::Resolutions;
use crate::coordinator::xids::Birth;
use crate::rpc::{Answer, Reply, Request};
use crate::types::{BranchId, Refusal, RollbackOutcome, Status, Xid};

pub type Broken = String;
pub type Write = (Xid, BranchId);

pub const DATABASES: usize = 2;
/// Row N is in database N modulo `DATABASES`.
pub const ROWS: usize = 4;

#[derive(Default)]
pub struct Row {
    /// The writes that its value is made of, oldest first.
    writes: Vec<Write>,
    /// The open local transaction that has it locked, with an undo record that is not committed yet.
    pub locked_by: Option<Write>,
    /// Changed behind rowback's back, to this value.
    pub dirty: Option<u64>,
}

#[derive(Default)]
pub struct Promises {
    pub rows: [Row; ROWS],
    /// Committed undo records, with their rows.
    pub records: BTreeMap<Write, usize>,
    pub resolutions: Resolutions,
    landed: Vec<Write>,
    /// The furthest that each transaction is known to have come.
    known: BTreeMap<Xid, Status>,
    /// Outcomes from before this time may be gone.
    pub swept_ms: u64,
    pub seen: BTreeSet<&'static str>,
}

impl Promises {
    /// Whatever the coordinator says or does about a transaction must fit all that it has said and done before.
    pub fn observe(&mut self, xid: &Xid, now: Status) -> Result<(), Broken> {
        self.seen.insert(now.as_str());
        let before = self.known.get(xid).copied().unwrap_or(Status::Active);
        match (before, now) {
            (_, Status::Unknown) if Birth::of(xid).is_some_and(|birth| birth.begun_ms < self.swept_ms) => return Ok(()),
            (_, Status::Unknown) => return Err(format!("{xid} is unknown too soon")),
            (Status::Active, _) => {}
            (Status::RollingBack | Status::Blocked, Status::RollingBack | Status::Blocked | Status::RolledBack) => {}
            _ if before == now => {}
            _ => return Err(format!("{xid} is {now} after it was {before}")),
        }
        self.known.insert(xid.clone(), now);
        if now == Status::RolledBack && self.has_writes(xid) {
            return Err(format!("{xid} is called rolled back, but its writes remain"));
        }
        Ok(())
    }

    pub fn hear(&mut self, xid: &Xid, request: &Request, answer: &Answer) -> Result<(), Broken> {
        let (event, status) = match answer {
            Ok(Reply::Status(status)) => return self.observe(xid, *status),
            // It was active when the branch was registered, but may have been decided during the sync.
            Ok(_) if matches!(request, Request::Register(_)) => return Ok(()),
            Ok(_) => return self.observe(xid, Status::Active),
            Err(Refusal::Unknown) => return self.observe(xid, Status::Unknown),
            Err(Refusal::Committed) => return self.observe(xid, Status::Committed),
            Err(Refusal::Blocked { .. }) => return self.observe(xid, Status::Blocked),
            Err(Refusal::RolledBack { .. }) => ("rolling_back", Some(Status::RollingBack)),
            Err(Refusal::Deadlock { .. }) => ("deadlock", Some(Status::RollingBack)),
            Err(Refusal::GaveWay { .. }) => ("gave way", None),
            Err(Refusal::LockTimeout { .. }) => ("lock timeout", None),
            Err(_) => return Ok(()),
        };
        self.seen.insert(event);
        // Those two refusals do not say how far the rollback has come.
        let news = status.filter(|_| self.known.get(xid) != Some(&Status::RolledBack));
        news.map_or(Ok(()), |status| self.observe(xid, status))
    }

    fn has_writes(&self, xid: &Xid) -> bool {
        self.rows.iter().flat_map(|row| &row.writes).any(|write| write.0 == *xid)
    }

    /// The local `COMMIT` of the transaction that has `row` locked.
    pub fn land(&mut self, row: usize) -> Result<(), Broken> {
        let write = self.rows[row].locked_by.take().expect("the row is locked");
        if self.known.get(&write.0) == Some(&Status::RolledBack) {
            return Err(format!("a branch of {} landed once it was rolled back", write.0));
        }
        if let Some((earlier, _)) = self.rows[row].writes.last().cloned().filter(|earlier| earlier.0 != write.0) {
            // Its lock was free, so it has to be committed, now and for ever.
            self.observe(&earlier, Status::Committed)
                .map_err(|broken| format!("a write built on another: {broken}"))?;
        }
        self.rows[row].writes.push(write.clone());
        self.records.insert(write.clone(), row);
        self.landed.push(write);
        Ok(())
    }

    /// Whether a locking read of the branch's undo record would have to wait.
    pub fn is_open(&self, write: &Write) -> bool {
        self.rows.iter().any(|row| row.locked_by.as_ref() == Some(write))
    }

    pub fn undo(&mut self, write: &Write) -> Result<RollbackOutcome, Broken> {
        let Some(row) = self.records.get(write).map(|&row| &mut self.rows[row]) else {
            return Ok(RollbackOutcome::Done);
        };
        if row.locked_by.is_some() {
            return Ok(RollbackOutcome::Failed { reason: "the row is locked".into() });
        }
        if row.writes.last() != Some(write) {
            return Err(format!("a branch of {} is to be undone under a later write", write.0));
        }
        if row.dirty.is_some() {
            return Ok(RollbackOutcome::Blocked { reason: "the row has changed".into() });
        }
        row.writes.pop();
        self.records.remove(write);
        Ok(RollbackOutcome::Done)
    }

    pub fn commit_branch(&mut self, write: &Write) {
        self.records.remove(write);
    }

    /// Once all is quiet, the rows hold every write of the committed transactions and nothing else.
    pub fn at_rest(&self) -> Result<(), Broken> {
        if !self.records.is_empty() {
            return Err(format!("{} undo records are left", self.records.len()));
        }
        for write in &self.landed {
            let present = self.rows.iter().any(|row| row.writes.contains(write));
            if present != (self.known.get(&write.0) == Some(&Status::Committed)) {
                return Err(format!("{} is half done", write.0));
            }
        }
        Ok(())
    }
}
