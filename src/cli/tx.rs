//! `rowback tx`.

use std::process::ExitCode;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use hyper::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::api_client::{ApiClient, Exit, Paging};
use super::flows;
use crate::cli::print;
use crate::coordinator::api::json;
use crate::rpc::remote::RemoteError;
use crate::types::{Choice, Status, Xid};

/// List global transactions, and repair one that cannot finish
///
/// Examples:
///   rowback tx list --status blocked
///   rowback tx show XID
///
/// Exit codes: 0 done, 1 refused, 2 wrong usage, 3 no answer from a coordinator,
/// 4 unknown xid, 5 the rollback is blocked, 6 still rolling back.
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
    /// List the unfinished global transactions, oldest first
    ///
    /// Examples:
    ///   rowback tx list --status blocked
    ///   rowback tx list --status rolled_back --search checkout --json
    #[command(verbatim_doc_comment)]
    List {
        /// List those with this status instead, finished or not; unknown lists all that are in doubt
        #[arg(long)]
        #[arg(value_parser = PossibleValuesParser::new(["active", "committed", "rolling_back", "rolled_back", "blocked", "unknown"]))]
        status: Option<String>,
        /// Only those whose xid or name holds this text, in any letter case
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show a global transaction, its branches, its flow, and the rows that block its rollback
    ///
    /// A star marks each value that is not as the transaction left it.
    ///
    /// Examples:
    ///   rowback tx show XID
    ///   rowback tx show XID --json | jq -r .conflict.fingerprint
    #[command(verbatim_doc_comment)]
    Show { xid: Xid },
    /// Roll a global transaction back, and wait until its rows are restored
    ///
    /// Example:
    ///   rowback tx rollback XID
    #[command(verbatim_doc_comment)]
    Rollback { xid: Xid },
    /// Try a blocked rollback again, once its rows are as the transaction left them
    ///
    /// Example:
    ///   rowback tx retry XID
    #[command(verbatim_doc_comment)]
    Retry { xid: Xid },
    /// Keep or overwrite the rows that block a rollback, and undo the rest
    ///
    /// Nothing is done unless the rows are still as `rowback tx show` printed them.
    ///
    /// Examples:
    ///   rowback tx resolve XID keep --conflict FINGERPRINT --reason 'refunded by hand'
    ///   rowback tx resolve XID force --conflict FINGERPRINT --reason 'the batch job was wrong'
    #[command(verbatim_doc_comment)]
    Resolve {
        xid: Xid,
        #[arg(value_parser = choice())]
        action: Choice,
        /// The fingerprint that `rowback tx show` printed
        #[arg(long, value_name = "FINGERPRINT")]
        conflict: String,
        /// Why, for the audit
        #[arg(long, value_name = "TEXT")]
        reason: String,
    },
    /// Give up a decided transaction's branches in a database that is gone for good
    ///
    /// That is the database which `rowback tx show` says it waits for. The other branches are finished as usual.
    ///
    /// Example:
    ///   rowback tx abandon XID --reason 'the test database was deleted'
    #[command(verbatim_doc_comment)]
    Abandon {
        xid: Xid,
        /// Why, for the audit
        #[arg(long, value_name = "TEXT")]
        reason: String,
    },
    /// Decide a global transaction that is in doubt, after a store or a database was lost or restored
    ///
    /// Example:
    ///   rowback tx settle XID commit --reason 'the order was confirmed to the customer'
    #[command(verbatim_doc_comment)]
    Settle {
        xid: Xid,
        action: json::Decision,
        /// Even though the coordinator remembers the opposite outcome
        #[arg(long)]
        against_outcome: bool,
        /// Why, for the audit
        #[arg(long, value_name = "TEXT")]
        reason: Option<String>,
    },
    /// List what operators have resolved, abandoned, settled and set, oldest first
    ///
    /// Examples:
    ///   rowback tx audit
    ///   rowback tx audit XID
    #[command(verbatim_doc_comment)]
    Audit {
        /// Only this transaction's entries, with every value that they discarded
        xid: Option<Xid>,
        #[command(flatten)]
        paging: Paging,
    },
}

fn choice() -> impl TypedValueParser<Value = Choice> {
    let keep = PossibleValue::new("keep").help("Leave the rows that were shown as they are now");
    let force = PossibleValue::new("force").help("Give them their values from before the branch");
    PossibleValuesParser::new([keep, force]).map(|word| if word == "keep" { Choice::Keep } else { Choice::Force })
}

/// Runs `rowback tx`.
pub async fn run(Args { command, api }: Args) -> anyhow::Result<ExitCode> {
    api.conclude(perform(command, &api).await)
}

