//! Flags and wiring.

mod access;
mod api_client;
mod completions;
mod config;
mod coordinator;
mod doctor;
mod flows;
mod gateway;
mod init;
mod locks;
mod ports;
mod print;
mod process;
mod proxy;
mod tables;
mod tx;
mod undo;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Distributed transactions for any application that speaks MySQL.
#[derive(Parser)]
#[command(name = "rowback", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: config::Logging,
    /// How many threads serve connections; by default half the cores, as idle ones cost CPU to wake
    #[arg(long, global = true, help_heading = "Options of every command", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Args),
    Coordinator(Box<coordinator::Args>),
    Proxy(Box<proxy::Args>),
    Gateway(Box<gateway::Args>),
    Tx(tx::Args),
    Flows(flows::Args),
    Locks(locks::Args),
    Tables(tables::Args),
    Undo(undo::Args),
    Doctor(doctor::Args),
    Completions(completions::Args),
}

/// Runs the command that this process's arguments name.
pub fn run() -> ExitCode {
    let Cli { command, logging, threads } = config::parse();
    logging.start();
    config::warn_of_unknown_variables::<Cli>();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = threads.map_or(cores.div_ceil(2), usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    let outcome = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        runtime.block_on(async {
            match command {
                Command::Init(args) => init::run(args).await,
                Command::Coordinator(args) => coordinator::run(*args).await,
                Command::Proxy(args) => proxy::run(*args).await,
                Command::Gateway(args) => gateway::run(*args).await,
                Command::Tx(args) => tx::run(args).await,
                Command::Flows(args) => flows::run(args).await,
                Command::Locks(args) => locks::run(args).await,
                Command::Tables(args) => tables::run(args).await,
                Command::Undo(args) => undo::run(args).await,
                Command::Doctor(args) => doctor::run(args).await,
                Command::Completions(args) => completions::run(args).await,
            }
        })
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("rowback: {error:#}");
        ExitCode::FAILURE
    })
}
