//! Clients that each repeat one operation, and their figures.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use anyhow::ensure;
use futures_util::future::join_all;
use serde_json::{Value, json};

/// The time before the measurement, in which queues fill and clean-up starts.
const LEAD_IN: Duration = Duration::from_millis(500);

/// Has each client repeat `operation` for `window`, and returns the rate and the latencies.
pub async fn measure<C, E: Debug>(
    clients: Vec<C>,
    window: Duration,
    operation: impl AsyncFn(&mut C) -> Result<(), E>,
) -> anyhow::Result<Value> {
    let from = Instant::now() + LEAD_IN;
    let until = from + window;
    let repeat = async |mut client| {
        let mut ends = Vec::new();
        while Instant::now() < until {
            let started = Instant::now();
            ends.push(operation(&mut client).await.map(|()| (Instant::now(), started.elapsed())));
        }
        ends
    };
    let ends: Vec<_> = join_all(clients.into_iter().map(&repeat)).await.into_iter().flatten().collect();
    let counted = ends.iter().flatten().filter(|(ended, _)| *ended >= from);
    let mut latencies: Vec<Duration> = counted.clone().map(|&(_, latency)| latency).collect();
    latencies.sort_unstable();
    ensure!(!latencies.is_empty(), "no operation succeeded: {:?}", ends.last());
    let percentile_ms = |percent: usize| latencies[(latencies.len() * percent).div_ceil(100) - 1].as_secs_f64() * 1e3;
    Ok(json!({
        "rate": counted.filter(|(ended, _)| *ended < until).count() as f64 / window.as_secs_f64(),
        "p50_ms": percentile_ms(50),
        "p99_ms": percentile_ms(99),
        "operations": ends.len(),
        "errors": ends.iter().filter(|end| end.is_err()).count(),
    }))
}
