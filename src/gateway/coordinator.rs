//! The gateway's calls to the HTTP API. Each is safe to repeat, so it goes round the coordinators until one answers.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hyper::{Method, header};
use tokio::time::{Instant, sleep, timeout};
use url::Url;

use crate::net::http::{self, Access, CoordinatorClient, Failure};
use crate::rpc::api;
use crate::rpc::remote::{RemoteError, interpret};
use crate::types::{Status, Xid};

const BEGIN_WITHIN: Duration = Duration::from_secs(5);
/// How long a commit is tried, which is enough for another coordinator to take the lead.
pub const COMMIT_WITHIN: Duration = Duration::from_secs(15);
/// How long the caller waits for a rollback. The rollback itself goes on after that.
const ROLLBACK_WITHIN: Duration = Duration::from_secs(5);
const ATTEMPT_WITHIN: Duration = Duration::from_secs(4);
const PAUSE: Duration = Duration::from_millis(100);

/// The gateway's client of the coordinators.
pub struct Coordinator {
    urls: Vec<Url>,
    client: CoordinatorClient,
    /// The index in `urls` of the coordinator to try first.
    preferred: AtomicUsize,
}

impl Coordinator {
    /// Makes a client that starts with the first of `urls`.
    pub fn new(urls: Vec<Url>, access: &Access) -> Self {
        Self { urls, client: CoordinatorClient::pooled(access), preferred: AtomicUsize::new(0) }
    }

    /// Begins a global transaction.
    pub(super) async fn begin(&self, name: &str, timeout: Duration) -> Result<Xid, RemoteError> {
        let body = serde_json::json!({"name": format!("{name:.60}"), "timeout_ms": timeout.as_millis() as u64});
        self.post("/v1/transactions", body.to_string(), BEGIN_WITHIN).await.map(|begun| begun.xid)
    }

    /// Commits, and returns the outcome. That is `Unknown` if no coordinator answered.
    pub(super) async fn commit(&self, xid: &Xid) -> Status {
        self.decide(xid, "commit", COMMIT_WITHIN).await.unwrap_or(Status::Unknown)
    }

    /// Rolls back, and returns the outcome. Without an answer, the transaction's timeout rolls it back all the same.
    pub(super) async fn roll_back(&self, xid: &Xid) -> Status {
        self.decide(xid, "rollback", ROLLBACK_WITHIN).await.unwrap_or(Status::RollingBack)
    }

    async fn decide(&self, xid: &Xid, action: &str, within: Duration) -> Option<Status> {
        match self.post(&format!("/v1/transactions/{xid}/{action}"), String::new(), within).await {
            Ok(outcome) => Some(outcome.status),
            Err(RemoteError::Refused { code, .. }) if code == "committed" => Some(Status::Committed),
            Err(RemoteError::Refused { code, .. }) if code == "blocked" => Some(Status::Blocked),
            // Its rows may not be restored yet.
            Err(RemoteError::Refused { code, .. }) if code == "rolled_back" => Some(Status::RollingBack),
            Err(error) => {
                tracing::warn!(%xid, %error, "the {action} got no answer; see `rowback tx show`");
                None
            }
        }
    }

    /// Tries the coordinators in turn until one answers or `within` has passed.
    async fn post(&self, path: &str, body: String, within: Duration) -> Result<api::Outcome, RemoteError> {
        let deadline = Instant::now() + within;
        loop {
            let index = self.preferred.load(Ordering::Relaxed);
            let patience = ATTEMPT_WITHIN.min(deadline.saturating_duration_since(Instant::now()));
            let error = match timeout(patience, self.attempt(index, path, body.clone())).await {
                Ok(Err(RemoteError::Refused { code, message })) if code == "unavailable" || code == "no_answer" => {
                    RemoteError::NoAnswer(message)
                }
                Ok(answer @ (Ok(_) | Err(RemoteError::Refused { .. }))) => return answer,
                Ok(Err(error)) => error,
                Err(_) => RemoteError::NoAnswer(format!("{} is silent", http::address(&self.urls[index]))),
            };
            let next = (index + 1) % self.urls.len();
            let moved = self.preferred.compare_exchange(index, next, Ordering::Relaxed, Ordering::Relaxed).is_ok();
            if moved && next != index {
                self.client.close_connections();
            }
            if Instant::now() + 2 * PAUSE >= deadline {
                return Err(error);
            }
            sleep(PAUSE).await;
        }
    }

    async fn attempt(&self, index: usize, path: &str, body: String) -> Result<api::Outcome, RemoteError> {
        let url = &self.urls[index];
        let address = http::address(&self.urls[index]);
        let exchange = async {
            let request =
                hyper::Request::builder().method(Method::POST).header(header::CONTENT_TYPE, "application/json");
            let response = self.client.send(url, path, request, body.into()).await?;
            Ok((response.status(), http::body(response).await?))
        };
        match exchange.await {
            Ok((status, body)) => interpret(&address, status, &body),
            Err(Failure::NotSent(reason)) => Err(RemoteError::Unreachable(format!("{address}: {reason}"))),
            Err(Failure::NoAnswer(reason)) => Err(RemoteError::NoAnswer(format!("{address}: {reason}"))),
        }
    }
}
