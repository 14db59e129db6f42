//! Requests to etcd's JSON gateway, which every member serves on its client port.
//!
//! The `etcd-client` crate speaks gRPC instead, but building it takes `protoc`.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Context;
use axum::body::Body;
use bytes::Bytes;
use hyper::{Request, header};
use rustls::pki_types::ServerName;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio_rustls::TlsConnector;
use url::Url;

use super::Settings;
use super::wire::Token;
use crate::coordinator::store::StoreError;
use crate::files;
use crate::net::http::{self, Client, Connector, Options, Trust};
use crate::types::lock;

const MAX_ANSWER_BYTES: usize = 16 << 20;
/// How many idle connections a member keeps, which is more than there are tasks that make calls.
const MAX_IDLE: usize = 16;
/// How long a login may take. Checking a password is slow by design.
const LOG_IN_WITHIN: Duration = Duration::from_secs(5);

/// Why a request to etcd did not succeed.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Another member, or a later try, may do better. The request may have taken effect.
    #[error("{0}")]
    Transient(String),
    /// etcd refused it, and would again.
    #[error("{0}")]
    Refused(String),
    /// etcd wants a login first.
    #[error("{0}")]
    NeedsToken(String),
    /// The answer is too long to hold.
    #[error("an answer is longer than {MAX_ANSWER_BYTES} bytes")]
    TooLong,
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Transient(reason) => Self::Unreachable(reason),
            other => Self::Refused(other.to_string()),
        }
    }
}

/// One server of the etcd cluster.
struct Member {
    /// Its `host:port`.
    address: String,
    uses_tls: bool,
    client: Client,
}

/// A client of an etcd cluster.
pub struct Gateway {
    members: Vec<Member>,
    /// Counts the moves to the next member.
    turn: AtomicUsize,
    credentials: Option<Value>,
    token: Mutex<Option<String>>,
}

impl Gateway {
    /// Checks the settings, and connects to nothing yet.
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let tls = settings.connector()?;
        let members = settings.urls.iter().map(|url| Member::new(url, tls.clone())).collect::<Result<_, _>>()?;
        let credentials = settings.user.as_ref().map(|name| json!({"name": name, "password": settings.password}));
        Ok(Self { members, turn: AtomicUsize::new(0), credentials, token: Mutex::new(None) })
    }

    /// Sends a request once, to the member that last worked, and logs in if it must. After a `Transient` failure, the
    /// next request goes to another member.
    pub async fn call<T: DeserializeOwned>(&self, path: &str, body: &Value, within: Duration) -> Result<T, Failure> {
        let turn = self.turn.load(Ordering::Relaxed);
        let member = &self.members[turn % self.members.len()];
        let token = lock(&self.token).clone();
        let mut answer = member.post(path, body, token, within).await;
        if let (Err(Failure::NeedsToken(_)), Some(credentials)) = (&answer, &self.credentials) {
            answer = match member.post("auth/authenticate", credentials, None, LOG_IN_WITHIN).await {
                Ok(Token { token }) => {
                    *lock(&self.token) = Some(token.clone());
                    member.post(path, body, Some(token), within).await
                }
                Err(failure) => Err(failure),
            };
        }
        if matches!(answer, Err(Failure::Transient(_))) {
            self.turn.fetch_max(turn + 1, Ordering::Relaxed);
            member.client.close_connections();
        }
        answer
    }
}

impl Member {
    fn new(url: &Url, tls: Option<TlsConnector>) -> anyhow::Result<Self> {
        let host = url.host_str().unwrap_or_default();
        let uses_tls = tls.is_some();
        if uses_tls {
            ServerName::try_from(host.trim_matches(['[', ']']))
                .with_context(|| format!("TLS cannot use the host {host} in --etcd"))?;
        }
        let trust = tls.map_or(Trust::Nobody, |tls| Trust::Configured(files::fixed(tls)));
        let options = Options { max_idle: MAX_IDLE, ..Options::default() };
        Ok(Self {
            address: format!("{host}:{}", url.port_or_known_default().unwrap_or_default()),
            uses_tls,
            client: Client::new(Connector { trust, ..Connector::default() }, options),
        })
    }

    fn transient(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::Transient(format!("{}: {cause}", self.address))
    }

    async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &Value,
        token: Option<String>,
        within: Duration,
    ) -> Result<T, Failure> {
        let scheme = if self.uses_tls { "https" } else { "http" };
        let mut request =
            Request::post(format!("{scheme}://{}/v3/{path}", self.address)).header(header::HOST, &self.address);
        if let Some(token) = token {
            request = request.header(header::AUTHORIZATION, token);
        }
        let request = request.body(Body::from(body.to_string())).map_err(|error| self.transient(error))?;
        let answer = tokio::time::timeout(within, self.exchange(request)).await;
        let (status, answer) = answer.map_err(|_| self.transient(format_args!("no answer within {within:?}")))??;
        match serde_json::from_slice(&answer) {
            Ok(answer) if status.is_success() => Ok(answer),
            _ => Err(self.explain(status, &answer)),
        }
    }

    async fn exchange(&self, request: Request<Body>) -> Result<(hyper::StatusCode, Bytes), Failure> {
        let response = self.client.send(request).await.map_err(|error| match error {
            // Under TLS 1.3 a server refuses a client after the handshake, and its reason may be lost with the connection.
            http::Error::NoAnswer(_) if self.uses_tls => {
                self.transient(format_args!("{error}, as when it wants another client certificate"))
            }
            _ => self.transient(error),
        })?;
        let status = response.status();
        match http::read_body(response, MAX_ANSWER_BYTES).await {
            Ok(body) => Ok((status, body)),
            Err(http::Error::TooLong) => Err(Failure::TooLong),
            Err(error) => Err(self.transient(error)),
        }
    }

    /// Sorts an error of etcd's, and adds a remedy. It goes by the text, as etcd gives one code to several of these.
    fn explain(&self, status: hyper::StatusCode, answer: &[u8]) -> Failure {
        let json: Value = serde_json::from_slice(answer).unwrap_or_default();
        let Some(message) = json["message"].as_str().or(json["error"]["message"].as_str()) else {
            let said = String::from_utf8_lossy(answer);
            let said =
                format!("it answered {status} {:?}, and not as etcd's JSON gateway does", format!("{said:.200}"));
            return self.transient(said);
        };
        let mentions = |parts: &[&str]| parts.iter().any(|part| message.contains(part));
        let with = |remedy: &str| format!("{message}; {remedy}");
        if mentions(&["invalid auth token", "user name is empty", "revision of auth store is old"]) {
            Failure::NeedsToken(with("set --etcd-user and --etcd-password"))
        } else if mentions(&["authentication failed"]) {
            Failure::Refused(with("check --etcd-user and --etcd-password"))
        } else if mentions(&["permission denied"]) {
            Failure::Refused(with("let --etcd-user read and write every key under --etcd-prefix"))
        } else if mentions(&["space exceeded"]) {
            Failure::Refused(with("compact and defragment etcd or raise its quota, then run `etcdctl alarm disarm`"))
        } else if mentions(&["too many operations", "too large", "larger than max"]) {
            Failure::Refused(with("give etcd's --max-txn-ops and --max-request-bytes at least their defaults"))
        } else {
            self.transient(message)
        }
    }
}
