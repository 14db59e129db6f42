//! Group commit: what is to be written, and what waits for it.

use std::collections::BTreeMap;

use crate::coordinator::Call;
use crate::coordinator::ledger::Job;
use crate::coordinator::store::Op;
use crate::rpc::Answer;
use crate::types::{LockMode, LockModes, TableSettings, Xid};

/// What happens once a write is durable.
pub(super) enum Then {
    Answer(Call, Answer),
    Vouch {
        until_ms: u64,
    },
    StartPhaseTwo(Xid),
    /// The outcome is in the store, so the transaction leaves memory and its locks are freed.
    Evict(Xid),
    PublishModes {
        modes: LockModes,
        table: Option<String>,
        mode: Option<LockMode>,
        by: String,
    },
    PublishTables {
        tables: TableSettings,
        detail: Option<String>,
        by: String,
    },
}

/// The writes that gather for the store's next job, and what waits for each job. Jobs are numbered from 1, so job 0 is
/// always durable.
#[derive(Default)]
pub(super) struct Journal {
    ops: Vec<Op>,
    lookups: Vec<Xid>,
    /// Whether the gathered writes are worth a sync of their own. If not, they go with the next one, or the next tick.
    urgent: bool,
    taken: u64,
    durable: u64,
    waiting: BTreeMap<u64, Vec<Then>>,
}

impl Journal {
    /// Queues a write, and returns the number of the job that will make it.
    pub fn write(&mut self, op: Op) -> u64 {
        self.ops.push(op);
        self.taken + 1
    }

    /// Queues a read of a transaction's outcome.
    pub fn look_up(&mut self, xid: Xid) {
        self.lookups.push(xid);
    }

    /// Returns the job after which every write so far is durable.
    pub fn latest(&self) -> u64 {
        self.taken + u64::from(!self.ops.is_empty())
    }

    /// Returns whether `job` has been synced.
    pub fn is_durable(&self, job: u64) -> bool {
        job <= self.durable
    }

    /// Makes the gathered writes worth a sync of their own.
    pub fn hurry(&mut self) {
        self.urgent = !self.ops.is_empty();
    }

    /// Makes `then` wait for `job`, and hurries that job. Gives `then` back if `job` is durable already.
    pub fn defer(&mut self, job: u64, then: Then) -> Option<Then> {
        if self.is_durable(job) {
            return Some(then);
        }
        self.urgent |= job > self.taken;
        self.defer_lazily(job, then);
        None
    }

    /// Makes `then` wait for a job that is still gathering, without hurrying it.
    pub fn defer_lazily(&mut self, job: u64, then: Then) {
        self.waiting.entry(job).or_default().push(then);
    }

    /// Returns whether enough has gathered for a job.
    pub fn has_job(&self) -> bool {
        self.urgent || !self.lookups.is_empty()
    }

    /// Takes what has gathered as the next job.
    pub fn take_job(&mut self) -> Option<Job> {
        self.has_job().then(|| {
            self.urgent = false;
            self.taken += 1;
            Job { number: self.taken, ops: std::mem::take(&mut self.ops), lookups: std::mem::take(&mut self.lookups) }
        })
    }

    /// Notes that `job` is durable, and returns what waited for it.
    pub fn complete(&mut self, job: u64) -> Vec<Then> {
        self.durable = job;
        self.waiting.remove(&job).unwrap_or_default()
    }
}
