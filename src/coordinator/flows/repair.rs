//! What operators do with a flow that does not end by itself.

use std::sync::Arc;

use super::Flows;
use super::flow::Hold;
use super::requests::{Asked, FlowError, too_late};
use crate::types::Gid;

impl Flows {
    /// Makes the calls that are backing off now.
    pub async fn retry(self: &Arc<Self>, gid: &Gid) -> Asked<()> {
        self.change(gid, |_, mut turn| async move {
            let mut flow = turn.find().await?.map(Arc::unwrap_or_clone).ok_or(FlowError::Unknown)?;
            if flow.stage.is_final() {
                return too_late(&flow, "retry");
            }
            if flow.in_doubt {
                return Err(FlowError::Doubt("this flow is in doubt; settle it one way or the other"));
            }
            let setbacks = flow.steps.iter_mut().chain([&mut flow.check_back]).filter_map(|step| step.setback.as_mut());
            setbacks.for_each(|setback| setback.retry_at_ms = 0);
            Ok(turn.store(flow).await?)
        })
        .await
    }

    /// Takes a flow that is in doubt to the end that it has had, or should have.
    pub async fn settle(self: &Arc<Self>, gid: &Gid, commit: bool, by: String) -> Asked<()> {
        self.change(gid, move |flows, mut turn| async move {
            let mut flow = turn.find().await?.map(Arc::unwrap_or_clone).ok_or(FlowError::Unknown)?;
            match flow.hold {
                _ if flow.stage.is_final() => return too_late(&flow, "settle"),
                Some(Hold::InDoubt) => return Err(FlowError::Doubt("settle its global transaction, which it follows")),
                Some(Hold::Lost) => {}
                _ if flow.in_doubt => {}
                _ => return Err(FlowError::Doubt("this flow is not in doubt")),
            }
            tracing::warn!(gid = %flow.gid, by, commit, "an operator has settled a flow");
            flow.settle(commit, &format!("settled by {by}"), flows.server.now_ms());
            Ok(turn.store(flow).await?)
        })
        .await
    }

    /// Ends a flow as failed, and makes none of the calls that are left.
    pub async fn abandon(self: &Arc<Self>, gid: &Gid, by: String, reason: String) -> Asked<()> {
        self.change(gid, move |flows, mut turn| async move {
            let mut flow = turn.find().await?.map(Arc::unwrap_or_clone).ok_or(FlowError::Unknown)?;
            if flow.stage.is_final() {
                return too_late(&flow, "abandon");
            }
            // The transaction could still commit, as if the flow would follow.
            if flow.xid.is_some() && flows.check_active(flow.xid.as_ref()).await.is_ok() {
                return Err(FlowError::Conflict("its global transaction is undecided; roll that back instead".into()));
            }
            tracing::warn!(gid = %flow.gid, by, reason, "an operator has abandoned a flow");
            let note = format!("abandoned while {} by {by}: {reason}", flow.stage.as_str());
            flow.give_up(&note, flows.server.now_ms());
            Ok(turn.store(flow).await?)
        })
        .await
    }
}
