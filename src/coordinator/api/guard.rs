//! Who may make which request. `docs/guides/security.md` states the rules.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::error::ApiError;
use super::port::{Connection, Port};
use super::tokens::{Kind, Principal};
use super::{browsers, dtm};
use crate::rpc;

/// The weakest kind that a route is for. A route that is not listed is for operators.
fn audience(method: &Method, route: &str) -> Kind {
    match (method.as_str(), route) {
        ("POST", "/v1/transactions" | "/v1/transactions/{xid}/commit" | "/v1/transactions/{xid}/rollback")
        | ("GET", "/v1/transactions/{xid}") => Kind::Application,
        _ if route.starts_with(dtm::PREFIX) => Kind::Application,
        (_, rpc::PATH) => Kind::Proxy,
        _ => Kind::Operator,
    }
}

/// What the guard has found out about a request that it let in.
#[derive(Clone)]
pub struct Admitted {
    /// Who the caller is, or `None` where no token is needed.
    pub principal: Option<Principal>,
}

/// The status, code and message of a refusal.
struct Refused(StatusCode, &'static str, String);

impl Refused {
    fn answer(self, port: &Port, connection: &Connection) -> Response {
        let Self(status, code, message) = self;
        port.admission.refusals.log(connection.address, &message);
        let mut response = ApiError::new(status, code, message).into_response();
        let advice = match status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        // Closing also frees the slot of a caller whose token was withdrawn.
        for (name, value) in [advice, (header::CONNECTION, "close")] {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

/// Guards the routes that need no token against other sites' pages.
pub async fn public(
    State(port): State<Arc<Port>>,
    Extension(connection): Extension<Connection>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let allowed =
        check_name(&port, headers).and(if browsers::is_visit(headers) { Ok(()) } else { check_site(headers) });
    match allowed {
        Ok(()) => next.run(request).await,
        Err(refused) => refused.answer(&port, &connection),
    }
}

/// Guards the API and the link: checks the site, the host name and the token, and takes a slot.
pub async fn private(
    State(port): State<Arc<Port>>,
    Extension(connection): Extension<Connection>,
    route: MatchedPath,
    mut request: Request,
    next: Next,
) -> Response {
    if route.as_str().starts_with(dtm::PREFIX) {
        take_password_as_token(request.headers_mut());
    }
    let mut response = match admit(&port, &connection, audience(request.method(), route.as_str()), request.headers()) {
        Ok(admitted) => {
            request.extensions_mut().insert(admitted);
            next.run(request).await
        }
        Err(refused) => refused.answer(&port, &connection),
    };
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Turns Basic credentials into a bearer token. Some of DTM's clients can set no header, but take a URL with a password
/// in it.
fn take_password_as_token(headers: &mut HeaderMap) {
    let basic = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.strip_prefix("Basic "));
    let credentials = basic.and_then(|text| String::from_utf8(BASE64_STANDARD.decode(text.trim()).ok()?).ok());
    let bearer = credentials.and_then(|text| HeaderValue::try_from(format!("Bearer {}", text.split_once(':')?.1)).ok());
    bearer.map(|bearer| headers.insert(header::AUTHORIZATION, bearer));
}

fn admit(port: &Port, connection: &Connection, audience: Kind, headers: &HeaderMap) -> Result<Admitted, Refused> {
    check_site(headers)?;
    // No page can ask for the link's upgrade, so a proxy may use any name.
    if audience != Kind::Proxy {
        check_name(port, headers)?;
    }
    let needs_token = port.tokens.are_required() && !connection.is_in_process();
    let principal = needs_token.then(|| identify(port, headers)).transpose()?;
    let kind = principal.as_ref().map_or(audience, |principal| principal.kind);
    if kind != audience && (kind, audience) != (Kind::Operator, Kind::Application) {
        let message = format!("this token is that of {kind}, and the request needs that of {audience}");
        return Err(Refused(StatusCode::FORBIDDEN, "forbidden", message));
    }
    if !connection.take_slot(port, kind) {
        let message = format!("the {} connections that {kind} can get are all in use; try again", port.max_connections);
        return Err(Refused(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message));
    }
    Ok(Admitted { principal })
}

fn identify(port: &Port, headers: &HeaderMap) -> Result<Principal, Refused> {
    let unauthorized = |message: &str| Refused(StatusCode::UNAUTHORIZED, "unauthorized", message.into());
    let given = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
        return Err(unauthorized(
            "a token is needed; send `Authorization: Bearer TOKEN`, or give rowback --token-file",
        ));
    };
    let unknown = "the token is not one of this coordinator's; it may be mistyped or withdrawn";
    port.tokens.check(token.trim()).ok_or_else(|| unauthorized(unknown))
}

fn check_site(headers: &HeaderMap) -> Result<(), Refused> {
    if browsers::is_cross_site(headers) {
        let message = "another site's page may not call the coordinator; open the console at its own address";
        return Err(Refused(StatusCode::FORBIDDEN, "cross_site", message.into()));
    }
    Ok(())
}

/// Refuses a host name that is not this coordinator's. Where tokens are required any name will do, since a page under a
/// stranger's name has none.
fn check_name(port: &Port, headers: &HeaderMap) -> Result<(), Refused> {
    if !port.tokens.are_required() && browsers::is_misnamed(headers, &port.host_names) {
        let message = "without tokens, the coordinator answers only to its IP addresses and to localhost; add the name \
                       in the Host header to --allowed-hosts, or configure tokens";
        return Err(Refused(StatusCode::FORBIDDEN, "wrong_host", message.into()));
    }
    Ok(())
}
