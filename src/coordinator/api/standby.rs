//! What a coordinator that does not lead does with a request: it forwards it, or turns a proxy to the leader.

use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header;
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use tokio::time::{Instant, sleep, timeout};
use url::Url;

use super::error::ApiError;
use super::json;
use super::port::Connection;
use super::request::{MAX_BODY_BYTES, MAX_LARGE_BODY_BYTES, read_body};
use crate::coordinator::{Role, Server};
use crate::net::http::{self, Access, CoordinatorClient, Failure};
use crate::rpc;
use crate::rpc::remote::ANSWER_WITHIN;
use crate::types::Refusal;

/// Holds the caller's address, which the leader notes as a claim. A request that has it is not forwarded again.
pub const FORWARDED_HEADER: &str = "rowback-forwarded-for";
/// How long a request is held while no coordinator leads.
const ELECTION_WAIT: Duration = Duration::from_secs(5);
/// How long a silent leader is waited for. One that is paused or cut off loses its lease well before.
const PROBE_WITHIN: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(50);

/// What forwarding needs.
#[derive(Clone)]
pub struct Standby {
    pub server: Server,
    /// How the leader is reached. It holds no token: the leader judges the caller's own.
    pub access: Access,
    pub has_tls: bool,
}

/// Passes a request to this coordinator's routes if it leads, and otherwise to the leader. During an election, it holds
/// the request for a while.
pub async fn to_leader(
    State(Standby { server, access, has_tls }): State<Standby>,
    Extension(connection): Extension<Connection>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let role = server.role();
    if role == Role::Serving {
        return Ok(next.run(request).await);
    }
    if request.uri().path() == rpc::PATH {
        return Ok(match role {
            Role::Standby { leader } => {
                Redirect::temporary(&format!("{}{}", http::address(&leader), rpc::PATH)).into_response()
            }
            _ => next.run(request).await,
        });
    }
    let (head, body) = request.into_parts();
    let max_bytes = if head.uri.path().starts_with(super::dtm::PREFIX) { MAX_LARGE_BODY_BYTES } else { MAX_BODY_BYTES };
    let body = read_body(body, max_bytes).await?;
    // It counts from the first failure, which may itself have taken a whole lease.
    let mut deadline = None;
    loop {
        let late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
        match server.role() {
            Role::Standby { leader } if !head.headers.contains_key(FORWARDED_HEADER) => {
                let mut request = hyper::Request::builder().method(&head.method);
                for name in [header::AUTHORIZATION.as_str(), json::OPERATOR_HEADER] {
                    if let Some(value) = head.headers.get(name) {
                        request = request.header(name, value);
                    }
                }
                let request = request.header(FORWARDED_HEADER, connection.address.to_string());
                let path = head.uri.path_and_query().map_or("/", |path| path.as_str());
                let named = |reason| format!("the leader, {}: {reason}", http::address(&leader));
                if has_tls && leader.scheme() != "https" {
                    let reason = named("it has no TLS; give every coordinator --tls-cert".into());
                    return Err(Refusal::Unreachable { reason }.into());
                }
                match forward(&server, &leader, &access, path, request, body.clone()).await {
                    Ok(response) => return Ok(response),
                    // A read can be sent again, whatever became of it.
                    Err(Failure::NoAnswer(reason)) if late || !head.method.is_safe() => {
                        return Err(Refusal::NoAnswer { reason: named(reason) }.into());
                    }
                    Err(Failure::NotSent(reason)) if late => {
                        return Err(Refusal::Unreachable { reason: named(reason) }.into());
                    }
                    Err(_) => {}
                }
            }
            // If it was forwarded, this one may have won a moment ago.
            Role::Electing | Role::Standby { .. } if !late => {}
            _ => return Ok(next.run(Request::from_parts(head, body.into())).await),
        }
        deadline.get_or_insert_with(|| Instant::now() + ELECTION_WAIT);
        sleep(LOOK_EVERY).await;
    }
}

/// Sends a request to the leader, once that has shown that it still serves.
///
/// A standby names a dead leader until the lease ends, and for a moment after another has taken over. A paused one takes
/// connections, and the outcome of a request that it was sent could not be learned.
async fn forward(
    server: &Server,
    leader: &Url,
    access: &Access,
    path: &str,
    request: hyper::http::request::Builder,
    body: bytes::Bytes,
) -> Result<Response, Failure> {
    // A pool of its own, so that the request follows the probe on a connection that has not lain idle.
    let client = CoordinatorClient::pooled(access);
    while_it_leads(server, leader, PROBE_WITHIN, probe(&client, leader))
        .await
        .map_err(|failure| Failure::NotSent(failure.to_string()))?;
    let exchange = async {
        let answer = client.send(leader, path, request, body).await?;
        let status = answer.status();
        let headers = answer.headers().clone();
        let mut response = (status, Body::from(http::body(answer).await?)).into_response();
        for name in [header::CONTENT_TYPE, header::ALLOW, header::WWW_AUTHENTICATE, header::RETRY_AFTER] {
            response.headers_mut().extend(headers.get(&name).map(|value| (name, value.clone())));
        }
        Ok(response)
    };
    while_it_leads(server, leader, ANSWER_WITHIN, exchange).await
}

/// Fails unless the coordinator answers that it is ready.
async fn probe(client: &CoordinatorClient, leader: &Url) -> Result<(), Failure> {
    let answer = client.send(leader, "/readyz", hyper::Request::builder(), Default::default()).await?;
    let status = answer.status();
    let body = http::body(answer).await?;
    if !status.is_success() {
        return Err(Failure::NotSent(http::error_message(&body).unwrap_or_else(|| format!("it answered {status}"))));
    }
    Ok(())
}

/// Awaits `work` for up to `limit`, and gives up as soon as another coordinator has taken the lead.
async fn while_it_leads<T>(
    server: &Server,
    leader: &Url,
    limit: Duration,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let replaced = async {
        loop {
            sleep(LOOK_EVERY).await;
            match server.role() {
                Role::Electing => {}
                Role::Standby { leader: now } if now == *leader => {}
                _ => return,
            }
        }
    };
    tokio::select! {
        biased;
        outcome = work => outcome,
        ended = timeout(limit, replaced) => {
            Err(Failure::NoAnswer(if ended.is_ok() { "it lost the lead" } else { "it did not answer in time" }.into()))
        }
    }
}
