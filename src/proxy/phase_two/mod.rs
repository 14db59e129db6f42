//! Finishes branches for the coordinator: deletes the undo records of committed ones, and undoes the others.
//!
//! A branch inserts its undo record before it registers. So a locking read of a registered branch's record waits for
//! that local transaction to end, and if the record is then absent, the branch never committed or is already finished,
//! unless someone has deleted it. The coordinator, which hears of local commits, tells these apart.

mod commit;
mod dry_run;
mod locked_records;
mod metadata;
mod recovery;
mod repair;
mod rollback;
mod stop;
#[cfg(all(test, feature = "server-tests"))]
mod tests;
mod xa;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::backend::Database;
use crate::proxy::tables::LiveRules;
use crate::rpc::{Agent, RecoveryProbe};
use crate::types::{
    BranchId, BranchRef, Choice, CoordinatorId, Inspected, KeptRows, LogPosition, RepairRequest, RollbackOutcome, quote,
};
use crate::undo::Record;

/// Does phase two for one database.
pub struct Worker {
    database: Arc<Database>,
    tables: LiveRules,
    metadata: metadata::MetadataCache,
    /// `undo_log`, held to its unique key: a scan would wait for every branch that is committing.
    log: String,
    /// The database has this log position. Held while it is written, so that one write serves all the work that waits.
    stored_position: tokio::sync::Mutex<LogPosition>,
    inspections: tokio::sync::Semaphore,
}

impl Worker {
    /// Makes a worker. `tables` says whose triggers an undo may fire.
    pub fn new(database: Arc<Database>, tables: LiveRules) -> Self {
        let log = format!("undo_log FORCE INDEX ({})", quote(database.undo_log_index()));
        let inspections = tokio::sync::Semaphore::new(repair::MAX_INSPECTIONS);
        Self {
            database,
            tables,
            metadata: metadata::MetadataCache::default(),
            log,
            stored_position: Default::default(),
            inspections,
        }
    }

    /// Lets the undo of a registered record fire the triggers that are allowed now, as well as those allowed at its write.
    fn with_allowed_triggers(&self, mut record: Record) -> Record {
        let rules = self.tables.current();
        for table in &mut record.tables {
            table.triggers_allowed |= rules.allows_triggers(&table.name);
        }
        record
    }

    /// `rows` is a condition from `rows_of`.
    fn delete(&self, rows: &str) -> String {
        format!("DELETE undo_log FROM {} WHERE ({rows}) AND {}", self.log, crate::undo::OURS)
    }
}

/// The condition for a branch's rows of `undo_log`. It lists each key, since a range would lock the row that follows.
fn rows_of(branch: &BranchRef) -> String {
    let parts = u64::from(branch.record.parts).clamp(1, BranchId::MAX_PARTS);
    let ids: Vec<_> = (0..parts).map(|part| branch.record.branch.0.saturating_add(part).to_string()).collect();
    format!("xid='{}' AND branch_id IN ({})", branch.xid, ids.join(","))
}

/// Starts each transaction, for a record of `parts` rows. If this proxy freezes, or its machine vanishes, the server
/// drops the connection after that long, and so frees the rows for another proxy. A large record takes time to plan.
fn limit_silence(parts: u32) -> String {
    const SILENCE_SECS: u32 = 30;
    format!("SET wait_timeout={}", SILENCE_SECS.saturating_add(parts))
}

impl Agent for Worker {
    fn accept(&self, coordinator: CoordinatorId) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async move { self.database.claim(coordinator).await.map_err(|error| error.to_string()) })
    }

    fn roll_back_branch(&self, branch: BranchRef, position: LogPosition) -> BoxFuture<'_, RollbackOutcome> {
        Box::pin(async move {
            self.database.confirm_route().await;
            if branch.record.is_xa() {
                return self.roll_back_xa(&branch, position).await;
            }
            // The log position's commit overlaps all of the undo but its own.
            let position_stored = self.store_position(position).boxed().shared();
            let kept = KeptRows::default();
            tokio::join!(position_stored.clone(), self.roll_back(&branch, &kept, position_stored)).1
        })
    }

    fn commit_branches(&self, branches: Vec<BranchRef>) -> BoxFuture<'_, Vec<bool>> {
        Box::pin(async move {
            // A batch is of one kind.
            match branches.first().is_some_and(|branch| branch.record.is_xa()) {
                true => {
                    self.database.confirm_route().await;
                    self.commit_xa(&branches).await
                }
                false => self.delete_records(&branches).await,
            }
        })
    }

    fn repair(&self, request: RepairRequest) -> BoxFuture<'_, RollbackOutcome> {
        Box::pin(async move {
            self.database.confirm_route().await;
            match request.branches.first().filter(|branch| branch.record.is_xa()) {
                Some(branch) => self.roll_back_xa(branch, LogPosition::default()).await,
                None => self.carry_on(&request).await,
            }
        })
    }

    fn inspect(&self, request: RepairRequest, audit: Option<Choice>) -> BoxFuture<'_, Inspected> {
        Box::pin(async move { self.examine(&request, audit).await })
    }

    fn recovery_probe(&self) -> &dyn RecoveryProbe {
        self
    }
}
