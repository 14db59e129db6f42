//! Deletes the undo records of committed branches.

use std::time::Duration;

use super::{Worker, limit_silence, rows_of};
use crate::backend::{Database, Error, Lease};
use crate::types::BranchRef;

const BRANCHES_PER_STATEMENT: usize = 256;
/// Before each pass. A record that is locked belongs to a branch whose `COMMIT` is on its way.
const PAUSES_MS: [u64; 3] = [0, 10, 100];

impl Worker {
    /// Deletes the undo records of committed branches, and says for each whether its record is gone.
    pub(super) async fn delete_records(&self, branches: &[BranchRef]) -> Vec<bool> {
        let mut gone = vec![false; branches.len()];
        for pause_ms in PAUSES_MS {
            if !gone.contains(&false) {
                break;
            }
            if pause_ms > 0 {
                tokio::time::sleep(Duration::from_millis(pause_ms)).await;
            }
            if let Err(error) = self.pass(branches, &mut gone).await {
                tracing::warn!(%error, "could not delete undo records; the coordinator will ask again");
                break;
            }
        }
        gone
    }

    /// Halves a batch that meets a locked record, so the others are deleted without waiting.
    async fn pass(&self, branches: &[BranchRef], gone: &mut [bool]) -> Result<(), Error> {
        let mut lease = self.database.writer().await?;
        let left: Vec<usize> = (0..branches.len()).filter(|&at| !gone[at]).collect();
        let mut batches: Vec<&[usize]> = left.chunks(BRANCHES_PER_STATEMENT).collect();
        while let Some(batch) = batches.pop() {
            let rows: Vec<_> = batch.iter().map(|&at| rows_of(&branches[at])).collect();
            let outcome = self.delete_unlocked(&mut lease, &rows.join(" OR ")).await;
            lease.roll_back().await;
            match outcome {
                Ok(()) => batch.iter().for_each(|&at| gone[at] = true),
                Err(error) if error.is_lock_conflict() => {
                    batches.extend(batch.chunks(batch.len().div_ceil(2)).filter(|half| half.len() < batch.len()));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn delete_unlocked(&self, lease: &mut Lease<'_>, rows: &str) -> Result<(), Error> {
        let start = format!("{};{}", limit_silence(0), Database::PRIMARY_QUERY);
        let (primary, delete) = if lease.is_mariadb() {
            let [_, primary] = lease.begin(&start).await?;
            (primary, format!("SET STATEMENT innodb_lock_wait_timeout=0 FOR {}", self.delete(rows)))
        } else {
            // MySQL cannot delete without waiting. Naming a column outside the key keeps it from scanning the index.
            let locking = format!("SELECT MAX(log_status) FROM {} WHERE {rows} FOR UPDATE NOWAIT", self.log);
            let [_, primary, _] = lease.begin(&format!("{start};{locking}")).await?;
            (primary, self.delete(rows))
        };
        self.database.check_primary(&primary)?;
        lease.run(&delete).await?;
        lease.commit().await
    }
}
