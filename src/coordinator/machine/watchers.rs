//! The callers that wait for a rollback to end, or for XA branches to commit.

use super::Machine;
use crate::coordinator::Call;
use crate::rpc::{Answer, Reply, Request};
use crate::types::{Status, Xid};

/// How long a caller waits for a rollback that has no proxy or keeps failing.
const TROUBLE_WAIT_MS: u64 = 3_000;
/// How long a commit's answer waits for its XA branches, in all and while they are in trouble.
const COMMIT_WAIT_MS: u64 = 3_000;
const COMMIT_TROUBLE_WAIT_MS: u64 = 500;

/// A caller that waits for phase two.
pub(super) struct Watcher {
    call: Call,
    since_ms: u64,
    /// When the rollback was last seen in no trouble.
    well_ms: u64,
}

impl Machine {
    /// Makes `call` wait for phase two of `xid`.
    pub(super) fn watch(&mut self, xid: &Xid, call: Call) {
        let watcher = Watcher { call, since_ms: self.now_ms, well_ms: self.now_ms };
        self.watchers.entry(xid.clone()).or_default().push(watcher);
    }

    /// Gives `answer` to all who wait for phase two of `xid`.
    pub(super) fn answer_watchers(&mut self, xid: &Xid, answer: Answer) {
        for watcher in self.watchers.remove(xid).unwrap_or_default() {
            self.answer_about(xid, watcher.call, answer.clone());
        }
    }

    /// Answers the callers that have waited long enough, with the status so far.
    pub(super) fn dismiss_watchers(&mut self) {
        for (xid, mut watchers) in std::mem::take(&mut self.watchers) {
            let well = self.transactions.get(&xid).is_some_and(|transaction| self.trouble(transaction).is_none());
            let (status, in_all_ms, in_trouble_ms) =
                match self.transactions.get(&xid).map(|found| found.head.state.status()) {
                    Some(Status::Committed) => (Status::Committed, COMMIT_WAIT_MS, COMMIT_TROUBLE_WAIT_MS),
                    _ => (Status::RollingBack, Request::ROLLBACK_WAIT_MS, TROUBLE_WAIT_MS),
                };
            watchers.retain_mut(|watcher| {
                if well {
                    watcher.well_ms = self.now_ms;
                }
                let until_ms = (watcher.since_ms + in_all_ms).min(watcher.well_ms + in_trouble_ms);
                if until_ms <= self.now_ms {
                    self.answer_about(&xid, watcher.call, Ok(Reply::Status(status)));
                }
                until_ms > self.now_ms
            });
            if !watchers.is_empty() {
                self.watchers.insert(xid, watchers);
            }
        }
    }
}
