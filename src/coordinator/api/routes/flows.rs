//! The routes by which operators see and mend flows.

use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;

use crate::coordinator::Server;
use crate::coordinator::api::caller::Caller;
use crate::coordinator::api::error::{Answered, ApiError};
use crate::coordinator::api::json;
use crate::coordinator::api::request::read_json;
use crate::coordinator::flows::FlowError;
use crate::types::{Gid, InvalidGid};

/// Returns the routes under `/v1/flows`.
pub fn v1() -> Router<Server> {
    Router::new()
        .route("/v1/flows", get(list))
        .route("/v1/flows/{gid}", get(show))
        .route("/v1/flows/{gid}/retry", post(retry))
        .route("/v1/flows/{gid}/settle", post(settle))
        .route("/v1/flows/{gid}/abandon", post(abandon))
}

impl From<FlowError> for ApiError {
    fn from(error: FlowError) -> Self {
        match error {
            FlowError::Refused(refusal) => refusal.into(),
            FlowError::Unknown => Self::new(StatusCode::NOT_FOUND, "unknown", error.to_string()),
            FlowError::Conflict(message) => Self::new(StatusCode::CONFLICT, "finished", message),
            FlowError::Doubt(message) => Self::new(StatusCode::CONFLICT, "doubt", message.to_owned()),
        }
    }
}

type PathGid = Result<Path<Gid>, PathRejection>;

fn gid(path: PathGid) -> Result<Gid, ApiError> {
    path.map(|Path(gid)| gid).map_err(|_| ApiError::invalid(InvalidGid.to_string()))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FlowsQuery {
    #[serde(default)]
    finished: bool,
    after: Option<Gid>,
    limit: Option<usize>,
}

async fn list(State(server): State<Server>, query: Result<Query<FlowsQuery>, QueryRejection>) -> Answered<json::Flows> {
    let Query(query) = query?;
    let limit = super::limit(query.limit)?;
    let page = server.flows()?.list(query.finished, query.after, limit).await?;
    let next = page.last().filter(|_| page.len() == limit).map(|last| last.gid.to_string());
    Ok(Json(json::Flows { flows: page.iter().map(|flow| json::Flow::new(flow, false)).collect(), next }))
}

async fn found(server: &Server, gid: &Gid) -> Answered<json::Flow> {
    Ok(Json(json::Flow::new(&*server.flows()?.get(gid).await?.ok_or(FlowError::Unknown)?, true)))
}

async fn show(State(server): State<Server>, path: PathGid) -> Answered<json::Flow> {
    found(&server, &gid(path)?).await
}

async fn retry(State(server): State<Server>, path: PathGid) -> Answered<json::Flow> {
    let gid = gid(path)?;
    server.flows()?.retry(&gid).await?;
    found(&server, &gid).await
}

async fn settle(State(server): State<Server>, caller: Caller, path: PathGid, body: Body) -> Answered<json::Flow> {
    let gid = gid(path)?;
    let json::SettleFlow { action } = read_json(body).await?;
    server.flows()?.settle(&gid, action == json::Decision::Commit, caller.name).await?;
    found(&server, &gid).await
}

async fn abandon(State(server): State<Server>, caller: Caller, path: PathGid, body: Body) -> Answered<json::Flow> {
    let gid = gid(path)?;
    let json::Abandon { reason } = read_json(body).await?;
    if reason.trim().is_empty() {
        return Err(ApiError::invalid("give a reason, for whoever reads of this later"));
    }
    server.flows()?.abandon(&gid, caller.name, reason).await?;
    found(&server, &gid).await
}
