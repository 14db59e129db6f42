//! An HTTP front that makes each request on some routes one global transaction, and streams the others.

mod coordinator;
mod headers;
mod listener;
mod route;
mod transaction;
mod upstream;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use hyper::body::Incoming;
use hyper::http::uri::Authority;
use hyper::{Method, Request, StatusCode, header};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;

pub use self::coordinator::Coordinator;
use self::route::Route;
use self::upstream::Upstream;
use crate::net::accept::Slot;
use crate::rpc::api;
use crate::types::Status;

#[derive(clap::Args)]
#[group(id = "gateway")]
pub struct Settings {
    /// The service: http://HOST:PORT
    #[arg(long, value_name = "URL", value_parser = upstream::parse)]
    upstream: Authority,
    /// Requests that get a global transaction, as in 'POST /orders'; * is any method or one segment, a last ** the rest
    #[arg(long, value_name = "'METHOD PATH',...", required = true, value_delimiter = ',')]
    route: Vec<Route>,
    /// On a route, how long the caller has to send its body, and then the service to answer in full
    #[arg(long, value_name = "MS", default_value_t = 30_000, value_parser = clap::value_parser!(u32).range(1..=3_600_000))]
    timeout_ms: u32,
    /// On a route, the largest body of a request or of its answer
    #[arg(long, value_name = "BYTES", default_value_t = 1 << 20)]
    max_body_bytes: u32,
    /// Further callers wait to be accepted
    #[arg(long, value_name = "COUNT", default_value_t = 1024, value_parser = clap::value_parser!(u32).range(1..=1 << 20))]
    pub max_connections: u32,
    /// How long open requests may go on after SIGTERM
    #[arg(long, value_name = "MS", default_value_t = 50_000)]
    shutdown_grace_ms: u32,
}

impl Settings {
    fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_ms.into())
    }
}

/// The gateway: its settings, its two clients and its metrics.
pub struct Gateway {
    settings: Settings,
    upstream: Upstream,
    coordinator: Coordinator,
    stopping: CancellationToken,
    registry: Registry,
    outcomes: Family<[(&'static str, &'static str); 1], Counter>,
}

/// A caller's connection. It counts against the limit for as long as anything that it started runs.
#[derive(Clone)]
struct Caller {
    address: IpAddr,
    activity: listener::Activity,
    _slot: Arc<Slot>,
}

/// An answer of the gateway's own, in the shape of the API's errors.
fn failure(status: StatusCode, code: &str, message: impl std::fmt::Display) -> Response {
    let error = api::Cause { code: code.into(), message: format!("rowback: {message}") };
    (status, Json(api::Failure { error })).into_response()
}

impl Gateway {
    /// Makes a gateway that drains once `stopping` is cancelled.
    pub fn new(settings: Settings, coordinator: Coordinator, stopping: CancellationToken) -> Arc<Self> {
        let mut registry = Registry::with_prefix("rowback_gateway");
        let outcomes = Family::<_, Counter>::default();
        registry.register("transactions", "Global transactions, by what their callers were told", outcomes.clone());
        for status in [Status::Committed, Status::RolledBack, Status::RollingBack, Status::Blocked, Status::Unknown] {
            drop(outcomes.get_or_create(&[("outcome", status.as_str())]));
        }
        let upstream = Upstream::new(settings.upstream.clone());
        Arc::new(Self { settings, upstream, coordinator, stopping, registry, outcomes })
    }

    /// Returns `/readyz` and `/metrics`. Readiness does not depend on the coordinator, which only the transactional
    /// routes need.
    pub fn status_routes(self: &Arc<Self>) -> Router {
        let gateway = self.clone();
        let stopping = self.stopping.clone();
        let ready = move || {
            std::future::ready(match stopping.is_cancelled() {
                true => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
                false => (StatusCode::OK, "ready\n"),
            })
        };
        let metrics = move || std::future::ready(crate::net::probes::metrics(&gateway.registry));
        Router::new().route("/readyz", get(ready)).route("/metrics", get(metrics))
    }

    /// Runs a request as a global transaction if a route matches it, and otherwise streams it.
    async fn handle(self: Arc<Self>, caller: Caller, request: Request<Incoming>) -> Response {
        if request.method() == Method::CONNECT {
            return failure(StatusCode::METHOD_NOT_ALLOWED, "invalid", "the gateway opens no tunnels");
        }
        let request = request.map(Body::new);
        match self.settings.route.iter().find(|route| route.matches(request.method(), request.uri().path())) {
            Some(route) => self.clone().transact(route.to_string(), caller, request).await,
            None => self.stream(caller, request).await,
        }
    }

    /// Passes a request and its answer through without holding either, and tunnels an upgraded connection.
    async fn stream(&self, caller: Caller, mut request: Request<Body>) -> Response {
        let near = hyper::upgrade::on(&mut request);
        headers::admit(request.headers_mut(), caller.address, true);
        // Unless it is told, hyper sends no body of unknown length with a `GET`.
        if request.body().size_hint().exact().is_none() {
            request.headers_mut().insert(header::TRANSFER_ENCODING, header::HeaderValue::from_static("chunked"));
        }
        let mut response = match self.upstream.send(request).await {
            Ok(response) => response,
            Err(lost) => return lost.into_response(),
        };
        let switches = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        headers::release(response.headers_mut(), switches);
        if switches {
            let far = hyper::upgrade::on(&mut response);
            tokio::spawn(self.stopping.clone().run_until_cancelled_owned(async move {
                caller.activity.bound(upstream::tunnel(near, far)).await;
                drop(caller);
            }));
        }
        response.map(Body::new)
    }
}
