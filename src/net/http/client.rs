//! Sending requests over pooled connections.

use std::error::Error as _;
use std::sync::Mutex;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::client::legacy;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::connector::{self, ConnectError, Connector};
use crate::types::lock;

/// Why a request has no whole answer.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// No connection was opened, so the server has not seen the request.
    #[error(transparent)]
    NotSent(ConnectError),
    /// The connection broke. The server may have acted on the request.
    #[error("{0:#}")]
    NoAnswer(anyhow::Error),
    /// The answer's body is longer than the caller allowed.
    #[error("length limit exceeded")]
    TooLong,
}

/// How a [`Client`] treats its connections. By default it uses each for one request.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// How many idle connections are kept for each scheme, host and port.
    pub max_idle: usize,
    /// How long a connection may lie idle and still be used. With `None`, until the server closes it.
    pub idle_timeout: Option<Duration>,
    /// The longest head of an answer. With `None`, hyper's own bound of about 400 KiB.
    pub max_head_bytes: Option<usize>,
    /// Whether header names keep their case, as a reverse proxy needs.
    pub preserve_header_case: bool,
}

/// An HTTP/1.1 client. It follows no redirect, and never repeats a request of which a byte may have been written.
pub struct Client {
    connector: Connector,
    options: Options,
    pool: Mutex<legacy::Client<Connector, Body>>,
}

impl Client {
    /// Makes a client with no connections yet.
    pub fn new(connector: Connector, options: Options) -> Self {
        let pool = Mutex::new(empty_pool(&connector, options));
        Self { connector, options, pool }
    }

    /// Sends a request whose URI is absolute, and returns when the answer's head has come. The caller bounds the wait.
    pub async fn send(&self, request: Request<Body>) -> Result<Response<Incoming>, Error> {
        let response = lock(&self.pool).request(request);
        connector::connecting_only_during(response).await.map_err(|error| {
            let cause = error.source().unwrap_or(&error);
            match cause.downcast_ref::<ConnectError>() {
                Some(unconnected) => Error::NotSent(unconnected.clone()),
                None => Error::NoAnswer(owned_chain(cause)),
            }
        })
    }

    /// Closes the idle connections now, and the busy ones when their answers have come.
    pub fn close_connections(&self) {
        *lock(&self.pool) = empty_pool(&self.connector, self.options);
    }
}

fn empty_pool(connector: &Connector, options: Options) -> legacy::Client<Connector, Body> {
    let mut builder = legacy::Client::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new());
    builder.pool_max_idle_per_host(options.max_idle);
    builder.pool_idle_timeout(options.idle_timeout);
    builder.http1_preserve_header_case(options.preserve_header_case);
    if let Some(max_bytes) = options.max_head_bytes {
        builder.http1_max_buf_size(max_bytes);
    }
    builder.build(connector.clone())
}

/// Reads the whole body of an answer. Fails if it is longer than `max_bytes`.
pub async fn read_body(response: Response<Incoming>, max_bytes: usize) -> Result<Bytes, Error> {
    match Limited::new(response.into_body(), max_bytes).collect().await {
        Ok(body) => Ok(body.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(Error::TooLong),
        Err(error) => Err(Error::NoAnswer(anyhow::Error::from_boxed(error))),
    }
}

/// Copies the messages of an error and its causes. hyper-util only lends the error that it wraps.
fn owned_chain(error: &dyn std::error::Error) -> anyhow::Error {
    match error.source() {
        Some(cause) => owned_chain(cause).context(error.to_string()),
        None => anyhow::Error::msg(error.to_string()),
    }
}

#[cfg(test)]
mod tests;
