//! The link between proxies and their coordinator.
//!
//! A proxy dials the coordinator's HTTP port and upgrades the connection. From then on both sides send frames: the
//! proxy's calls, which are numbered and answered in any order, and the coordinator's phase-two work.

pub mod api;
mod client;
pub mod frame;
mod message;
mod recovery;
pub mod remote;
mod revision;
mod session;
mod upgrade;

pub use client::{Agent, Client, ReceivedTables};
pub use message::*;
pub use recovery::RecoveryProbe;
pub use revision::Revision;

/// The route that upgrades to a link.
pub const PATH: &str = "/v1/link";

/// The `Upgrade` token. It stays while released messages keep their encoding; new ones raise the [`Revision`].
pub const PROTOCOL: &str = "rowback-link/1";
