//! rowback's own tables.

use super::account::{Account, Role};
use super::report::{Check, Level, Report};
use crate::backend::{Backend, Error, Identity, Lease, inspect};
use crate::undo::OURS;
use crate::wire::error_code;

/// Checks rowback's own tables, and reports what it finds.
pub async fn check(
    lease: &mut Lease<'_>,
    backend: &Backend,
    account: &Account,
    report: &mut Report,
) -> Result<(), Error> {
    if !account.can_be(Role::Proxy) && !account.can_be(Role::Installer) {
        let remedy = "run `rowback init` if it has not run, grant the privileges above, and check again";
        report.add(Check::UndoTable, Level::Warning, "not checked, for lack of privileges", remedy);
        return Ok(());
    }
    match examine(lease, backend, account, report).await {
        Err(error @ (Error::Setup(_) | Error::Server { .. })) => report.fail(Check::UndoTable, &error),
        other => other?,
    }
    Ok(())
}

async fn examine(
    lease: &mut Lease<'_>,
    backend: &Backend,
    account: &Account,
    report: &mut Report,
) -> Result<(), Error> {
    let foreign_rows = match lease.rows(&format!("SELECT 1 FROM undo_log WHERE NOT ({OURS}) LIMIT 1")).await {
        Err(error) if error.code() == Some(error_code::NO_SUCH_TABLE) => None,
        // A table of another shape gets a better message from `inspect`.
        rows => inspect(lease, backend).await.and(rows).map(Some)?,
    };
    if foreign_rows.as_ref().is_some_and(|rows| !rows.is_empty()) {
        let message = "undo_log holds another program's rows; Seata's purge by age would delete rowback's too";
        report.add(Check::UndoTable, Level::Warning, message, "make sure that nothing deletes from undo_log by age");
    }
    let Some(identity) = Identity::read(lease, &account.schema).await?.filter(|_| foreign_rows.is_some()) else {
        let (level, remedy) = if account.can_be(Role::Installer) {
            (Level::Warning, "run `rowback init`; a proxy with this account would do so itself")
        } else {
            (Level::Failure, "run `rowback init` with an account that may create tables")
        };
        report.add(Check::UndoTable, level, "rowback's tables are not installed", remedy);
        return Ok(());
    };
    identity.check_home(&account.schema, account.lower_case_table_names)?;
    let guard = identity.coordinator.map_or("no coordinator has claimed it".into(), |id| format!("coordinator {id}"));
    report.ok(Check::UndoTable, format!("installed; database {}, {guard}", identity.database));
    Ok(())
}
