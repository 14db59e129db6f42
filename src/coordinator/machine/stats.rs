//! The machine's figures.

use super::Machine;
use crate::coordinator::stats::Stats;
use crate::types::Status;

impl Machine {
    /// Returns the machine's figures. It looks at every unfinished transaction.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats {
            now_ms: self.now_ms,
            counts: self.counts.clone(),
            locks: self.locks.held_count() as u64,
            waiters: self.locks.waiter_count() as u64,
            ..Stats::default()
        };
        for transaction in self.transactions.values() {
            stats.oldest_ms = stats.oldest_ms.max(self.now_ms.saturating_sub(transaction.birth.begun_ms));
            let state = &transaction.head.state;
            match state.status() {
                _ if state.in_doubt() => stats.in_doubt += 1,
                Status::Active => stats.active += 1,
                decided => {
                    stats.rolling_back += u64::from(decided == Status::RollingBack);
                    stats.blocked += u64::from(decided == Status::Blocked);
                    let gone = transaction.head.undone + transaction.committed_count;
                    stats.undo_backlog += transaction.branches.len().saturating_sub(gone) as u64;
                }
            }
        }
        stats
    }
}
