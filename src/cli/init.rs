//! `rowback init`.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Context;

use crate::backend::{Backend, Database, SCHEMA_SQL};

const EXAMPLES: &str = "\
Examples:
  Install the tables:
    rowback init --backend mysql://admin:password@127.0.0.1:3306/orders
  Leave that to a migration tool:
    rowback init --print > V7__rowback.sql
  Give a copy of a schema its own identity:
    rowback init --release --backend-file /run/secrets/staging-url";

/// Install rowback's tables in one schema. Safe to repeat.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The schema, and an account that may create tables in it: mysql://user:password@host:3306/schema
    #[arg(long, value_name = "URL")]
    backend: Option<Backend>,
    /// Print the SQL, for a migration tool, and connect to nothing
    #[arg(long, conflicts_with = "release")]
    print: bool,
    /// Give the schema a new identity, free for another coordinator; stop its proxies first
    #[arg(long)]
    release: bool,
    /// Release even though undo records remain; they stay in undo_log, undecided
    #[arg(long, requires = "release")]
    force: bool,
}

/// Runs `rowback init`.
pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    if args.print {
        std::io::stdout().write_all(SCHEMA_SQL.join("\n").as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    let backend = args.backend.context("name the schema with --backend mysql://user:password@host:3306/schema")?;
    if args.release {
        Database::release(backend.clone(), args.force).await?;
    }
    let database = Database::open(backend).await?;
    let state = if args.release { "released to the next coordinator" } else { "ready" };
    writeln!(std::io::stdout(), "The schema '{}' is {state}; its identity is {}.", database.schema(), database.id())?;
    Ok(ExitCode::SUCCESS)
}
