//! The JSON of the HTTP API that its clients in other services need.

use serde::{Deserialize, Serialize};

use crate::types::{Status, Xid};

/// Says who asks for a change, for the log. It is a claim, not a proof.
pub const OPERATOR_HEADER: &str = "rowback-operator";

/// The body of every error.
#[derive(Serialize, Deserialize)]
pub struct Failure {
    pub error: Cause,
}

/// What went wrong: a stable code for programs, and a message for people.
#[derive(Serialize, Deserialize)]
pub struct Cause {
    pub code: String,
    pub message: String,
}

/// A global transaction and its status after a request.
#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub xid: Xid,
    pub status: Status,
}
