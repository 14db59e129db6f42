//! Distributed transactions for any application that speaks MySQL.
//!
//! rowback is a program, not a library: its interface is SQL, HTTP and the command line.
//! `docs/internals/architecture.md` is the tour of these modules.

mod backend;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod cli;
mod coordinator;
mod executor;
mod files;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzz;
mod gateway;
mod net;
mod plan;
mod proxy;
mod rpc;
mod schema;
mod sql;
mod types;
mod undo;
mod wire;

/// Runs the `rowback` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}
