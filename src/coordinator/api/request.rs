//! Reading a request's path and body, within bounds.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{FromRequestParts, Path};
use axum::http::StatusCode;
use axum::http::request::Parts;
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;

use super::error::ApiError;
use crate::coordinator::Server;
use crate::types::{InvalidXid, Xid};

/// The longest body of most requests.
pub const MAX_BODY_BYTES: usize = 16 << 10;
/// The longest body of a request that carries payloads.
pub const MAX_LARGE_BODY_BYTES: usize = 512 << 10;
const BODY_WITHIN: Duration = Duration::from_secs(10);

/// The xid in a request's path.
pub struct PathXid(pub Xid);

impl FromRequestParts<Server> for PathXid {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, server: &Server) -> Result<Self, ApiError> {
        let path = Path::from_request_parts(parts, server).await;
        path.map(|Path(xid)| Self(xid)).map_err(|_| ApiError::invalid(InvalidXid.to_string()))
    }
}

/// Reads a whole body. Fails if it is longer than `max_bytes`, or too slow.
pub async fn read_body(body: Body, max_bytes: usize) -> Result<Bytes, ApiError> {
    let too_large = |message| Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message));
    let declared = body.size_hint().lower();
    if declared > max_bytes as u64 {
        return too_large(format!("the body has {declared} bytes, and may have {max_bytes}"));
    }
    match tokio::time::timeout(BODY_WITHIN, collect(body, max_bytes)).await {
        Ok(Some(bytes)) => Ok(bytes.into()),
        Ok(None) => too_large(format!("the body is cut short or longer than {max_bytes} bytes")),
        Err(_) => {
            let message = format!("the body did not arrive within {BODY_WITHIN:?}");
            Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "too_slow", message))
        }
    }
}

/// Gathers a body of up to `max_bytes`. Each piece is copied, since keeping a small one would keep the whole buffer
/// that it was read into.
async fn collect(mut body: Body, max_bytes: usize) -> Option<Vec<u8>> {
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        whole.extend_from_slice(frame.ok()?.data_ref().map_or(&[][..], |data| data));
        (whole.len() <= max_bytes).then_some(())?;
    }
    Some(whole)
}

/// Reads a JSON object whatever the content type says. An empty body counts as `{}`.
pub async fn read_json<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    parse(&read_body(body, MAX_BODY_BYTES).await?)
}

/// Reads a JSON object as [`read_json`] does, up to [`MAX_LARGE_BODY_BYTES`].
pub async fn read_large_json<T: DeserializeOwned>(body: Body) -> Result<T, ApiError> {
    parse(&read_body(body, MAX_LARGE_BODY_BYTES).await?)
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ApiError> {
    let text = match bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii() {
        b"" => b"{}",
        text @ [b'{', ..] => text,
        _ => return Err(ApiError::invalid("the body must be a JSON object")),
    };
    serde_json::from_slice(text).map_err(|error| ApiError::invalid(format!("the body is not as expected: {error}")))
}
