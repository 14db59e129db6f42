//! The coordinator's HTTP port: the API, the probes, the console and the proxies' links.
//!
//! A request passes `port` (TLS and admission control), `guard` (who may ask), `standby` (forwarding to the leader),
//! and then its handler in `routes`, `dtm` or `telemetry`. `router` puts them together, and `json` has the bodies.

mod browsers;
mod caller;
mod dtm;
mod error;
mod guard;
pub mod json;
mod port;
mod request;
mod router;
mod routes;
mod standby;
mod telemetry;
pub mod tokens;
mod while_valid;

pub(super) use caller::describe;
pub use port::{Rules, start};

/// Serves with no credentials, for tests that run a coordinator in their own process.
#[cfg(test)]
pub async fn serve(listener: tokio::net::TcpListener, server: crate::coordinator::Server) {
    let (tokens, host_names, leader) = Default::default();
    start(listener, server, Rules { tokens, tls: None, host_names, leader, max_connections: 100 }).unwrap();
}
