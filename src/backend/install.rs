//! Installs rowback's tables, and checks that those it finds will do.

use super::identity::Identity;
use super::{Backend, Error, Fields, Lease, string};
use crate::wire::error_code;

/// The DDL of `undo-schema/`.
pub const SCHEMA_SQL: [&str; 2] =
    [include_str!("../../undo-schema/v1.sql"), include_str!("../../undo-schema/flows-v1.sql")];

/// How this schema's `undo_log` differs from others.
pub struct UndoLog {
    /// The unique index on `(xid, branch_id)`.
    pub index: String,
    pub auto_increment: bool,
}

/// Refuses a server whose binary log holds statements, which rules out `READ COMMITTED`.
pub async fn check_binlog(lease: &mut Lease<'_>) -> Result<(), Error> {
    if lease.rows("SELECT @@log_bin AND @@binlog_format='STATEMENT'").await?.iter().any(|row| row.text(0) == "1") {
        let remedy = "set binlog_format to ROW or MIXED";
        return Err(Error::Setup(format!("the database logs statements, which rules out READ COMMITTED; {remedy}")));
    }
    Ok(())
}

/// Installs rowback's tables if they are missing, and returns the schema's identity. It runs no DDL where they exist,
/// so an account without `CREATE` can start.
pub async fn ensure(lease: &mut Lease<'_>, backend: &Backend) -> Result<Identity, Error> {
    let schema = backend.schema();
    let installing = async {
        let identity = Identity::read(lease, schema).await?;
        let has_log = match lease.run("SELECT 1 FROM undo_log LIMIT 0").await {
            Err(error) if error.code() == Some(error_code::NO_SUCH_TABLE) => false,
            other => other.map(|_| true)?,
        };
        if let Some(identity) = identity.filter(|_| has_log) {
            return Ok(identity);
        }
        lease.run(SCHEMA_SQL[0].trim_end()).await?;
        Identity::read(lease, schema).await?.ok_or(Error::Unexpected)
    };
    installing.await.map_err(|error| match error {
        Error::Server { message, .. } => Error::Setup(format!(
            "rowback's tables in '{schema}' are missing or out of reach ({message}); run `rowback init` on the primary \
             with an account that may create tables, and grant '{}' SELECT, INSERT, UPDATE and DELETE on the schema",
            backend.user()
        )),
        other => other,
    })
}

/// Installs the barrier's and the outbox's tables if it can. Most applications do without these, so an account that may
/// not create them is no reason to stop.
pub async fn offer_flow_tables(lease: &mut Lease<'_>) -> Result<(), Error> {
    let present = lease.run("SELECT 1 FROM rowback_barrier, rowback_outbox LIMIT 0").await;
    if present.is_err_and(|error| error.code().is_some()) {
        match lease.run(SCHEMA_SQL[1].trim_end()).await {
            Err(error @ Error::Server { .. }) => tracing::debug!(%error, "the tables for flows are not installed"),
            other => drop(other?),
        }
    }
    Ok(())
}

/// Checks that `undo_log` has the columns and the key that rowback needs, and that the account may write to it.
pub async fn inspect(lease: &mut Lease<'_>, backend: &Backend) -> Result<UndoLog, Error> {
    const COLUMNS: [&str; 7] =
        ["branch_id", "xid", "context", "rollback_info", "log_status", "log_created", "log_modified"];
    let schema = backend.schema();
    let this = format!("table_schema={} AND table_name='undo_log'", string(schema));
    let [engine, columns, indexes] = lease
        .each(&format!(
            "SELECT engine FROM information_schema.tables WHERE {this};\
             SELECT LOWER(column_name), data_type, extra, is_nullable='NO' AND column_default IS NULL \
               FROM information_schema.columns WHERE {this};\
             SELECT index_name, GROUP_CONCAT(LOWER(column_name) ORDER BY column_name) \
               FROM information_schema.statistics WHERE {this} AND non_unique=0 GROUP BY index_name"
        ))
        .await?;
    let unfit = |fault: &str| {
        Error::Setup(format!("the table undo_log in '{schema}' {fault}; alter it to match `rowback init --print`"))
    };
    if !engine.iter().any(|row| row.text(0) == "InnoDB") {
        return Err(unfit("does not use InnoDB"));
    }
    if let Some(name) = COLUMNS.iter().find(|name| !columns.iter().any(|row| row.text(0) == **name)) {
        return Err(unfit(&format!("has no column {name}")));
    }
    let mut auto_increment = false;
    for row in &columns {
        let name = row.text(0);
        let kind = row.text(1);
        let counts = row.text(2).contains("auto_increment");
        auto_increment |= counts;
        match &*name {
            "rollback_info" if kind != "longblob" => return Err(unfit("has a rollback_info that is not a LONGBLOB")),
            "branch_id" if kind != "bigint" => return Err(unfit("has a branch_id that is not a BIGINT")),
            _ if !COLUMNS.contains(&&*name) && !counts && row.text(3) == "1" => {
                return Err(unfit(&format!("has a further column, {name}, with no default")));
            }
            _ => {}
        }
    }
    let index = indexes.iter().find(|row| row.text(1) == "branch_id,xid");
    let index = index.ok_or_else(|| unfit("has no unique key on (xid, branch_id)"))?.text(0);

    // EXPLAIN checks privileges and writes nothing. Other errors, such as a replica's, may pass with a failover.
    let probe = "EXPLAIN DELETE FROM undo_log WHERE 0; EXPLAIN UPDATE rowback_identity SET id=1 WHERE 0";
    match lease.run(probe).await {
        Err(error) if error.is_denied() => Err(Error::Setup(format!(
            "'{}' may not write rowback's tables in '{schema}'; grant it DELETE on undo_log and UPDATE on \
             rowback_identity",
            backend.user()
        ))),
        _ => Ok(UndoLog { index, auto_increment }),
    }
}