async fn perform(command: Command, api: &ApiClient) -> anyhow::Result<Exit> {
    let (xid, route, body) = match command {
        Command::List { status, search, paging } => return list(api, status, search, paging).await,
        Command::Audit { xid, paging } => return audit(api, xid, paging).await,
        Command::Show { xid } => {
            let transaction = api.ask(Method::GET, &format!("/v1/transactions/{xid}"), None).await?;
            let flags = connection_flags();
            let flow = flow_of(api, &xid).await.map(|flow| format!("\n\n{}", print::flow_in_brief(&flow, &flags)));
            let flow = flow.unwrap_or_default();
            api.print(&transaction, |transaction| print::transaction(transaction, &flags) + &flow)?;
            return Ok(Exit::Done);
        }
        Command::Rollback { xid } => (xid, "rollback", Vec::new()),
        Command::Retry { xid } => (xid, "retry", Vec::new()),
        Command::Resolve { xid, action, conflict, reason } => {
            (xid, "resolve", serde_json::to_vec(&json::Resolve { action, conflict, reason })?)
        }
        Command::Abandon { xid, reason } => (xid, "abandon", serde_json::to_vec(&json::Abandon { reason })?),
        Command::Settle { xid, action, against_outcome, reason } => {
            let reason = reason.unwrap_or_default();
            (xid, "settle", serde_json::to_vec(&json::Settle { action, against_outcome, reason })?)
        }
    };
    let outcome: json::Outcome = api.ask(Method::POST, &format!("/v1/transactions/{xid}/{route}"), Some(body)).await?;
    api.print(&outcome, |outcome| outcome.status.to_string())?;
    Ok(match outcome.status {
        Status::RollingBack => Exit::Unfinished,
        Status::Blocked => {
            eprintln!("rowback: that is done, and an older branch is blocked in turn; see `rowback tx show {xid}`");
            Exit::Blocked
        }
        _ => Exit::Done,
    })
}

/// The flow whose gid is this xid. An application's token may see the transaction, but not that.
async fn flow_of(api: &ApiClient, xid: &Xid) -> Option<json::Flow> {
    if api.json {
        return None;
    }
    let found = flows::get(api, &xid.to_string()).await.inspect_err(|error| match error.downcast_ref() {
        Some(RemoteError::Refused { code, .. }) if matches!(code.as_str(), "unknown" | "forbidden") => {}
        _ => eprintln!("rowback: cannot tell whether it has a flow: {}", print::plain(&error.to_string())),
    });
    found.ok()
}

async fn list(api: &ApiClient, status: Option<String>, search: Option<String>, paging: Paging) -> anyhow::Result<Exit> {
    let status = status.map(|status| format!("status={status}&")).unwrap_or_default();
    let search = search.map(|text| format!("q={}&", utf8_percent_encode(&text, NON_ALPHANUMERIC))).unwrap_or_default();
    let split = |page: json::Transactions| (page.transactions, page.next);
    let (transactions, next) = api.list(&format!("/v1/transactions?{status}{search}"), paging, split).await?;
    api.print(&json::Transactions { transactions, next }, print::transactions)?;
    Ok(Exit::Done)
}

async fn audit(api: &ApiClient, xid: Option<Xid>, paging: Paging) -> anyhow::Result<Exit> {
    let filter = xid.as_ref().map(|xid| format!("xid={xid}&")).unwrap_or_default();
    let split = |page: json::Audit| (page.entries, page.next);
    let (mut entries, next) = api.list(&format!("/v1/audit?{filter}"), paging, split).await?;
    for entry in entries.iter_mut().filter(|entry| entry.abridged && xid.is_some()) {
        *entry = api.ask(Method::GET, &format!("/v1/audit/{}", entry.id), None).await?;
    }
    api.print(&json::Audit { entries, next }, if xid.is_some() { print::audit_in_full } else { print::audit })?;
    Ok(Exit::Done)
}

/// The flags of this command line that lead to the coordinator and hold no secret, quoted for a shell.
fn connection_flags() -> String {
    let is_wanted = |flag: &str| matches!(flag, "--coordinator" | "--coordinator-ca" | "--token-file" | "--config");
    let mut words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    let mut flags = String::new();
    while let Some(word) = words.next() {
        let (flag, value) = word.split_once('=').map_or((&*word, None), |(flag, value)| (flag, Some(value.to_owned())));
        if let Some(value) = is_wanted(flag).then(|| value.or_else(|| words.next())).flatten() {
            let is_bare = value.chars().all(|c| c.is_ascii_alphanumeric() || "/:.,_-".contains(c));
            let value = if is_bare { value } else { format!("'{}'", value.replace('\'', r"'\''")) };
            flags += &format!(" {flag} {value}");
        }
    }
    flags
}
