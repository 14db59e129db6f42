//! Figures about the coordinator, as JSON for the console and as Prometheus metrics.

use std::fmt;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::error::Answered;
use crate::coordinator::flows::{FlowStats, Kind};
use crate::coordinator::{Role, Server, Stats, Times};

/// Returns the route of `/v1/stats`, which the leader answers.
pub fn v1() -> Router<Server> {
    Router::new().route("/v1/stats", get(stats))
}

/// Returns the route of `/metrics`, which each coordinator answers for itself.
pub fn metrics() -> Router<Server> {
    Router::new().route("/metrics", get(scrape))
}

async fn stats(State(server): State<Server>) -> Answered<Stats> {
    Ok(Json(server.stats()?))
}

async fn scrape(State(server): State<Server>) -> Result<impl IntoResponse, StatusCode> {
    let mut registry = Registry::with_prefix("rowback");
    let mut text = String::new();
    registry.register_collector(Box::new(Snapshot {
        role: server.role(),
        stats: server.stats().ok(),
        flows: server.flows().map(|flows| flows.stats()).unwrap_or_default(),
    }));
    encode(&mut text, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, crate::net::probes::OPEN_METRICS)], text))
}

#[derive(Debug)]
struct Snapshot {
    role: Role,
    /// The figures, which only a leader has.
    stats: Option<Stats>,
    flows: FlowStats,
}

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let mut page = Page(encoder);
        let gauge = ConstGauge::<u64>::new;
        let counter = ConstCounter::<u64>::new;
        let up = matches!(self.role, Role::Serving | Role::Standby { .. });
        page.one("coordinator_up", "1 while it leads or stands by.", gauge(up.into()))?;
        page.one("coordinator_leader", "1 while it leads.", gauge(self.stats.is_some().into()))?;
        let Some(stats) = &self.stats else { return Ok(()) };
        let counts = &stats.counts;

        page.one("transactions_begun", "Global transactions begun.", counter(counts.begun))?;
        let outcomes = [
            ("committed", counts.committed),
            ("rolled_back", counts.rolled_back.saturating_sub(counts.timed_out + counts.deadlocks)),
            ("timed_out", counts.timed_out),
            ("deadlock", counts.deadlocks),
        ];
        page.each("transactions_decided", "Global transactions decided.", "outcome", outcomes, counter)?;
        page.times("transaction_duration_seconds", "Time from begin to the decision.", &counts.duration)?;
        let statuses = [
            ("active", stats.active),
            ("rolling_back", stats.rolling_back),
            ("blocked", stats.blocked),
            ("unknown", stats.in_doubt),
        ];
        page.each("transactions", "Unfinished global transactions.", "status", statuses, gauge)?;
        let oldest = ConstGauge::new(stats.oldest_ms as f64 / 1e3);
        page.one("oldest_transaction_age_seconds", "Age of the oldest unfinished global transaction.", oldest)?;
        page.one("undo_backlog_branches", "Branches that await phase two.", gauge(stats.undo_backlog))?;
        page.one("locks", "Global locks held.", gauge(stats.locks))?;
        page.one("lock_waiters", "Statements that wait for global locks.", gauge(stats.waiters))?;
        page.one("lock_timeouts", "Waits for global locks that ran out.", counter(counts.lock_timeouts))?;
        page.one("deadlocks", "Victims of cycles of global locks.", counter(counts.deadlocks))?;
        page.one("proxies", "Proxies that are linked.", gauge(stats.proxies))?;
        let flows = &self.flows;
        let by_kind = |counts: [u64; 3]| Kind::ALL.map(|kind| (kind.as_str(), counts[kind as usize]));
        page.each("flows", "Unfinished flows.", "kind", by_kind(flows.unfinished), gauge)?;
        page.each(
            "flows_stuck",
            "Flows that are repeating a call, or are in doubt.",
            "kind",
            by_kind(flows.stuck),
            gauge,
        )?;
        page.each("flows_succeeded", "Flows that succeeded.", "kind", by_kind(flows.succeeded), counter)?;
        page.each("flows_failed", "Flows that were undone or given up.", "kind", by_kind(flows.failed), counter)?;
        let calls = [("success", flows.calls_succeeded), ("other", flows.calls_failed)];
        page.each("calls", "Calls to participants.", "answer", calls, counter)?;
        page.times("store_sync_seconds", "Time of one durable write to the store.", &stats.syncs)
    }
}

/// Writes the metrics of one scrape.
struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn one(&mut self, name: &str, help: &str, metric: impl EncodeMetric) -> fmt::Result {
        metric.encode(self.0.encode_descriptor(name, help, None, metric.metric_type())?)
    }

    fn each<M: EncodeMetric>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        series: impl IntoIterator<Item = (&'static str, u64)>,
        metric: impl Fn(u64) -> M,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, metric(0).metric_type())?;
        series.into_iter().try_for_each(|(which, value)| metric(value).encode(family.encode_family(&[(label, which)])?))
    }

    fn times(&mut self, name: &str, help: &str, times: &Times) -> fmt::Result {
        let bounds = times.bounds_ms.iter().map(|bound| bound / 1e3).chain([f64::INFINITY]);
        let buckets: Vec<_> = bounds.zip(times.counts).collect();
        let mut histogram = self.0.encode_descriptor(name, help, None, MetricType::Histogram)?;
        histogram.encode_histogram::<NoLabelSet>(times.sum_ms / 1e3, times.counts.iter().sum(), &buckets, None)
    }
}
