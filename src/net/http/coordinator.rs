//! Requests to a coordinator's HTTP port.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::header::HeaderValue;
use hyper::http::request::Builder;
use hyper::{Response, header};
use tokio::io::DuplexStream;
use tokio_rustls::TlsConnector;
use url::Url;

use super::{Client, ConnectError, Connector, Error, Options, Trust, address, read_body};
use crate::files::Live;

const CONNECT_WITHIN: Duration = Duration::from_secs(2);
const MAX_BODY_BYTES: usize = 64 << 20;
const MAX_IDLE: usize = 64;
/// How long an idle connection is used again. A coordinator keeps it open for longer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Why a coordinator gave no answer, in words for an operator.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The coordinator has not seen the request.
    #[error("{0}")]
    NotSent(String),
    /// The coordinator may have acted on the request.
    #[error("{0}")]
    NoAnswer(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::NotSent(cause) => Self::NotSent(with_remedy(&cause)),
            Error::NoAnswer(cause) => Self::NoAnswer(cause.to_string()),
            Error::TooLong => Self::NoAnswer(error.to_string()),
        }
    }
}

fn with_remedy(error: &ConnectError) -> String {
    match error {
        ConnectError::BadUrl => "a coordinator's URL looks like http://127.0.0.1:7400".into(),
        ConnectError::NoTrust => "it uses TLS; write https:// in --coordinator".into(),
        ConnectError::Certificate(_) => {
            format!("TLS failed: {error}; check --coordinator-ca, and the certificate's names and dates")
        }
        ConnectError::Handshake(_) => format!("TLS failed: {error}; if the coordinator has no --tls-cert, use http://"),
        _ => error.to_string(),
    }
}

/// The token and the trusted authorities with which a coordinator is reached. Both follow their files.
#[derive(Clone, Default)]
pub struct Access {
    authorization: Option<Live<HeaderValue>>,
    connector: Connector,
}

impl Access {
    /// Reaches a coordinator in this process through `connect`, whatever the URL.
    pub fn in_process(connect: impl Fn() -> DuplexStream + Send + Sync + 'static) -> Self {
        let connector = Connector { in_process: Some(Arc::new(connect)), ..Connector::default() };
        Self { authorization: None, connector }
    }

    /// Sends the latest value of `authorization` with each request.
    pub fn with_authorization(mut self, authorization: Live<HeaderValue>) -> Self {
        self.authorization = Some(authorization);
        self
    }

    /// Uses the latest value of `tls` for each new `https://` connection.
    pub fn with_tls(mut self, tls: Live<TlsConnector>) -> Self {
        self.connector.trust = Trust::Configured(tls);
        self
    }
}

/// An HTTP client for coordinators.
pub struct CoordinatorClient {
    authorization: Option<Live<HeaderValue>>,
    client: Client,
}

impl CoordinatorClient {
    /// Makes a client that opens a connection for each request.
    pub fn unpooled(access: &Access) -> Self {
        Self::new(access, Options::default())
    }

    /// Makes a client that uses its connections again, until it is dropped.
    pub fn pooled(access: &Access) -> Self {
        Self::new(access, Options { max_idle: MAX_IDLE, idle_timeout: Some(IDLE_TIMEOUT), ..Options::default() })
    }

    fn new(access: &Access, options: Options) -> Self {
        let connector = Connector { timeout: Some(CONNECT_WITHIN), ..access.connector.clone() };
        Self { authorization: access.authorization.clone(), client: Client::new(connector, options) }
    }

    /// Sends `request` to `path` under `base`. The caller bounds the wait for the answer.
    pub async fn send(
        &self,
        base: &Url,
        path: &str,
        mut request: Builder,
        body: Bytes,
    ) -> Result<Response<Incoming>, Failure> {
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization.borrow().clone());
        }
        let uri = format!("{}{}{path}", address(base), base.path().trim_end_matches('/'));
        let request = request.uri(uri).body(body.into()).map_err(|error| Failure::NotSent(error.to_string()))?;
        Ok(self.client.send(request).await?)
    }

    /// Closes the pooled connections.
    pub fn close_connections(&self) {
        self.client.close_connections();
    }
}

/// Reads the whole body of a coordinator's answer.
pub async fn body(response: Response<Incoming>) -> Result<Bytes, Failure> {
    Ok(read_body(response, MAX_BODY_BYTES).await?)
}

/// Returns the message in `body`, if that is an error of the API.
pub fn error_message(body: &[u8]) -> Option<String> {
    let json: serde_json::Value = serde_json::from_slice(body).ok()?;
    Some(json.pointer("/error/message")?.as_str()?.to_owned())
}
