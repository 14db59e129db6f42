//! `rowback tables`.

use std::process::ExitCode;

use hyper::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::api_client::{ApiClient, Exit};
use crate::cli::print;
use crate::coordinator::TableChange;
use crate::coordinator::api::json;
use crate::types::{TablePattern, Undo};

/// Show or change the settings of tables
///
/// Examples:
///   rowback tables list
///   rowback tables set shop.id_blocks --undo off
///
/// Exit codes: 0 done, 1 refused, 2 wrong usage, 3 no answer from a coordinator,
/// 6 the setting is stored but a proxy has not applied it, or is too old to.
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
    /// List the tables that have settings of their own
    ///
    /// Example:
    ///   rowback tables list
    #[command(verbatim_doc_comment)]
    List,
    /// Change a table's settings at every proxy; those not given stay as they are
    ///
    /// Examples:
    ///   rowback tables set shop.id_blocks --undo off
    ///   rowback tables set 'shop.*' --require-xid true
    #[command(verbatim_doc_comment)]
    Set {
        /// The table, in any letter case; SCHEMA.* names all of a schema's, except for --undo
        #[arg(value_name = "SCHEMA.TABLE")]
        table: TablePattern,
        #[command(flatten)]
        change: Change,
    },
}

// `hide_env` marks flags that count only when typed: two share their names with flags of the proxy.
#[derive(clap::Args)]
#[group(required = true)]
struct Change {
    /// Whether a global rollback undoes its writes
    #[arg(long, hide_env = true, ignore_case = true)]
    undo: Option<Undo>,
    /// Whether its writes and their undo may fire its triggers, whose own writes are not undone
    #[arg(long, hide_env = true, value_name = "true|false")]
    allow_triggers: Option<bool>,
    /// Whether a write without an xid is refused
    #[arg(long, hide_env = true, value_name = "true|false")]
    require_xid: Option<bool>,
}

/// Runs `rowback tables`.
pub async fn run(Args { command, api }: Args) -> anyhow::Result<ExitCode> {
    api.conclude(perform(command, &api).await)
}

async fn perform(command: Command, api: &ApiClient) -> anyhow::Result<Exit> {
    let Command::Set { table, change: Change { undo, allow_triggers, require_xid } } = command else {
        api.print(&api.ask(Method::GET, "/v1/tables", None).await?, print::tables)?;
        return Ok(Exit::Done);
    };
    let path = format!("/v1/tables/{}", utf8_percent_encode(&table.to_string(), NON_ALPHANUMERIC));
    let body = serde_json::to_vec(&TableChange { undo, allow_triggers, require_xid })?;
    let tables: json::Tables = api.ask(Method::PUT, &path, Some(body)).await?;
    api.print(&tables, print::tables)?;
    Ok(if tables.lagging.is_empty() && tables.outdated.is_empty() { Exit::Done } else { Exit::Unfinished })
}
