//! The routes by which an operator decides what the coordinator cannot, and reads what was decided.

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;

use super::limit;
use crate::coordinator::api::caller::Caller;
use crate::coordinator::api::error::{Answered, ApiError};
use crate::coordinator::api::json;
use crate::coordinator::api::request::{PathXid, read_json};
use crate::coordinator::{Attribution, AuditEntry, EntryId, Server};
use crate::types::Xid;

/// Applies an operator's choice to the conflict that blocks a rollback.
pub async fn resolve(
    State(server): State<Server>,
    caller: Caller,
    PathXid(xid): PathXid,
    body: Body,
) -> Answered<json::Outcome> {
    let json::Resolve { action, conflict, reason } = read_json(body).await?;
    let status = server.resolve(xid.clone(), action, conflict, Attribution { by: caller.name, reason }).await?;
    Ok(Json(json::Outcome { xid, status }))
}

/// Gives up what is left of a global transaction.
pub async fn abandon(
    State(server): State<Server>,
    caller: Caller,
    PathXid(xid): PathXid,
    body: Body,
) -> Answered<json::Outcome> {
    let json::Abandon { reason } = read_json(body).await?;
    let status = server.abandon(xid.clone(), Attribution { by: caller.name, reason }).await?;
    Ok(Json(json::Outcome { xid, status }))
}

/// Commits or rolls back a global transaction whose outcome is in doubt.
pub async fn settle(
    State(server): State<Server>,
    caller: Caller,
    PathXid(xid): PathXid,
    body: Body,
) -> Answered<json::Outcome> {
    let json::Settle { action, against_outcome, reason } = read_json(body).await?;
    let commit = action == json::Decision::Commit;
    let attribution = Attribution { by: caller.name, reason };
    let status = server.settle(xid.clone(), commit, against_outcome, attribution).await?;
    Ok(Json(json::Outcome { xid, status }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditQuery {
    xid: Option<Xid>,
    after: Option<EntryId>,
    limit: Option<usize>,
}

/// Lists a page of the audit.
pub async fn list_audit(
    State(server): State<Server>,
    query: Result<Query<AuditQuery>, QueryRejection>,
) -> Answered<json::Audit> {
    let Query(query) = query?;
    let page = server.audit(query.xid, query.after, limit(query.limit)?).await?;
    Ok(Json(json::Audit { entries: page.items, next: page.next.map(|id| id.to_string()) }))
}

/// Shows one entry of the audit.
pub async fn show_entry(
    State(server): State<Server>,
    id: Result<Path<EntryId>, PathRejection>,
) -> Answered<AuditEntry> {
    let Path(id) = id.map_err(|rejection| ApiError::invalid(rejection.body_text()))?;
    let unknown =
        || ApiError::new(StatusCode::NOT_FOUND, "unknown", "there is no such audit entry; /v1/audit lists them");
    Ok(Json(server.audit_entry(&id).await?.ok_or_else(unknown)?))
}
