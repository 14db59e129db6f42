//! The sidecar.
//!
//! Each client has one task and one connection to the database. [`listener`] accepts it, [`login`] relays its
//! handshake, and [`session`] takes its commands in order. SQL goes to [`global`], which either relays it or runs it
//! under an xid, both by means of the [`connection`].

pub mod connection;
pub mod draining;
mod error;
pub mod global;
mod leg;
pub mod listener;
mod login;
mod metrics;
pub mod outbox;
pub mod password;
pub mod phase_two;
mod session;
pub mod status;
pub mod tables;
pub mod tls;
pub mod upstream;

pub use error::{Error, Result};
