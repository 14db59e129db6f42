//! Distributed transactions for any application that speaks MySQL.
//!
//! rowback is a program, not a library: its interface is SQL, HTTP and the command line.
//! `docs/architecture.md` is the tour of these modules.

mod admin;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod calls;
mod capture;
mod catalog;
mod cli;
mod config;
mod coordinator;
mod database;
mod files;
mod gateway;
mod ids;
mod link;
mod probes;
mod proxy;
mod sql;
mod undo;
mod wire;

/// Runs the `rowback` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}
