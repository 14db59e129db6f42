//! The one shape of the API's errors.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use super::json::{Cause, Failure};
use crate::coordinator::RepairError;
use crate::types::Refusal;

/// What a route returns.
pub type Answered<T> = Result<Json<T>, ApiError>;

/// An error of the API: a status, a stable code and a message.
pub struct ApiError {
    status: StatusCode,
    code: &'static str,
    message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into() }
    }

    /// Makes the error for a malformed request.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", message)
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        let (status, code) = match refusal {
            Refusal::Unknown => (StatusCode::NOT_FOUND, "unknown"),
            Refusal::Committed => (StatusCode::CONFLICT, "committed"),
            Refusal::RolledBack { .. } | Refusal::Deadlock { .. } => (StatusCode::CONFLICT, "rolled_back"),
            Refusal::Blocked { .. } => (StatusCode::CONFLICT, "blocked"),
            Refusal::LockTimeout { .. } | Refusal::GaveWay { .. } | Refusal::OwnBranch { .. } => {
                (StatusCode::CONFLICT, "locked")
            }
            Refusal::Invalid { .. } => (StatusCode::BAD_REQUEST, "invalid"),
            Refusal::Unreachable { .. } => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
            Refusal::NoAnswer { .. } => (StatusCode::SERVICE_UNAVAILABLE, "no_answer"),
        };
        Self::new(status, code, refusal.to_string())
    }
}

impl From<RepairError> for ApiError {
    fn from(error: RepairError) -> Self {
        let code = match error {
            RepairError::Refused(refusal) => return refusal.into(),
            RepairError::Stale(_) => "stale",
            RepairError::CannotForce(_) => "cannot_force",
            RepairError::CannotAbandon(_) => "cannot_abandon",
        };
        Self::new(StatusCode::CONFLICT, code, error.to_string())
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self::invalid(rejection.body_text())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let body = Failure { error: Cause { code: self.code.into(), message: self.message } };
        (self.status, Json(body)).into_response()
    }
}
