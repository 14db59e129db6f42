//! Who makes a request.

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;

use super::error::ApiError;
use super::guard::Admitted;
use super::port::Connection;
use super::tokens::Kind;
use super::{json, standby};
use crate::coordinator::Server;

const MAX_CLAIM_CHARS: usize = 200;

/// The caller of a request that the guard has let in.
pub struct Caller {
    /// Who this is, for the log and the audit.
    pub name: String,
    /// Whether this is an operator. Only those see row values and other people's xids.
    pub is_operator: bool,
}

/// Describes a caller for the log and the audit. What the coordinator knows comes first. What it was merely told
/// follows in quotes, so neither passes for the other.
pub fn describe(who: &str, address: std::net::SocketAddr, claims: &[(&str, Option<&[u8]>)]) -> String {
    let claims = claims.iter().filter_map(|(label, text)| {
        let text: String = String::from_utf8_lossy((*text)?).chars().take(MAX_CLAIM_CHARS).collect();
        Some(format!("{label} {text:?}"))
    });
    match claims.collect::<Vec<_>>().join(", ") {
        claims if claims.is_empty() => format!("{who} from {address}"),
        claims => format!("{who} from {address} (unverified: {claims})"),
    }
}

impl FromRequestParts<Server> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &Server) -> Result<Self, ApiError> {
        let (Some(Admitted { principal }), Some(Connection { address, .. })) =
            (parts.extensions.get(), parts.extensions.get())
        else {
            return Err(ApiError::new(StatusCode::FORBIDDEN, "forbidden", "this route does not know its callers"));
        };
        let kind = principal.as_ref().map_or(Kind::Operator, |principal| principal.kind);
        let who = principal.as_ref().and_then(|principal| principal.name.clone()).unwrap_or_else(|| kind.to_string());
        let header = |name| parts.headers.get(name).map(|value| value.as_bytes());
        let claims = [("user", header(json::OPERATOR_HEADER)), ("forwarded for", header(standby::FORWARDED_HEADER))];
        Ok(Self { name: describe(&who, *address, &claims), is_operator: kind == Kind::Operator })
    }
}
