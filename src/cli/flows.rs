//! `rowback flows`.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use hyper::Method;

use super::api_client::{ApiClient, Exit, Paging};
use crate::cli::print;
use crate::coordinator::api::json;
use crate::coordinator::flows::Stage;
use crate::types::Gid;

/// How long a command follows a flow, which is longer than a call may take by default.
const RETRY_WAIT: Duration = Duration::from_secs(15);
const ASK_EVERY: Duration = Duration::from_millis(100);

/// List TCC, saga and message flows, and repair one that cannot finish
///
/// Examples:
///   rowback flows list
///   rowback flows show GID
///
/// Exit codes: 0 done, 1 refused, 2 wrong usage, 3 no answer from a coordinator,
/// 4 unknown gid, 6 still unfinished after a retry or a settlement.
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
    /// List the unfinished flows, by gid
    ///
    /// Examples:
    ///   rowback flows list --finished
    ///   rowback flows list --json | jq '.flows[] | select(.problem)'
    #[command(verbatim_doc_comment)]
    List {
        /// List those that have succeeded or failed instead
        #[arg(long)]
        finished: bool,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show a flow, its steps, and the calls that do not succeed
    ///
    /// Example:
    ///   rowback flows show GID
    #[command(verbatim_doc_comment)]
    Show { gid: Gid },
    /// Repeat a flow's failed calls now, and wait for what comes of it
    ///
    /// Example:
    ///   rowback flows retry GID
    #[command(verbatim_doc_comment)]
    Retry { gid: Gid },
    /// Decide a flow that is in doubt since the store was restored
    ///
    /// Ask its participants how it ended. Its calls are then made again, those of every step for a rollback.
    ///
    /// Example:
    ///   rowback flows settle GID commit
    #[command(verbatim_doc_comment)]
    Settle {
        gid: Gid,
        #[arg(hide_possible_values = true, help = "commit: confirm, or run the rest; rollback: cancel or compensate")]
        action: json::Decision,
    },
    /// End a flow as failed, and make none of the calls that are left
    ///
    /// What its steps have done stays done: nothing more is confirmed, cancelled or compensated.
    ///
    /// Example:
    ///   rowback flows abandon GID --reason 'refunded by hand'
    #[command(verbatim_doc_comment)]
    Abandon {
        gid: Gid,
        /// Why, for the log and the flow's record
        #[arg(long, value_name = "TEXT")]
        reason: String,
    },
}

/// Runs `rowback flows`.
pub async fn run(Args { command, api }: Args) -> anyhow::Result<ExitCode> {
    api.conclude(perform(command, &api).await)
}

async fn perform(command: Command, api: &ApiClient) -> anyhow::Result<Exit> {
    let flow = match command {
        Command::List { finished, paging } => {
            let split = |page: json::Flows| (page.flows, page.next);
            let (flows, next) = api.list(&format!("/v1/flows?finished={finished}&"), paging, split).await?;
            api.print(&json::Flows { flows, next }, print::flows)?;
            return Ok(Exit::Done);
        }
        Command::Show { gid } => {
            api.print(&get(api, gid.as_str()).await?, print::flow)?;
            return Ok(Exit::Done);
        }
        Command::Retry { gid } => resume(api, &gid, "retry", None).await?,
        Command::Settle { gid, action } => {
            resume(api, &gid, "settle", Some(serde_json::to_vec(&json::SettleFlow { action })?)).await?
        }
        Command::Abandon { gid, reason } => {
            let body = serde_json::to_vec(&json::Abandon { reason })?;
            api.ask(Method::POST, &format!("/v1/flows/{gid}/abandon"), Some(body)).await?
        }
    };
    api.print(&flow, |flow| flow.status.as_str().into())?;
    if let Some(problem) = &flow.problem {
        eprintln!("rowback: {}", print::plain(problem));
    }
    Ok(if flow.status.is_final() { Exit::Done } else { Exit::Unfinished })
}

/// Fetches one flow, with its steps.
pub(super) async fn get(api: &ApiClient, gid: &str) -> anyhow::Result<json::Flow> {
    api.ask(Method::GET, &format!("/v1/flows/{gid}"), None).await
}

/// Posts to a flow's `route`. Returns the flow once it has ended, has met a new setback or waits for its caller, or
/// after a bound.
async fn resume(api: &ApiClient, gid: &Gid, route: &str, body: Option<Vec<u8>>) -> anyhow::Result<json::Flow> {
    let before = get(api, gid.as_str()).await?;
    let deadline = Instant::now() + RETRY_WAIT;
    let mut flow: json::Flow = api.ask(Method::POST, &format!("/v1/flows/{gid}/{route}"), body).await?;
    let is_calling = |flow: &json::Flow| match flow.problem {
        // A problem holds the number of its attempt.
        Some(_) => flow.problem == before.problem,
        None => matches!(flow.status, Stage::Submitted | Stage::Aborting),
    };
    while is_calling(&flow) && Instant::now() < deadline {
        tokio::time::sleep(ASK_EVERY).await;
        flow = get(api, gid.as_str()).await?;
    }
    Ok(flow)
}
