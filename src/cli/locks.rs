//! `rowback locks`.

use std::process::ExitCode;

use hyper::Method;

use super::api_client::{ApiClient, Exit, Paging};
use crate::cli::print;
use crate::coordinator::api::json;

/// List the global locks, and show or change the lock mode
///
/// Examples:
///   rowback locks list
///   rowback locks mode strict --table shop.stock
///
/// Exit codes: 0 done, 1 refused, 2 wrong usage, 3 no answer from a coordinator,
/// 6 the mode is stored but a proxy has not applied it yet.
#[derive(clap::Args)]
#[command(verbatim_doc_comment)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    api: ApiClient,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the global locks with their holders, how many wait for each, and who is next
    ///
    /// Examples:
    ///   rowback locks list
    ///   rowback locks list --json | jq '.locks[] | select(.waiter_count > 0)'
    #[command(verbatim_doc_comment)]
    List(Paging),
    /// Show the lock modes, or change one at every proxy
    ///
    /// Examples:
    ///   rowback locks mode
    ///   rowback locks mode strict --table shop.stock
    ///   rowback locks mode default --table shop.stock
    #[command(verbatim_doc_comment)]
    Mode {
        /// The new mode
        mode: Option<json::ModeChoice>,
        /// Only for this table
        #[arg(long, value_name = "SCHEMA.TABLE")]
        table: Option<String>,
    },
}

/// Runs `rowback locks`.
pub async fn run(Args { command, api }: Args) -> anyhow::Result<ExitCode> {
    let work = async {
        match command {
            Command::List(paging) => {
                let (locks, next) = api.list("/v1/locks?", paging, |page: json::Locks| (page.locks, page.next)).await?;
                api.print(&json::Locks { locks, next }, print::locks)?;
                Ok(Exit::Done)
            }
            Command::Mode { mode: None, table } => {
                let mut modes: json::Modes = api.ask(Method::GET, "/v1/lock-mode", None).await?;
                if let Some(table) = table {
                    let mode = modes.tables.get(&table).copied().unwrap_or(modes.mode);
                    modes.tables = [(table, mode)].into();
                }
                api.print(&modes, print::modes)?;
                Ok(Exit::Done)
            }
            Command::Mode { mode: Some(mode), table } => {
                let body = serde_json::to_vec(&json::SetMode { mode, table })?;
                let modes: json::Modes = api.ask(Method::PUT, "/v1/lock-mode", Some(body)).await?;
                api.print(&modes, print::modes)?;
                Ok(if modes.lagging.is_empty() { Exit::Done } else { Exit::Unfinished })
            }
        }
    };
    api.conclude(work.await)
}
