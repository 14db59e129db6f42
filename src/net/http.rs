//! HTTP requests to a coordinator.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::HeaderValue;
use hyper::http::request::Builder;
use hyper::{Response, header};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::TlsConnector;
use url::{Position, Url};

const CONNECT_WITHIN: Duration = Duration::from_secs(2);
const MAX_BODY_BYTES: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    NotSent(String),
    #[error("{0}")]
    NoAnswer(String),
}

/// What a caller needs to be let in by a coordinator. Each request uses the latest of it.
#[derive(Clone, Default)]
pub struct Access {
    authorization: Option<watch::Receiver<HeaderValue>>,
    tls: Option<watch::Receiver<TlsConnector>>,
    inside: Option<Arc<dyn Fn() -> DuplexStream + Send + Sync>>,
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

impl Access {
    /// To a coordinator in this process, whatever the URL.
    pub fn inside(connect: impl Fn() -> DuplexStream + Send + Sync + 'static) -> Self {
        Self { inside: Some(Arc::new(connect)), ..Self::default() }
    }

    pub fn showing(self, authorization: watch::Receiver<HeaderValue>) -> Self {
        Self { authorization: Some(authorization), ..self }
    }

    pub fn trusting(self, tls: watch::Receiver<TlsConnector>) -> Self {
        Self { tls: Some(tls), ..self }
    }

    async fn connect(&self, url: &Url) -> io::Result<Box<dyn Stream>> {
        if let Some(connect) = &self.inside {
            return Ok(Box::new(connect()));
        }
        let (Some(host), Some(port), "http" | "https") = (url.host_str(), url.port_or_known_default(), url.scheme())
        else {
            return Err(io::Error::other("a coordinator's URL looks like http://127.0.0.1:7400"));
        };
        let stream = TcpStream::connect(format!("{host}:{port}")).await?;
        stream.set_nodelay(true)?;
        if url.scheme() == "http" {
            return Ok(Box::new(stream));
        }
        let tls = self.tls.as_ref().map(|tls| tls.borrow().clone());
        let tls = tls.ok_or_else(|| io::Error::other("it uses TLS; write https:// in --coordinator"))?;
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
        Ok(Box::new(tls.connect(name, stream).await.map_err(explain)?))
    }
}

fn explain(error: io::Error) -> io::Error {
    let remedy = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => "check --coordinator-ca, and the certificate's names and dates",
        _ => "if the coordinator has no --tls-cert, use http://",
    };
    io::Error::other(format!("TLS failed: {error}; {remedy}"))
}

/// The URL without any credentials, for messages.
pub fn address(url: &Url) -> String {
    format!("{}://{}", url.scheme(), authority(url))
}

fn authority(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

/// Sends `request` to `path` under `base`, on a connection of its own. The caller bounds the wait for the answer.
pub async fn send(
    base: &Url,
    access: &Access,
    path: &str,
    request: Builder,
    body: Bytes,
) -> Result<Response<Incoming>, Failure> {
    Channel::open(base, access).await?.send(path, request, body).await
}

/// A connection that takes one request after another.
pub struct Channel {
    base: Url,
    access: Access,
    sender: SendRequest<Full<Bytes>>,
}

fn not_sent(error: impl std::fmt::Display) -> Failure {
    Failure::NotSent(error.to_string())
}

impl Channel {
    pub async fn open(base: &Url, access: &Access) -> Result<Self, Failure> {
        let stream = tokio::time::timeout(CONNECT_WITHIN, access.connect(base))
            .await
            .map_err(|_| not_sent(format_args!("no connection within {CONNECT_WITHIN:?}")))?
            .map_err(not_sent)?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.map_err(not_sent)?;
        tokio::spawn(connection.with_upgrades());
        Ok(Self { base: base.clone(), access: access.clone(), sender })
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub async fn send(&mut self, path: &str, mut request: Builder, body: Bytes) -> Result<Response<Incoming>, Failure> {
        if let Some(authorization) = &self.access.authorization {
            request = request.header(header::AUTHORIZATION, authorization.borrow().clone());
        }
        let request = request
            .uri(format!("{}{path}", self.base.path().trim_end_matches('/')))
            .header(header::HOST, authority(&self.base))
            .body(Full::new(body))
            .map_err(not_sent)?;
        self.sender.ready().await.map_err(|error| Failure::NoAnswer(error.to_string()))?;
        self.sender.send_request(request).await.map_err(|error| Failure::NoAnswer(error.to_string()))
    }
}

pub async fn body(response: Response<Incoming>) -> Result<Bytes, Failure> {
    let collected = Limited::new(response.into_body(), MAX_BODY_BYTES).collect().await;
    collected.map(|body| body.to_bytes()).map_err(|error| Failure::NoAnswer(error.to_string()))
}

/// The message of the API's error shape, if `body` has that shape.
pub fn error_message(body: &[u8]) -> Option<String> {
    let json: serde_json::Value = serde_json::from_slice(body).ok()?;
    Some(json.pointer("/error/message")?.as_str()?.to_owned())
}
