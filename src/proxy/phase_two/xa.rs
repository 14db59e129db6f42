//! Commits and rolls back XA branches.

use futures_util::{StreamExt, stream};

use super::Worker;
use super::stop::without_values;
use crate::types::{BranchRef, LogPosition, RollbackOutcome};

/// Each waits for the database's disk, and those that wait together share a sync.
const COMMITS_AT_ONCE: usize = 8;

impl Worker {
    /// Commits prepared XA branches, and says for each whether it is finished.
    pub(super) async fn commit_xa(&self, branches: &[BranchRef]) -> Vec<bool> {
        let commits = branches.iter().map(|branch| self.commit_one(branch)).collect::<Vec<_>>();
        stream::iter(commits).buffered(COMMITS_AT_ONCE).collect().await
    }

    async fn commit_one(&self, BranchRef { xid, record }: &BranchRef) -> bool {
        self.database.finish_xa(xid, record.branch, true).await.unwrap_or_else(|error| {
            tracing::warn!(%xid, %error, "could not commit an XA branch; the coordinator will ask again");
            false
        })
    }

    /// Stores `position`, and then rolls a prepared XA branch back.
    pub(super) async fn roll_back_xa(
        &self,
        BranchRef { xid, record }: &BranchRef,
        position: LogPosition,
    ) -> RollbackOutcome {
        let finished = async {
            self.store_position(position).await?;
            self.database.finish_xa(xid, record.branch, false).await
        };
        match finished.await {
            Ok(true) => RollbackOutcome::Done,
            Ok(false) => {
                RollbackOutcome::Failed { reason: "an XA branch is still on the connection that wrote it".into() }
            }
            Err(error) => RollbackOutcome::Failed { reason: without_values(&error) },
        }
    }
}
