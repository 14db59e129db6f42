//! Figures about a leader, since it took the lead.

use serde::Serialize;

const BOUNDS_MS: [f64; 16] =
    [0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 500.0, 1e3, 2.5e3, 5e3, 10e3, 30e3, 60e3];

/// A histogram: how many times fell at or under each bound and over the one before. The last count is of those over
/// every bound.
#[derive(Clone, Debug, Serialize)]
pub struct Times {
    pub bounds_ms: &'static [f64],
    pub counts: [u64; BOUNDS_MS.len() + 1],
    #[serde(skip)]
    pub sum_ms: f64,
}

impl Default for Times {
    fn default() -> Self {
        Self { bounds_ms: &BOUNDS_MS, counts: Default::default(), sum_ms: 0.0 }
    }
}

impl Times {
    /// Counts one time.
    pub fn add(&mut self, ms: f64) {
        self.counts[BOUNDS_MS.partition_point(|&bound| bound < ms)] += 1;
        self.sum_ms += ms;
    }
}

/// What has happened to transactions in this term.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Counts {
    pub begun: u64,
    pub committed: u64,
    /// Every decision to roll back, of which the next two are a part.
    pub rolled_back: u64,
    pub timed_out: u64,
    pub deadlocks: u64,
    pub lock_timeouts: u64,
    /// From begin to the decision.
    pub duration: Times,
}

/// The figures of a leader at one moment.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Stats {
    pub now_ms: u64,
    #[serde(flatten)]
    pub counts: Counts,
    pub active: u64,
    pub rolling_back: u64,
    pub blocked: u64,
    pub in_doubt: u64,
    pub locks: u64,
    pub waiters: u64,
    /// Branches of decided transactions whose undo records are still there.
    pub undo_backlog: u64,
    /// The age of the oldest unfinished transaction.
    pub oldest_ms: u64,
    pub proxies: u64,
    #[serde(skip)]
    pub syncs: Times,
}
