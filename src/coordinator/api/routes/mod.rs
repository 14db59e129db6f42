//! The routes of the API. `docs/reference/http-api.md` describes them.

mod flows;
mod repair;
mod tables;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use axum::{Json, Router};
use serde::Deserialize;

use super::caller::Caller;
use super::error::{Answered, ApiError};
use super::json;
use super::request::{PathXid, read_json};
use crate::coordinator::Server;
use crate::rpc::{Reply, Request};
use crate::types::{Refusal, Status, Xid};

/// Returns the routes under `/v1`, but for the link and the figures.
pub fn v1() -> Router<Server> {
    flows::v1()
        .route("/v1/transactions", post(begin).get(list_transactions))
        .route("/v1/transactions/{xid}", get(show))
        .route("/v1/transactions/{xid}/commit", post(commit))
        .route("/v1/transactions/{xid}/rollback", post(rollback))
        .route("/v1/transactions/{xid}/retry", post(retry))
        .route("/v1/transactions/{xid}/settle", post(repair::settle))
        .route("/v1/transactions/{xid}/resolve", post(repair::resolve))
        .route("/v1/transactions/{xid}/abandon", post(repair::abandon))
        .route("/v1/audit", get(repair::list_audit))
        .route("/v1/audit/{id}", get(repair::show_entry))
        .route("/v1/locks", get(list_locks))
        .route("/v1/waits", get(list_waits))
        .route("/v1/proxies", get(list_proxies))
        .route("/v1/lock-mode", get(lock_mode).put(set_lock_mode))
        .route("/v1/tables", get(tables::list))
        .route("/v1/tables/{table}", put(tables::set))
}

fn limit(asked: Option<usize>) -> Result<usize, ApiError> {
    match asked.unwrap_or(json::DEFAULT_LIMIT) {
        limit @ 1..=json::MAX_LIMIT => Ok(limit),
        _ => Err(ApiError::invalid(format!("limit must be between 1 and {}", json::MAX_LIMIT))),
    }
}

fn mismatch() -> ApiError {
    Refusal::NoAnswer { reason: "the answer does not fit the question".into() }.into()
}

async fn begin(State(server): State<Server>, body: Body) -> Answered<json::Outcome> {
    let json::Begin { timeout_ms, name } = read_json(body).await?;
    let Reply::Begun(xid) = server.call(Request::Begin { timeout_ms, name }).await? else { return Err(mismatch()) };
    Ok(Json(json::Outcome { xid, status: Status::Active }))
}

async fn act(server: Server, xid: Xid, request: fn(Xid) -> Request) -> Answered<json::Outcome> {
    match server.call(request(xid.clone())).await? {
        Reply::Status(Status::Active) => {
            let message = "the global transaction is active, so there is no rollback to retry";
            Err(ApiError::new(StatusCode::CONFLICT, "active", message))
        }
        Reply::Status(status) => Ok(Json(json::Outcome { xid, status })),
        _ => Err(mismatch()),
    }
}

async fn commit(State(server): State<Server>, PathXid(xid): PathXid) -> Answered<json::Outcome> {
    act(server, xid, Request::Commit).await
}

async fn rollback(State(server): State<Server>, PathXid(xid): PathXid) -> Answered<json::Outcome> {
    act(server, xid, Request::Rollback).await
}

async fn retry(State(server): State<Server>, PathXid(xid): PathXid) -> Answered<json::Outcome> {
    act(server, xid, Request::Retry).await
}

async fn show(State(server): State<Server>, caller: Caller, PathXid(xid): PathXid) -> Answered<json::Transaction> {
    let mut transaction = json::Transaction::from(server.transaction(&xid).await?);
    if transaction.status == Status::Blocked && caller.is_operator {
        let found = server.conflict(&xid).await;
        let conflict_error = found.as_ref().err().cloned();
        transaction.inspection = Some(json::Inspection { conflict: found.ok(), conflict_error });
    }
    Ok(Json(transaction))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TransactionsQuery {
    status: Option<Status>,
    #[serde(default)]
    q: String,
    after: Option<Xid>,
    limit: Option<usize>,
}

async fn list_transactions(
    State(server): State<Server>,
    query: Result<Query<TransactionsQuery>, QueryRejection>,
) -> Answered<json::Transactions> {
    let Query(query) = query?;
    let page = server.search(query.status, &query.q, query.after, limit(query.limit)?).await?;
    let transactions = page.items.into_iter().map(Into::into).collect();
    Ok(Json(json::Transactions { transactions, next: page.next.map(|xid| xid.to_string()) }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LocksQuery {
    after: Option<String>,
    limit: Option<usize>,
}

async fn list_locks(
    State(server): State<Server>,
    query: Result<Query<LocksQuery>, QueryRejection>,
) -> Answered<json::Locks> {
    let Query(query) = query?;
    let after = query.after.map(|after| after.parse()).transpose();
    let after = after.map_err(|_| ApiError::invalid("after must be the `next` of the page before"))?;
    let page = server.locks(after, limit(query.limit)?)?;
    Ok(Json(json::Locks { locks: page.items, next: page.next.map(|cursor| cursor.to_string()) }))
}

async fn list_waits(State(server): State<Server>) -> Answered<json::Waits> {
    Ok(Json(json::Waits { waits: server.waits()? }))
}

async fn list_proxies(State(server): State<Server>) -> Answered<json::Proxies> {
    Ok(Json(json::Proxies { proxies: server.proxies()? }))
}

async fn lock_mode(State(server): State<Server>) -> Answered<json::Modes> {
    Ok(Json(server.lock_modes()?.into()))
}

async fn set_lock_mode(State(server): State<Server>, caller: Caller, body: Body) -> Answered<json::Modes> {
    let json::SetMode { mode, table } = read_json(body).await?;
    Ok(Json(server.set_lock_mode(table, mode.into(), caller.name).await?.into()))
}
