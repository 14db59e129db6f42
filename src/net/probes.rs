//! The port on which a proxy or a gateway serves `/healthz`, `/readyz` and `/metrics`.

use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use prometheus_client::encoding::text::encode;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::accept::{self, Limit};

/// Further connections are closed at once.
const MAX_CONNECTIONS: u32 = 64;
const EXCHANGE_WITHIN: Duration = Duration::from_secs(5);
const MAX_HEAD_BYTES: usize = 16 << 10;
/// The content type of `/metrics`.
pub const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Serves `routes` and `/healthz` in the background, one request a connection.
pub async fn start(address: &str, routes: Router) -> anyhow::Result<()> {
    let listener = TcpListener::bind(address).await;
    let listener =
        listener.with_context(|| format!("cannot listen on {address} (give --status-listen a free HOST:PORT)"))?;
    tokio::spawn(serve(listener, routes.route("/healthz", get("ok\n"))));
    Ok(())
}

async fn serve(listener: TcpListener, routes: Router) {
    let service = TowerToHyperService::new(routes);
    accept::serve(listener, Limit::Close(MAX_CONNECTIONS), |(stream, _), slot| {
        let mut http = http1::Builder::new();
        http.keep_alive(false).max_buf_size(MAX_HEAD_BYTES);
        let exchange = http.serve_connection(TokioIo::new(stream), service.clone());
        async move {
            timeout(EXCHANGE_WITHIN, exchange).await.ok();
            drop(slot);
        }
    })
    .await;
}

/// Answers with the metrics of `registry`.
pub fn metrics(registry: &Registry) -> Response {
    let mut text = String::new();
    match encode(&mut text, registry) {
        Ok(()) => ([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
