//! Shows a blocked branch, and carries out an operator's resolution of it.
//!
//! The coordinator must learn whether a resolution was applied, though replies get lost and an attempt that it gave up
//! on may still run. So the first attempt to lock the record leaves a receipt in `undo_log`, in its own local
//! transaction, and every later one only repeats what that says.

use std::sync::Arc;
use std::time::Duration;

use super::dry_run::{DryRun, STALE, UNPROVEN};
use super::stop::Stop;
use super::{Worker, rows_of};
use crate::backend::{Fields, Lease};
use crate::types::{Choice, Findings, Inspected, Receipt, RepairRequest, Resolution, RollbackOutcome, Xid};
use crate::undo::Compensation;

const APPLIED: &str = "rowback/receipt applied";
const REFUSED: &str = "rowback/receipt refused";
/// How many inspections run at once. They leave the other connections to phase two.
pub const MAX_INSPECTIONS: usize = 2;
const TURN_WITHIN: Duration = Duration::from_secs(10);

/// Negative, so that it is never taken for a record.
fn receipt_row(xid: &Xid, receipt: Receipt) -> String {
    format!("xid='{xid}' AND branch_id=-{}", receipt.0)
}

impl Worker {
    /// Finds what blocks a rollback, and changes nothing.
    pub(super) async fn examine(&self, request: &RepairRequest, audit: Option<Choice>) -> Inspected {
        let turn = tokio::time::timeout(TURN_WITHIN, self.inspections.acquire()).await;
        let _turn = turn.map_err(|_| "the proxy is busy showing other conflicts")?;
        let inspected = async {
            let mut lease = self.database.writer().await?;
            let findings = self.find(&mut lease, request, audit).await;
            lease.roll_back().await;
            findings
        };
        inspected.await.map_err(|stop: Stop| stop.without_values())
    }

    async fn find(
        &self,
        lease: &mut Lease<'_>,
        request: &RepairRequest,
        audit: Option<Choice>,
    ) -> Result<Option<Findings>, Stop> {
        if !self.lock_records(lease, &request.branches).await? {
            return Ok(None);
        }
        let locked = self.gather(lease, request).await?;
        let tables = locked.tables.iter().map(Arc::as_ref);
        let compensation = Compensation::new(&locked.record, tables, lease.max_packet_bytes())?;
        Ok(DryRun::run(lease, request, &locked, &compensation).await?.map(|dry_run| dry_run.findings(audit)))
    }

    /// Applies the request's resolution. Without one, it goes on with the rollback and deletes the receipts of earlier
    /// ones.
    pub(super) async fn carry_on(&self, request: &RepairRequest) -> RollbackOutcome {
        let Some(branch) = request.branches.first() else { return RollbackOutcome::Done };
        if let Some(resolution) = &request.resolution {
            let resolved = async {
                let mut lease = self.database.writer().await?;
                let undone = self.resolve(&mut lease, request, &branch.xid, resolution).await;
                lease.roll_back().await;
                undone
            };
            // Without a receipt, nothing is certain.
            return resolved
                .await
                .unwrap_or_else(|stop: Stop| RollbackOutcome::Failed { reason: stop.without_values() });
        }
        let undone = match request.orphans {
            true => RollbackOutcome::Done,
            false => self.roll_back(branch, &request.kept, async { Ok(()) }).await,
        };
        if !matches!(undone, RollbackOutcome::Done | RollbackOutcome::NoRecord { .. }) {
            return undone;
        }
        match self.delete_receipts(request, &branch.xid).await {
            Ok(true) => undone,
            Ok(false) => RollbackOutcome::Blocked { reason: UNPROVEN.into() },
            Err(stop) if undone == RollbackOutcome::Done => RollbackOutcome::Failed { reason: stop.without_values() },
            Err(stop) => stop.into(),
        }
    }

    /// Deletes the receipts of a repair request whose records are gone. False if some are left.
    async fn delete_receipts(&self, request: &RepairRequest, xid: &Xid) -> Result<bool, Stop> {
        let mut lease = self.database.writer().await?;
        let left = self.lock_records(&mut lease, &request.branches).await;
        lease.roll_back().await;
        if left? {
            return Ok(false);
        }
        for &receipt in &request.receipts {
            lease.run(&self.delete(&receipt_row(xid, receipt))).await?;
        }
        Ok(true)
    }

    async fn resolve(
        &self,
        lease: &mut Lease<'_>,
        request: &RepairRequest,
        xid: &Xid,
        resolution: &Resolution,
    ) -> Result<RollbackOutcome, Stop> {
        let any_left = self.lock_records(lease, &request.branches).await?;
        let earlier = format!("SELECT context FROM {} WHERE {}", self.log, receipt_row(xid, resolution.receipt));
        match lease.rows(&earlier).await?.first() {
            Some(receipt) if receipt.text(0) == APPLIED => return Ok(RollbackOutcome::Done),
            None if any_left => {}
            _ => return Ok(RollbackOutcome::Blocked { reason: STALE.into() }),
        }
        let locked = self.gather(lease, request).await?;
        let tables = locked.tables.iter().map(Arc::as_ref);
        let compensation = Compensation::new(&locked.record, tables, lease.max_packet_bytes())?;
        let refusal = match DryRun::run(lease, request, &locked, &compensation).await? {
            Some(dry_run) => dry_run.carry_out(lease, resolution).await?,
            None => Some(STALE.into()),
        };
        for branch in request.branches.iter().filter(|_| refusal.is_none()) {
            // Whatever their context: that may be what was damaged.
            lease.run(&format!("DELETE undo_log FROM {} WHERE {}", self.log, rows_of(branch))).await?;
        }
        let id = resolution.receipt.0;
        let context = if refusal.is_none() { APPLIED } else { REFUSED };
        let receipt = format!(
            "INSERT INTO undo_log (branch_id,xid,context,rollback_info,log_status,log_created,log_modified) \
             VALUES (-{id},'{xid}','{context}','',1,UTC_TIMESTAMP(6),UTC_TIMESTAMP(6))"
        );
        lease.run(&receipt).await?;
        lease.commit().await?;
        Ok(refusal.map_or(RollbackOutcome::Done, |reason| RollbackOutcome::Blocked { reason }))
    }
}
