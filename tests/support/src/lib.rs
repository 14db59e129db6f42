//! Throwaway database and etcd servers, and ways to talk to them. Nothing here depends on rowback, so both its unit
//! tests and its integration tests can use it. What runs the `rowback` binary is in `tests/it/support`.

mod client;
mod dump;
mod etcd;
pub mod raw;
mod replication;
mod schemas;
mod server;
mod wait;

pub use client::*;
pub use dump::*;
pub use etcd::*;
pub use replication::*;
pub use schemas::*;
pub use server::*;
pub use wait::*;
