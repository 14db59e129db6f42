//! A client of the HTTP API, for the command line.

use std::cmp::Reverse;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use hyper::{Method, StatusCode, header};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::api;
use crate::net::http::{self, Access, CoordinatorClient, Failure};
use crate::rpc::Request;

const PROBE_WITHIN: Duration = Duration::from_secs(3);
/// How long an answer of the API may take. The slowest is that to a rollback.
pub const ANSWER_WITHIN: Duration = Duration::from_millis(Request::ROLLBACK_WAIT_MS + 20_000);

/// Why a request to the API did not succeed.
#[derive(Debug, thiserror::Error)]
pub enum RemoteError {
    /// The coordinator answered with an error.
    #[error("{message}")]
    Refused { code: String, message: String },
    /// No coordinator took the request.
    #[error("no coordinator is serving ({0}); start one, or name it with --coordinator")]
    Unreachable(String),
    /// A coordinator may have acted on the request.
    #[error("the outcome could not be learned ({0}); ask again")]
    NoAnswer(String),
}

impl RemoteError {
    /// Whether another coordinator may answer better, and sending the request to it cannot do the same thing twice.
    fn allows_another_try(&self, method: &Method) -> bool {
        match self {
            Self::Refused { code, .. } => code == "unavailable" || (code == "no_answer" && method.is_safe()),
            Self::Unreachable(_) | Self::NoAnswer(_) => method.is_safe(),
        }
    }
}

/// Orders the coordinators: the quickest to say that it is ready, then those that answered at all, then the silent ones.
/// A paused coordinator takes connections, and never answers.
async fn by_readiness<'a>(urls: &'a [Url], client: &CoordinatorClient) -> Vec<&'a Url> {
    let probe = async |url: &'a Url| {
        let answer = client.send(url, "/readyz", hyper::Request::builder(), Default::default()).await;
        answer.ok().map(|answer| (url, answer.status().is_success()))
    };
    let mut answers = Vec::new();
    if urls.len() > 1 {
        let mut probes: FuturesUnordered<_> = urls.iter().map(probe).collect();
        let deadline = Instant::now() + PROBE_WITHIN;
        while let Ok(Some(answer)) = timeout_at(deadline, probes.next()).await {
            answers.extend(answer);
            if let Some((_, true)) = answer {
                break;
            }
        }
    }
    let mut order: Vec<&Url> = urls.iter().collect();
    order.sort_by_key(|url| Reverse(answers.iter().find(|(answered, _)| answered == url).map(|&(_, ready)| ready)));
    order
}

/// Asks one of `urls`, and goes on to the next if nothing was done there or the request only reads. An empty `body` sends
/// none.
pub async fn ask<T: DeserializeOwned>(
    urls: &[Url],
    access: &Access,
    method: Method,
    path: &str,
    body: Vec<u8>,
) -> Result<T, RemoteError> {
    let client = CoordinatorClient::unpooled(access);
    let mut unreached = Vec::new();
    let mut first_error = None;
    for url in by_readiness(urls, &client).await {
        let address = http::address(url);
        let request = hyper::Request::builder().method(&method).header(header::CONTENT_TYPE, "application/json");
        let request = request.header(api::OPERATOR_HEADER, operator());
        let exchange = async {
            let response = client.send(url, path, request, body.clone().into()).await?;
            Ok((response.status(), http::body(response).await?))
        };
        let outcome = match timeout(ANSWER_WITHIN, exchange).await {
            Ok(Ok((status, body))) => interpret(&address, status, &body),
            Ok(Err(Failure::NotSent(reason))) => {
                unreached.push(format!("{address}: {reason}"));
                continue;
            }
            Ok(Err(Failure::NoAnswer(reason))) => Err(RemoteError::NoAnswer(format!("{address}: {reason}"))),
            Err(_) => Err(RemoteError::NoAnswer(format!("{address}: no answer within {ANSWER_WITHIN:?}"))),
        };
        match outcome {
            Err(error) if error.allows_another_try(&method) => _ = first_error.get_or_insert(error),
            outcome => return outcome,
        }
    }
    Err(first_error.unwrap_or_else(|| RemoteError::Unreachable(unreached.join("; "))))
}

/// Decodes an answer of the API as `T` or as an error. `address` names its sender in messages.
pub fn interpret<T: DeserializeOwned>(address: &str, status: StatusCode, body: &[u8]) -> Result<T, RemoteError> {
    let stranger = || RemoteError::Unreachable(format!("{address} answered {status}, and not as rowback does"));
    if status.is_success() {
        return serde_json::from_slice(body).map_err(|_| stranger());
    }
    let api::Failure { error } = serde_json::from_slice(body).map_err(|_| stranger())?;
    Err(RemoteError::Refused { code: error.code, message: error.message })
}

/// Returns `user@host`, as far as the system tells.
fn operator() -> String {
    let variable = |names: &[&str]| names.iter().find_map(|name| std::env::var(name).ok());
    let user = variable(&["SUDO_USER", "USER", "LOGNAME"]);
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").ok().or_else(|| variable(&["HOSTNAME"]));
    let [user, host] = [user, host].map(|part| part.unwrap_or_else(|| "unknown".into()));
    format!("{user}@{host}").replace(char::is_control, "")
}
