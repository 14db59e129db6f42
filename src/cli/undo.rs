//! `rowback undo`.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use crate::backend::{Backend, Database, Fields, string};
use crate::types::{BranchId, Xid};
use crate::undo::{self, OURS, Part};
use crate::wire::error_code;

const PAGE_ROWS: usize = 500;

/// Print the undo records in a database, with their row values. It changes no record.
#[derive(clap::Args)]
pub struct Args {
    /// The schema that holds undo_log: mysql://user:password@host:3306/schema
    #[arg(long, value_name = "URL")]
    backend: Backend,
    /// Only the records of this global transaction
    #[arg(long)]
    xid: Option<Xid>,
}

/// Runs `rowback undo`. Fails if any record is unreadable, after printing the others.
pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    match print(args).await {
        Err(error) if error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) => {
            Ok(ExitCode::SUCCESS)
        }
        other => other,
    }
}

async fn print(args: Args) -> anyhow::Result<ExitCode> {
    let reader = Database::reader(args.backend);
    let wanted = args.xid.map_or(String::new(), |xid| format!(" AND xid='{xid}'"));
    let mut after = String::new();
    let mut printed = false;
    let mut status = ExitCode::SUCCESS;
    loop {
        // The first row of each record.
        let page = format!(
            "SELECT xid, branch_id, log_created FROM undo_log WHERE {OURS} AND branch_id % {} = 0{wanted}{after} \
             ORDER BY xid, branch_id LIMIT {PAGE_ROWS}",
            BranchId::MAX_PARTS
        );
        let page = reader.get().await?.rows(&page).await.map_err(|error| match error.code() {
            Some(error_code::NO_SUCH_TABLE) => {
                anyhow::anyhow!("this schema has no undo_log; check its name in --backend")
            }
            _ => error.into(),
        })?;
        for row in &page {
            let name = string(&row.text(0));
            let id = row.parsed::<i128>(1).unwrap_or_default();
            after = format!(" AND (xid>{name} OR (xid={name} AND branch_id>{id}))");
            let (Some(xid), Some(branch)) = (row.parsed::<Xid>(0), row.parsed(1).map(BranchId)) else { continue };
            let parts = format!(
                "SELECT context, rollback_info FROM undo_log WHERE {OURS} AND xid='{xid}' \
                 AND branch_id BETWEEN {id} AND {} ORDER BY branch_id",
                id + i128::from(BranchId::MAX_PARTS - 1)
            );
            let parts: Vec<_> = reader.get().await?.rows(&parts).await?.iter().map(|row| Part::from_row(row)).collect();
            if parts.is_empty() {
                continue;
            }
            let text = undo::decode(&xid, branch, &parts, None).map(|record| record.to_string());
            let text = text.inspect_err(|_| status = ExitCode::FAILURE).unwrap_or_else(|error| error.to_string());
            let mut out = std::io::stdout().lock();
            writeln!(out, "xid {xid}, branch {branch}, written {} UTC", row.text(2))?;
            text.lines().try_for_each(|line| writeln!(out, "  {line}"))?;
            printed = true;
        }
        if page.len() < PAGE_ROWS {
            break;
        }
    }
    if !printed {
        writeln!(std::io::stdout(), "No undo records.")?;
    }
    Ok(status)
}
