//! Everything that the coordinator's port serves, put together.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Extension, Json, Router, middleware};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};

use super::error::{Answered, ApiError};
use super::guard::{self, Admitted};
use super::port::{Connection, Port};
use super::standby::{self, Standby};
use super::while_valid::WhileValid;
use super::{dtm, routes, telemetry};
use crate::coordinator::{Role, Server, console};
use crate::rpc::{self, Revision};
use crate::types::Refusal;

/// Returns every route, each behind its guard.
pub fn router(standby: Standby, port: &Arc<Port>) -> Router {
    let server = standby.server.clone();
    let public = telemetry::metrics()
        .merge(console::assets())
        .layer(middleware::from_fn_with_state(port.clone(), guard::public));
    routes::v1()
        .merge(telemetry::v1())
        .merge(dtm::routes())
        .route(rpc::PATH, get(upgrade))
        .route_layer(middleware::from_fn_with_state(standby, standby::to_leader))
        .route_layer(middleware::from_fn_with_state(port.clone(), guard::private))
        .merge(public)
        // Whatever probes or balances the load may call the coordinator by any name.
        .route("/healthz", get(async || Json(json!({"status": "ok"}))))
        .route("/readyz", get(ready))
        .fallback(async |uri: axum::http::Uri| {
            let message = match uri.path().strip_prefix(dtm::PREFIX) {
                Some(name) => format!("DTM's route {name:.40?} is not supported"),
                None => "no such route; try /v1/transactions".into(),
            };
            ApiError::new(StatusCode::NOT_FOUND, "no_route", message)
        })
        .method_not_allowed_fallback(async |method: Method| {
            let message = format!("this route does not take {method}; see the Allow header");
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", message)
        })
        .with_state(server)
}

async fn ready(State(server): State<Server>) -> Answered<Value> {
    if let Role::Standby { leader } = server.role() {
        return Ok(Json(json!({"status": "standby", "leader": crate::net::http::address(&leader)})));
    }
    server.ready()?;
    Ok(Json(json!({"status": "ready"})))
}

/// Turns a proxy's connection into a link.
async fn upgrade(
    State(server): State<Server>,
    Extension(connection): Extension<Connection>,
    Extension(Admitted { principal }): Extension<Admitted>,
    request: axum::extract::Request,
) -> Result<impl IntoResponse, ApiError> {
    if request.headers().get(header::UPGRADE).is_none_or(|offered| offered != rpc::PROTOCOL) {
        let message = format!("this coordinator speaks {}; run a proxy of the same release", rpc::PROTOCOL);
        return Err(ApiError::new(StatusCode::UPGRADE_REQUIRED, "wrong_protocol", message));
    }
    // The bare reason, since the proxy words it as a refusal of its own.
    if let Err(Refusal::Unreachable { reason }) = server.ready() {
        return Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", reason));
    }
    let revision = Revision::agreed_with(request.headers());
    tokio::spawn(async move {
        if let Ok(upgraded) = hyper::upgrade::on(request).await {
            let (reader, writer) = tokio::io::split(TokioIo::new(upgraded));
            let stream = tokio::io::join(WhileValid { reader, principal }, writer);
            server.serve_link(stream, connection.address, revision).await;
        }
        // Held until here, so that the link counts as a connection.
        drop(connection);
    });
    let headers = [
        (header::CONNECTION, HeaderValue::from_static("upgrade")),
        (header::UPGRADE, HeaderValue::from_static(rpc::PROTOCOL)),
        (Revision::HEADER, revision.into()),
    ];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers))
}
