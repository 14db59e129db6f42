//! One request as one global transaction.
//!
//! The request is read in full before the transaction begins, so that a slow caller holds no lock. The answer is read
//! in full before the decision, so that the caller sees nothing of a success that is then rolled back.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::response::{IntoResponse, Response};
use http_body_util::BodyExt;
use hyper::header::{self, HeaderValue};
use hyper::{Request, StatusCode};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::coordinator::COMMIT_WITHIN;
use super::upstream::Lost;
use super::{Caller, Gateway, failure, headers};
use crate::types::{Status, Xid};

/// Why a body could not be read in full.
enum Unread {
    TooLarge,
    Broken(axum::Error),
}

impl Gateway {
    /// Reads a request in full, and runs it as a global transaction.
    pub(super) async fn transact(self: Arc<Self>, route: String, caller: Caller, request: Request<Body>) -> Response {
        let (mut head, body) = request.into_parts();
        let body = match timeout(self.settings.timeout(), self.read(body)).await {
            Ok(Ok(body)) => body,
            Ok(Err(Unread::TooLarge)) => {
                let message = format!("the body is larger than {} bytes", self.settings.max_body_bytes);
                return failure(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message);
            }
            Ok(Err(Unread::Broken(_))) => return failure(StatusCode::BAD_REQUEST, "invalid", "the body broke off"),
            Err(_) => return failure(StatusCode::REQUEST_TIMEOUT, "timeout", "the body did not arrive in time"),
        };
        headers::admit(&mut head.headers, caller.address, false);
        head.headers.remove(header::EXPECT);
        // This future is dropped if the caller hangs up, and the transaction must be decided all the same.
        let gone = CancellationToken::new();
        let gateway = self.clone();
        let _while_waiting = gone.clone().drop_guard();
        let deciding = tokio::spawn(async move {
            let response = gateway.run(&route, Request::from_parts(head, body.into()), gone).await;
            drop(caller);
            response
        });
        deciding.await.unwrap_or_else(|_| self.conclude(Status::Unknown, unknown(None)))
    }

    /// Reads a body of up to `--max-body-bytes`. Each piece is copied, since keeping a small one would keep the whole
    /// buffer that it was read into.
    async fn read(&self, mut body: Body) -> Result<Vec<u8>, Unread> {
        let mut whole = Vec::new();
        let max_bytes = u64::from(self.settings.max_body_bytes);
        while body.size_hint().lower().saturating_add(whole.len() as u64) <= max_bytes {
            let Some(frame) = body.frame().await else { return Ok(whole) };
            whole.extend_from_slice(frame.map_err(Unread::Broken)?.data_ref().map_or(&[][..], |data| data));
        }
        Err(Unread::TooLarge)
    }

    /// Begins a global transaction, calls the service, and commits or rolls back by the status of its answer.
    async fn run(&self, route: &str, mut request: Request<Body>, gone: CancellationToken) -> Response {
        let xid = match self.coordinator.begin(route, self.settings.timeout() + COMMIT_WITHIN).await {
            Ok(xid) => xid,
            Err(error) => {
                tracing::warn!(%error, "cannot begin a global transaction");
                let message = "no global transaction could be begun, so the request was not passed on";
                return failure(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message);
            }
        };
        headers::add_xid(request.headers_mut(), &xid);
        let response = match gone.run_until_cancelled(timeout(self.settings.timeout(), self.call(request))).await {
            Some(Ok(response)) => response,
            _ => {
                tracing::warn!(%xid, route, caller_left = gone.is_cancelled(), "gave up waiting for the service");
                failure(StatusCode::GATEWAY_TIMEOUT, "timeout", "the service did not answer in time")
            }
        };
        if !response.status().is_success() && !response.status().is_redirection() {
            return self.conclude(self.coordinator.roll_back(&xid).await, response);
        }
        match self.coordinator.commit(&xid).await {
            Status::Committed => self.conclude(Status::Committed, response),
            Status::Unknown => self.conclude(Status::Unknown, unknown(Some(&xid))),
            _ => {
                let message = "the service succeeded, but the global transaction was rolled back; try again";
                self.conclude(
                    self.coordinator.roll_back(&xid).await,
                    failure(StatusCode::CONFLICT, "rolled_back", message),
                )
            }
        }
    }

    /// Returns the service's whole answer, or else an error of the gateway's.
    async fn call(&self, request: Request<Body>) -> Response {
        let (mut head, body) = match self.upstream.send(request).await {
            Ok(response) if !response.status().is_informational() => response.into_parts(),
            _ => return Lost.into_response(),
        };
        headers::release(&mut head.headers, false);
        match self.read(Body::new(body)).await {
            Ok(body) => Response::from_parts(head, body.into()),
            Err(Unread::Broken(error)) => Lost::because(&error).into_response(),
            Err(Unread::TooLarge) => {
                let message = "the service's answer is larger than the gateway's --max-body-bytes";
                failure(StatusCode::BAD_GATEWAY, "too_large", message)
            }
        }
    }

    /// Counts the outcome, and adds it to the answer's headers.
    fn conclude(&self, outcome: Status, mut response: Response) -> Response {
        self.outcomes.get_or_create(&[("outcome", outcome.as_str())]).inc();
        response.headers_mut().insert(headers::OUTCOME, HeaderValue::from_static(outcome.as_str()));
        response
    }
}

fn unknown(xid: Option<&Xid>) -> Response {
    let xid = xid.map(|xid| format!(" {xid}")).unwrap_or_default();
    let message = format!("it is not known whether the global transaction{xid} committed");
    failure(StatusCode::GATEWAY_TIMEOUT, "no_answer", message)
}
