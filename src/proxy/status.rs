//! The proxy's probes and metrics.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tokio::time::{sleep, timeout};

use super::session::Context;
use crate::net::probes;
use crate::types::Visibility;

const LOOK_EVERY: Duration = Duration::from_secs(1);
const LOOK_WITHIN: Duration = Duration::from_secs(5);

/// Whether the proxy can serve new clients. That does not depend on the coordinator, which plain SQL does not need.
#[derive(Clone, Default)]
pub struct Readiness(Arc<Facts>);

#[derive(Default)]
struct Facts {
    listening: AtomicBool,
    context: OnceLock<Arc<Context>>,
}

impl Readiness {
    /// Reports the proxy as ready, for as long as its database answers.
    pub fn start(&self, context: Arc<Context>) {
        context.metrics.database_up.set(1);
        self.0.context.get_or_init(|| context);
        self.0.listening.store(true, Ordering::Relaxed);
    }

    /// Reports the proxy as stopping.
    pub fn stop(&self) {
        self.0.listening.store(false, Ordering::Relaxed);
    }
}

/// Serves the status port, and watches the database, in background tasks.
pub async fn start(address: &str, readiness: Readiness) -> anyhow::Result<()> {
    tokio::spawn(watch_database(readiness.clone()));
    let routes = Router::new().route("/readyz", get(ready)).route("/metrics", get(metrics));
    probes::start(address, routes.with_state(readiness)).await
}

async fn watch_database(readiness: Readiness) {
    loop {
        sleep(LOOK_EVERY).await;
        let Some(context) = readiness.0.context.get() else { continue };
        let look = context.database.side_read(Visibility::Uncommitted, "SELECT 1");
        let up = matches!(timeout(LOOK_WITHIN, look).await, Ok(Ok(_)));
        match (context.metrics.database_up.set(up.into()) == 1, up) {
            (true, false) => tracing::warn!("the database does not answer, so this proxy is not ready"),
            (false, true) => tracing::info!("the database answers again"),
            _ => {}
        }
    }
}

async fn ready(State(readiness): State<Readiness>) -> (StatusCode, &'static str) {
    match readiness.0.context.get().filter(|_| readiness.0.listening.load(Ordering::Relaxed)) {
        Some(context) if context.metrics.database_up.get() == 1 => (StatusCode::OK, "ready\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "the database does not answer\n"),
        None => (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n"),
    }
}

async fn metrics(State(readiness): State<Readiness>) -> Response {
    let Some(context) = readiness.0.context.get() else {
        return (StatusCode::SERVICE_UNAVAILABLE, "starting\n").into_response();
    };
    context.metrics.coordinator_linked.set(context.link.connected(Duration::ZERO).await.is_ok().into());
    probes::metrics(&context.metrics.registry)
}
