//! Flows as text.

use super::{duration, headed, plain, table};
use crate::coordinator::api::json;

/// Lays out a list of flows.
pub fn flows(list: &json::Flows) -> String {
    if list.flows.is_empty() {
        return "No flows.".into();
    }
    let rows = list.flows.iter().map(|flow| {
        let [kind, status] = [flow.kind.as_str(), flow.status.as_str()].map(String::from);
        let why = flow.problem.clone().or(flow.reason.clone()).unwrap_or_default();
        [flow.gid.to_string(), kind, status, duration(flow.age_ms), flow.step_count.to_string(), why]
    });
    headed(["GID", "KIND", "STATUS", "AGE", "STEPS", "WHY"], rows)
}

/// Lays out one flow and its steps.
pub fn flow(flow: &json::Flow) -> String {
    let facts = [
        ("gid", Some(flow.gid.to_string())),
        ("kind", Some(flow.kind.as_str().into())),
        ("status", Some(flow.status.as_str().into())),
        ("xid", flow.xid.as_ref().map(ToString::to_string)),
        ("reason", flow.reason.clone()),
        ("problem", flow.problem.clone()),
        (if flow.status.is_final() { "took" } else { "age" }, Some(duration(flow.age_ms))),
        ("steps", Some(flow.step_count.to_string())),
    ];
    let mut text = table(facts.into_iter().filter_map(|(label, value)| Some([label.to_owned(), value?])));
    let rows = flow.steps.iter().map(|step| {
        let [forward, backward] = [&step.forward, &step.backward].map(|url| if url.is_empty() { "-" } else { url });
        let problem = step.problem.as_ref().map(|problem| format!("attempt {}: {problem}", step.attempts));
        [&step.branch_id, step.progress_name(), forward, backward, &problem.unwrap_or_default()].map(String::from)
    });
    if !flow.steps.is_empty() {
        let [forward, backward] = flow.kind.ops().map(str::to_uppercase);
        text += &format!("\n\n{}", headed(["BRANCH", "PROGRESS", &forward, &backward, "PROBLEM"], rows));
    }
    text
}

/// Sums a flow up, for the foot of its transaction. `flags` are those that a command needs to reach the same
/// coordinator.
pub fn flow_in_brief(flow: &json::Flow, flags: &str) -> String {
    let json::Flow { gid, kind, status, step_count, problem, .. } = flow;
    let kind = kind.as_str();
    let status = status.as_str();
    let plural = if *step_count == 1 { "" } else { "s" };
    let problem = problem.as_ref().map(|problem| format!(" ({})", plain(problem))).unwrap_or_default();
    format!(
        "It has a {kind} flow of {step_count} step{plural}, with the status {status}{problem}:\n  \
         rowback flows show {gid}{flags}"
    )
}
