//! Flows, as operators see them. Payloads and headers are never shown.

use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use crate::coordinator::flows::{self, Kind, Progress, Stage};
use crate::types::{Gid, Xid};

/// A page of flows.
#[derive(Serialize, Deserialize)]
pub struct Flows {
    pub flows: Vec<Flow>,
    pub next: Option<String>,
}

/// A TCC, a saga or a message.
#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub gid: Gid,
    pub kind: Kind,
    pub status: Stage,
    pub xid: Option<Xid>,
    pub reason: Option<String>,
    pub problem: Option<String>,
    pub begun_at_ms: u64,
    pub ended_at_ms: Option<u64>,
    /// The time from its begin until now, or until it ended.
    pub age_ms: u64,
    pub step_count: usize,
    /// The steps, which a list leaves out.
    pub steps: Vec<FlowStep>,
}

/// The request that settles a flow in doubt.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SettleFlow {
    pub action: super::Decision,
}

/// One step of a flow.
#[derive(Serialize, Deserialize)]
pub struct FlowStep {
    pub branch_id: String,
    pub progress: Progress,
    pub forward: String,
    pub backward: String,
    /// How often the call that is due has been made without success.
    pub attempts: u32,
    pub problem: Option<String>,
}

impl FlowStep {
    /// Returns the progress as the API spells it.
    pub fn progress_name(&self) -> &'static str {
        match self.progress {
            Progress::Pending => "pending",
            Progress::Done => "done",
            Progress::Tried => "tried",
            Progress::Undone => "undone",
        }
    }
}

impl Flow {
    /// Describes `flow` as it is now.
    pub fn new(flow: &flows::Flow, with_steps: bool) -> Self {
        let steps = flow.steps.iter().filter(|_| with_steps).map(|step| FlowStep {
            branch_id: step.id.clone(),
            progress: step.progress,
            forward: step.forward.clone(),
            backward: step.backward.clone(),
            attempts: step.setback.as_ref().map_or(0, |setback| setback.attempts),
            problem: step.setback.as_ref().map(|setback| setback.reason.clone()),
        });
        let now_ms = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Self {
            gid: flow.gid.clone(),
            kind: flow.kind,
            status: flow.stage,
            xid: flow.xid.clone(),
            reason: flow.reason.clone(),
            problem: flow.problem(),
            begun_at_ms: flow.begun_ms,
            ended_at_ms: flow.ended_ms,
            age_ms: flow.ended_ms.unwrap_or(now_ms).saturating_sub(flow.begun_ms),
            step_count: flow.steps.len(),
            steps: steps.collect(),
        }
    }
}
