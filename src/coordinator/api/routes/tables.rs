//! The routes of table settings.

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};

use crate::coordinator::Server;
use crate::coordinator::api::caller::Caller;
use crate::coordinator::api::error::{Answered, ApiError};
use crate::coordinator::api::json;
use crate::coordinator::api::request::read_json;
use crate::types::TablePattern;

/// Lists the tables that have settings of their own.
pub async fn list(State(server): State<Server>) -> Answered<json::Tables> {
    Ok(Json(server.tables()?.into()))
}

/// Changes the settings of a table, and lists them all.
pub async fn set(
    State(server): State<Server>,
    caller: Caller,
    table: Result<Path<TablePattern>, PathRejection>,
    body: Body,
) -> Answered<json::Tables> {
    let change = read_json(body).await?;
    let Path(table) = table.map_err(|rejection| ApiError::invalid(rejection.body_text()))?;
    Ok(Json(server.set_table(table, change, caller.name).await?.into()))
}
