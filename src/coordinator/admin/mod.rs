//! The coordinator's ports: one for the HTTP API, the probes and the proxies' links, and one for operators' SQL shells.

pub mod api;
mod browsers;
mod caller;
mod console;
mod crowd;
mod dtm;
mod error;
mod guard;
mod port;
mod request;
mod router;
mod routes;
pub mod sql;
mod standby;
mod telemetry;
pub mod tokens;
mod while_valid;

pub use port::{Rules, start};

/// With no credentials, for tests that run a coordinator in their own process.
#[cfg(test)]
pub async fn serve(listener: tokio::net::TcpListener, server: crate::coordinator::Server) {
    let (tokens, host_names, leader) = Default::default();
    start(listener, server, Rules { tokens, tls: None, host_names, leader, room: 100 }).unwrap();
}
