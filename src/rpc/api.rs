//! The JSON of the HTTP API that its clients in other services need.

use serde::{Deserialize, Serialize};

use crate::types::{Status, Xid};

/// Says who asks for a change, for the log. It is a claim, not a proof.
pub const OPERATOR_HEADER: &str = "rowback-operator";

#[derive(Serialize, Deserialize)]
pub struct Failure {
    pub error: Cause,
}

#[derive(Serialize, Deserialize)]
pub struct Cause {
    pub code: String,
    pub message: String,
}

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub xid: Xid,
    pub status: Status,
}
