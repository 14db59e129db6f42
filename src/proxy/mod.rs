//! The sidecar.
//!
//! Each client has one task and one connection to the database. [`listener`] accepts it, [`login`] relays its
//! handshake, and [`commands`] takes its commands in order. SQL goes to the [`session`], which either relays it or runs it
//! under an xid, both by means of the [`connection`].

mod budget;
mod commands;
pub mod connection;
pub mod draining;
mod error;
mod leg;
pub mod listener;
mod login;
mod metrics;
pub mod outbox;
pub mod password;
pub mod phase_two;
pub mod session;
pub mod status;
pub mod tables;
pub mod tls;
pub mod upstream;

pub use error::{Error, Result};
