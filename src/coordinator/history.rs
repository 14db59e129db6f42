//! Which points in time a store has been through.
//!
//! Every job that writes also writes its `LogPosition`, and proxies and databases are told the positions that are
//! durable. A store that comes from a backup lacks the later ones. A counter alone would not do: the restored store would
//! count past them before a slow proxy shows its own.

use super::ledger::Job;
use super::record;
use super::store::Op;
use crate::types::LogPosition;

const MAX_RUNS: usize = 1000;

/// The log positions that a store has been through.
pub struct History {
    /// The last log position of each earlier run, oldest first.
    past: Vec<LogPosition>,
    run: u64,
    /// Goes before this run's first log position, which overwrites the last run's.
    opening: Option<Op>,
    written: LogPosition,
    durable: LogPosition,
}

impl History {
    /// Starts a new run after those of the store. The time only makes it unlikely that a restored store numbers a run
    /// as its lost future did.
    pub fn new(mut past: Vec<LogPosition>, last: LogPosition, now_ms: u64) -> Self {
        past.push(last);
        past.sort();
        past.dedup();
        past.drain(..past.len().saturating_sub(MAX_RUNS));
        let run = past.last().map_or(0, |position| position.run.saturating_add(1)).max(now_ms);
        Self { opening: Some(record::put(record::HISTORY, &past)), past, run, written: last, durable: last }
    }

    /// Returns the latest position that is synced.
    pub fn durable(&self) -> LogPosition {
        self.durable
    }

    /// Adds the next log position to a job that writes. It goes first, so that no part of the job is stored without it.
    pub fn stamp(&mut self, job: &mut Job) {
        if !job.ops.is_empty() {
            self.written = LogPosition { run: self.run, job: job.number };
            job.ops
                .splice(..0, self.opening.take().into_iter().chain([record::put(record::LOG_POSITION, &self.written)]));
        }
    }

    /// Notes that the last job that was stamped is done.
    pub fn synced(&mut self) {
        self.durable = self.written;
    }

    /// Returns whether this store has been at `position`. If not, it has gone back in time.
    pub fn includes(&self, position: LogPosition) -> bool {
        let forgotten = self.past.len() >= MAX_RUNS && position.run < self.past[0].run;
        let mut ends = self.past.iter().chain([&self.written]);
        position == LogPosition::default()
            || forgotten
            || ends.any(|end| end.run == position.run && end.job >= position.job)
    }

    /// Counts the lost run as dealt with, so that log positions go on from beyond it. Returns what must be stored.
    pub fn accept(&mut self, lost: LogPosition) -> Op {
        self.past.push(LogPosition { job: u64::MAX, ..lost });
        if lost.run >= self.run {
            self.past.push(LogPosition { run: self.run, job: u64::MAX });
            self.run = lost.run.saturating_add(1);
        }
        self.past.sort();
        self.past.drain(..self.past.len().saturating_sub(MAX_RUNS));
        record::put(record::HISTORY, &self.past)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(history: &mut History, number: u64) -> LogPosition {
        history.stamp(&mut Job { number, ops: vec![Op::Delete { key: "k".into() }], lookups: Vec::new() });
        history.synced();
        history.durable()
    }

    #[test]
    fn a_restored_store_never_counts_its_way_into_its_lost_future() {
        let mut original = History::new(Vec::new(), LogPosition::default(), 100);
        let backup = write(&mut original, 1);
        let later = write(&mut original, 2);
        let next_run = write(&mut History::new(Vec::new(), later, 300), 1);

        let mut restored = History::new(Vec::new(), backup, 200);
        let own = write(&mut restored, 99);
        assert_eq!(
            [backup, own, later, next_run].map(|position| restored.includes(position)),
            [true, true, false, false]
        );

        restored.accept(next_run);
        assert!(write(&mut restored, 100) > next_run, "or the database would keep the lost position");
        assert_eq!([own, later, next_run].map(|position| restored.includes(position)), [true, false, true]);
    }
}
