//! Opening the connections of the HTTP client.

use std::error::Error as _;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::OnceCell;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use crate::files::Live;
use crate::net::tls;

/// Why no connection was opened.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ConnectError {
    /// The URL has no host, or another scheme.
    #[error("the URL must start with http:// or https://")]
    BadUrl,
    /// The allow-list has none of the addresses that the host resolves to.
    #[error("{host} is not allowed")]
    NotAllowed { host: String },
    /// The host does not resolve, or does not take the connection.
    #[error("{0}")]
    Unreachable(String),
    /// Connecting took longer than [`Connector::timeout`].
    #[error("no connection within {0:?}")]
    TimedOut(Duration),
    /// The URL asks for TLS, and the connector has [`Trust::Nobody`].
    #[error("no certificate authority is trusted")]
    NoTrust,
    /// The server's certificate is not valid for the host.
    #[error("{0}")]
    Certificate(String),
    /// The TLS handshake failed in another way.
    #[error("{0}")]
    Handshake(String),
    /// The request no longer needs the connection.
    #[error("the request has ended")]
    Abandoned,
}

/// The authorities whose certificates a connector accepts.
#[derive(Clone, Default)]
pub enum Trust {
    /// None, so `https://` fails.
    #[default]
    Nobody,
    /// The system's. They are loaded at the first use, as they take time and memory.
    System,
    /// Those of a TLS configuration. Each new connection uses its latest value.
    Configured(Live<TlsConnector>),
}

/// Decides whether a host may be reached at an address that it has resolved to.
pub type AllowList = Arc<dyn Fn(&str, IpAddr) -> bool + Send + Sync>;

/// Opens a connection to a server in this process.
pub type InProcess = Arc<dyn Fn() -> DuplexStream + Send + Sync>;

/// Opens connections for a [`Client`](super::Client). By default it reaches any host, without TLS.
#[derive(Clone, Default)]
pub struct Connector {
    /// Bounds resolving, connecting and the TLS handshake together. With `None`, only the request's own bound does.
    pub timeout: Option<Duration>,
    /// Whose certificates are accepted for `https://`.
    pub trust: Trust,
    /// Checks each address. The connection goes to the very address that was checked.
    pub allow_list: Option<AllowList>,
    /// Takes the place of the network, whatever the URL.
    pub in_process: Option<InProcess>,
}

/// A connection of any kind: TCP, TLS or in-process.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

impl Connection for Box<dyn Stream> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

tokio::task_local! {
    /// Cancelled when the request that is being polled has ended.
    static REQUEST_ENDED: CancellationToken;
}

/// Awaits `request`, and then gives up any connection that it has only begun to open.
///
/// If another connection falls idle first, the pool uses that, and lets the attempt go on in the background. Against a
/// server that stalls new connections, such attempts would pile up beyond any bound on the number of requests.
pub(super) async fn connecting_only_during<T>(request: impl Future<Output = T>) -> T {
    let ended = CancellationToken::new();
    let _cancels_on_drop = ended.clone().drop_guard();
    REQUEST_ENDED.scope(ended, request).await
}

impl Service<Uri> for Connector {
    type Response = TokioIo<Box<dyn Stream>>;
    type Error = ConnectError;
    type Future = BoxFuture<'static, Result<Self::Response, ConnectError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), ConnectError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connector = self.clone();
        let request_ended = REQUEST_ENDED.try_with(Clone::clone).unwrap_or_default();
        Box::pin(async move {
            let connected = request_ended.run_until_cancelled(connector.connect_in_time(&uri)).await;
            connected.ok_or(ConnectError::Abandoned)?.map(TokioIo::new)
        })
    }
}

impl Connector {
    async fn connect_in_time(&self, uri: &Uri) -> Result<Box<dyn Stream>, ConnectError> {
        match self.timeout {
            Some(limit) => timeout(limit, self.connect(uri)).await.map_err(|_| ConnectError::TimedOut(limit))?,
            None => self.connect(uri).await,
        }
    }

    async fn connect(&self, uri: &Uri) -> Result<Box<dyn Stream>, ConnectError> {
        if let Some(connect) = &self.in_process {
            return Ok(Box::new(connect()));
        }
        let (Some(scheme @ ("http" | "https")), Some(host)) = (uri.scheme_str(), uri.host()) else {
            return Err(ConnectError::BadUrl);
        };
        let is_tls = scheme == "https";
        let port = uri.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        let stream = match &self.allow_list {
            Some(allows) => connect_if_allowed(host, port, allows).await?,
            None => self.connect_anywhere(uri).await?,
        };
        stream.set_nodelay(true).map_err(unreachable)?;
        if is_tls { self.start_tls(host, stream).await } else { Ok(Box::new(stream)) }
    }

    /// Connects with hyper-util, which shares the timeout among a host's addresses and races IPv6 against IPv4.
    async fn connect_anywhere(&self, uri: &Uri) -> Result<TcpStream, ConnectError> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_connect_timeout(self.timeout);
        tcp.call(uri.clone()).await.map(TokioIo::into_inner).map_err(|error| {
            let cause = error.source().unwrap_or(&error);
            match (cause.downcast_ref().map(io::Error::kind), self.timeout) {
                (Some(io::ErrorKind::TimedOut), Some(limit)) => ConnectError::TimedOut(limit),
                _ => unreachable(cause),
            }
        })
    }

    async fn start_tls(&self, host: &str, stream: TcpStream) -> Result<Box<dyn Stream>, ConnectError> {
        let tls = self.trust.latest().await?;
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(unreachable)?;
        match tls.connect(name, stream).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => Err(match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(_)) => ConnectError::Certificate(error.to_string()),
                _ => ConnectError::Handshake(error.to_string()),
            }),
        }
    }
}

/// Connects to the first allowed address of `host` that answers.
///
/// A resolver inside hyper-util's connector would not do, as that is never asked about a host that is an address.
async fn connect_if_allowed(host: &str, port: u16, allows: &AllowList) -> Result<TcpStream, ConnectError> {
    let resolved = lookup_host(format!("{host}:{port}")).await.map_err(unreachable)?;
    let allowed: Vec<SocketAddr> = resolved.filter(|address| allows(host, address.ip())).collect();
    if allowed.is_empty() {
        return Err(ConnectError::NotAllowed { host: host.into() });
    }
    TcpStream::connect(&allowed[..]).await.map_err(unreachable)
}

fn unreachable(cause: impl std::fmt::Display) -> ConnectError {
    ConnectError::Unreachable(cause.to_string())
}

impl Trust {
    async fn latest(&self) -> Result<TlsConnector, ConnectError> {
        static SYSTEM: OnceCell<TlsConnector> = OnceCell::const_new();
        match self {
            Self::Nobody => Err(ConnectError::NoTrust),
            Self::Configured(tls) => Ok(tls.borrow().clone()),
            Self::System => {
                let loaded = SYSTEM.get_or_try_init(async || tls::system_connector()).await;
                loaded.cloned().map_err(|error| ConnectError::Handshake(error.to_string()))
            }
        }
    }
}
