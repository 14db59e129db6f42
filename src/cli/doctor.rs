//! `rowback doctor`: what a proxy would say of a database, found out on read-only connections.

mod account;
mod report;
mod server;
mod tables;
mod undo_log;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use url::Url;

use self::account::{Account, Role};
use self::report::{Check, Level, Report};
use super::access::{Credentials, parse_url};
use crate::backend::{Backend, Database, Error};
use crate::coordinator::api::json;
use crate::plan::TableRules;
use crate::rpc::remote;
use crate::types::TablePatterns;

const HELP: &str = "Check a database before adoption, changing nothing

It checks the connection, the server's version and settings, the account's privileges and rowback's tables. It lists \
each table whose writes would be refused, with the reason and the way out.

Examples:
  rowback doctor --backend mysql://rowback:password@127.0.0.1:3306/orders
  rowback doctor --backend mysql://app:password@127.0.0.1:3306/orders --role application
  rowback doctor --backend-file /run/secrets/orders-url --json

Exit codes:
  0  Ready, perhaps with warnings
  1  Not ready
  2  Wrong usage
  3  The database could not be reached, or refused the login
  4  Ready, but writes to some tables would be refused";

/// Check a database before adoption, changing nothing
#[derive(clap::Args)]
#[command(long_about = HELP)]
pub struct Args {
    /// The schema, and the account to check: mysql://user:password@host:3306/schema
    #[arg(long, value_name = "URL")]
    backend: Backend,
    /// What the account is for
    #[arg(long, value_enum, default_value_t = Role::Proxy)]
    role: Role,
    /// The tables that the proxy's flag of this name lists
    #[arg(long, value_name = "SCHEMA.TABLE")]
    allow_triggers: Vec<TablePatterns>,
    /// The coordinator whose table settings to go by; without it, the defaults
    #[arg(long, value_name = "URL,...", value_delimiter = ',', value_parser = parse_url)]
    coordinator: Vec<Url>,
    #[command(flatten)]
    credentials: Credentials,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Runs `rowback doctor`.
pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut report = Report::default();
    if let Err(error) = examine(&args, &mut report).await {
        report.cut_short(&error);
    }
    let text = if args.json { format!("{:#}", report.json()) } else { report.to_string() };
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::from(report.verdict() as u8)),
    }
}

async fn examine(args: &Args, report: &mut Report) -> Result<(), Error> {
    let reader = Database::reader(args.backend.clone());
    let mut lease = reader.get().await?;
    let account = Account::load(&mut lease).await?;
    report.ok(Check::Connection, format!("{} as {}, schema {}", args.backend.address(), account.name, account.schema));
    server::check(&mut lease, report).await?;
    let names = tables::list(&mut lease, &account).await?;
    account.check(args.role, &names, report);
    if args.role != Role::Application {
        undo_log::check(&mut lease, &args.backend, &account, report).await?;
    }
    if args.role == Role::Proxy {
        let rules = table_rules(args, report).await;
        tables::check(args, rules, &account, &mut lease, &names, report).await?;
    }
    Ok(())
}

/// Returns the rules that a proxy would go by. If the coordinator cannot say, it warns and leaves its settings out.
async fn table_rules(args: &Args, report: &mut Report) -> TableRules {
    let flags = TableRules::from_flags(&args.allow_triggers, &[]);
    if args.coordinator.is_empty() {
        return flags;
    }
    let asked = async {
        let access = args.credentials.access(&args.coordinator)?;
        let answer: json::Tables =
            remote::ask(&args.coordinator, &access, hyper::Method::GET, "/v1/tables", Vec::new()).await?;
        anyhow::Ok(answer.tables)
    };
    match asked.await {
        Ok(stored) => flags.with_stored(stored.into()),
        Err(error) => {
            let message = format!("the table settings could not be read, so this goes by the defaults: {error:#}");
            report.add(Check::Tables, Level::Warning, message, "check --coordinator, and give an operator's token");
            flags
        }
    }
}
