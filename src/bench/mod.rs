//! The benchmarks that need rowback's private modules. `scripts/bench` runs this and reads the JSON that it prints.

mod load;
mod sagas;
mod transactions;

use std::time::Duration;

use clap::Parser;
use url::Url;

#[derive(Parser)]
enum Command {
    /// Drive a coordinator as two proxies would, with no database
    Transactions { url: Url, clients: usize, seconds: f64 },
    /// Submit sagas and wait for each; without a coordinator, call their participants directly
    Sagas { clients: usize, seconds: f64, coordinator: Option<Url> },
    /// Time the lock table while it holds this many locks
    Locks { held: u32 },
}

/// Runs the benchmark that this process's arguments name, and prints its figures.
pub fn run() -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let figures = match Command::parse() {
        Command::Transactions { url, clients, seconds } => {
            runtime.block_on(transactions::measure(url, clients, Duration::try_from_secs_f64(seconds)?))?
        }
        Command::Sagas { clients, seconds, coordinator } => {
            runtime.block_on(sagas::measure(coordinator, clients, Duration::try_from_secs_f64(seconds)?))?
        }
        Command::Locks { held } => crate::coordinator::measure_lock_table(held)?,
    };
    println!("{figures}");
    Ok(())
}
