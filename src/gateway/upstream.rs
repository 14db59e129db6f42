//! The service behind the gateway.

use std::error::Error;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::http::uri::Authority;
use hyper::upgrade::OnUpgrade;
use hyper::{Request, StatusCode, Uri, Version};
use hyper_util::rt::TokioIo;
use url::{Position, Url};

use super::failure;
use crate::net::http::{Client, Connector, Options};

const CONNECT_WITHIN: Duration = Duration::from_secs(5);
/// How long an idle connection is used again. Common servers keep one longer, so no request meets one that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// Parses `--upstream`.
pub fn parse(text: &str) -> Result<Authority, &'static str> {
    let is_bare = |url: &Url| {
        url.scheme() == "http"
            && &url[Position::BeforePath..] == "/"
            && url[Position::BeforeUsername..Position::BeforeHost].is_empty()
    };
    let url = text.trim().parse().ok().filter(is_bare);
    url.and_then(|url| url[Position::BeforeHost..Position::AfterPort].parse().ok())
        .ok_or("the service's URL looks like http://127.0.0.1:8080, with no TLS, path or credentials")
}

/// The gateway's client of its service.
pub struct Upstream {
    authority: Authority,
    client: Client,
}

/// The service gave no whole answer. The cause names its address, so it goes to the log and not to the caller.
pub struct Lost;

impl Lost {
    /// Logs why the answer was lost.
    pub fn because(error: &(dyn Error + 'static)) -> Self {
        let causes = std::iter::successors(Some(error), |error| (*error).source());
        let reason = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
        tracing::warn!(reason, "the service gave no whole answer");
        Self
    }
}

impl IntoResponse for Lost {
    fn into_response(self) -> Response {
        failure(StatusCode::BAD_GATEWAY, "upstream_lost", "the service gave no whole answer")
    }
}

impl Upstream {
    /// Makes a client of the service at `authority`.
    pub fn new(authority: Authority) -> Self {
        let connector = Connector { timeout: Some(CONNECT_WITHIN), ..Connector::default() };
        let options = Options {
            // The limit on callers bounds them.
            max_idle: usize::MAX,
            idle_timeout: Some(IDLE_TIMEOUT),
            max_head_bytes: None,
            preserve_header_case: true,
        };
        Self { authority, client: Client::new(connector, options) }
    }

    /// Sends a request to the service, whatever host it names. It is never sent twice.
    pub async fn send(&self, mut request: Request<Body>) -> Result<hyper::Response<Incoming>, Lost> {
        let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
        let uri = Uri::builder().scheme("http").authority(self.authority.clone()).path_and_query(target).build();
        *request.uri_mut() = uri.map_err(|error| Lost::because(&error))?;
        *request.version_mut() = Version::HTTP_11;
        let mut response = self.client.send(request).await.map_err(|error| Lost::because(&error))?;
        *response.version_mut() = Version::HTTP_11;
        Ok(response)
    }
}

/// Copies both ways after a switch of protocols, until either side ends.
pub async fn tunnel(near: OnUpgrade, far: OnUpgrade) {
    if let Ok((near, far)) = tokio::try_join!(near, far) {
        tokio::io::copy_bidirectional(&mut TokioIo::new(near), &mut TokioIo::new(far)).await.ok();
    }
}
