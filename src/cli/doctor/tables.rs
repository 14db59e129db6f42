//! The tables and functions whose writes a proxy would refuse, by the proxy's own catalog and capture rules.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::account::{Account, IDENTITY, UNDO_LOG};
use super::report::{Check, Level, Report};
use super::{Args, server};
use crate::backend::catalog::Catalog;
use crate::backend::{Error, Fields, Lease, Route, string};
use crate::plan::{Layout, TableRules, WritingPrograms};
use crate::schema::{Action, ForeignKey, Storage, Table, Triggers};
use crate::sql::{Charset, Dialect, Server, Statement};
use crate::types::{DatabaseId, TableName, quote};

/// The schema's tables and views that the account can see, without rowback's own.
pub async fn list(lease: &mut Lease<'_>, account: &Account) -> Result<Vec<TableName>, Error> {
    let schema = string(&account.schema);
    let sql = format!("SELECT table_name FROM information_schema.tables WHERE table_schema={schema} ORDER BY 1");
    let names = lease.rows(&sql).await?.into_iter().map(|row| row.text(0));
    Ok(names
        .filter(|name| ![IDENTITY, UNDO_LOG, "rowback_barrier", "rowback_outbox"].contains(&name.as_str()))
        .map(|name| account.table(&name))
        .collect())
}

/// Reports the tables and functions whose writes a proxy would refuse.
pub async fn check(
    args: &Args,
    rules: TableRules,
    account: &Account,
    lease: &mut Lease<'_>,
    names: &[TableName],
    report: &mut Report,
) -> Result<(), Error> {
    let catalog = Catalog::new(&Route::new(args.backend.clone()), account.lower_case_table_names);
    let judge = Judge { catalog, account, rules };
    let mut tables = 0;
    let mut captured = 0;
    for name in names {
        let Some(table) = judge.catalog.table(name).await? else { continue };
        if judge.is_not_undone(&table) {
            judge.report_not_undone(&table, report).await?;
            continue;
        }
        // Most views are only read.
        let level = if table.storage == Storage::View { Level::Warning } else { Level::Refused };
        tables += usize::from(level == Level::Refused);
        let lacking = judge.lacking(&table);
        if level == Level::Refused && !lacking.is_empty() {
            account.report_lacking(&lacking, name, level, report);
        } else if let Some(Refusal { cause, remedy }) = judge.refusal(&table).await? {
            report.add(Check::Tables, level, cause, remedy).table = Some(name.to_string());
        } else {
            captured += 1;
            report_keyless(lease, &table, report).await?;
        }
    }
    report.ok(Check::Tables, format!("{captured} of the {tables} tables that this account can see are fully captured"));
    judge.check_functions(server::kind(lease), report).await
}

/// Says what it costs that capture has no key for a table, if it has none.
async fn report_keyless(lease: &mut Lease<'_>, table: &Table, report: &mut Report) -> Result<(), Error> {
    if table.row_key().is_some_and(|key| key.index.is_some()) {
        return Ok(());
    }
    let name = &table.name;
    let usable = if lease.is_mariadb() { "ignored='NO'" } else { "is_visible='YES'" };
    let indexes = format!(
        "SELECT 1 FROM information_schema.statistics WHERE table_schema={} AND table_name={} AND index_type='BTREE' \
         AND {usable} LIMIT 1",
        string(&name.schema),
        string(&name.table)
    );
    let finding = if lease.rows(&indexes).await?.is_empty() {
        let cost = format!(
            "{name} has no key and no index, so each rollback scans all of it, and may wait for other writers' rows"
        );
        report.add(Check::Tables, Level::Warning, cost, "add a primary key, or an index on its most selective column")
    } else {
        report.ok(Check::Tables, format!("{name} has no key, so its rows are told apart by their values and counted"))
    };
    finding.table = Some(name.to_string());
    Ok(())
}

fn cascades(key: &ForeignKey) -> bool {
    [key.on_delete, key.on_update] != [Action::Restrict; 2]
}

struct Refusal {
    cause: String,
    remedy: String,
}

struct Judge<'a> {
    catalog: Arc<Catalog>,
    account: &'a Account,
    rules: TableRules,
}

impl Judge<'_> {
    /// The triggers that stand in the way.
    fn triggers(&self, table: &Table) -> Triggers {
        if self.rules.allows_triggers(&table.name) { Triggers::default() } else { table.triggers }
    }

    fn is_not_undone(&self, table: &Table) -> bool {
        table.storage == Storage::InnoDb && !self.rules.undoes(table)
    }

    /// Names a table whose undo is off. It needs no key, but its writes must not reach a table that is undone.
    async fn report_not_undone(&self, table: &Table, report: &mut Report) -> Result<(), Error> {
        let name = &table.name;
        let mut cause =
            (self.triggers(table) != Triggers::default()).then(|| format!("{name} has or may have a trigger"));
        for key in table.children.iter().filter(|key| cascades(key)) {
            if !self.catalog.table(&key.child).await?.is_some_and(|child| self.is_not_undone(&child)) {
                cause = Some(format!("writes to {name} can cascade to {}, which is undone", key.child));
            }
        }
        let finding = match cause {
            None => report
                .ok(Check::Tables, format!("{name} has undo off: its writes take no global lock and are not undone")),
            Some(cause) => {
                let remedy = "allow its triggers, and give the tables that it cascades to the same undo setting";
                report.add(Check::Tables, Level::Refused, format!("{cause}, and its own undo is off"), remedy)
            }
        };
        finding.table = Some(name.to_string());
        Ok(())
    }

    fn lacking(&self, table: &Table) -> Vec<&'static str> {
        let mut lacking = self.account.grants.lacking_to_restore(&table.name);
        lacking.extend(self.triggers(table).hidden.then_some("TRIGGER"));
        lacking
    }

    async fn refusal(&self, table: &Arc<Table>) -> Result<Option<Refusal>, Error> {
        if let Some(refusal) = self.own_refusal(table) {
            return Ok(Some(refusal));
        }
        let mut parents = vec![table.clone()];
        let mut seen = BTreeSet::from([table.name.clone()]);
        while let Some(parent) = parents.pop() {
            let passing = parent.children.iter().filter(|key| cascades(key));
            for key in passing.filter(|key| seen.insert(key.child.clone())) {
                let Some(child) = self.catalog.table(&key.child).await? else { continue };
                if let Some(Refusal { cause, remedy }) = self.own_refusal(&child) {
                    let cause = format!("writes to {} can cascade to {}, and {cause}", table.name, child.name);
                    return Ok(Some(Refusal { cause, remedy }));
                }
                parents.extend((key.on_delete == Action::Cascade).then_some(child));
            }
        }
        Ok(None)
    }

    fn own_refusal(&self, table: &Table) -> Option<Refusal> {
        if self.is_not_undone(table) {
            let cause = format!("undo is off for {}", table.name);
            return Some(Refusal { cause, remedy: "give both the same undo setting".into() });
        }
        // As it will be after `rowback init`, whose absence is a finding of its own.
        let mut adopted = table.clone();
        if table.name.schema == self.account.schema {
            adopted.database.get_or_insert_with(DatabaseId::random);
        }
        if let Err(refused) = Layout::new(Arc::new(adopted)) {
            // The catalog gives one remedy for whatever rules a table out, which misleads where that is a privilege.
            let remedy = match &table.storage {
                Storage::Denied { references_on: Some(schema), .. } => {
                    self.account.grant("REFERENCES", &format!("{}.*", quote(schema)))
                }
                Storage::Denied { .. } => "grant it those privileges".into(),
                _ => refused.remedy.into(),
            };
            return Some(Refusal { cause: refused.cause, remedy });
        }
        let Triggers { insert, update, delete, hidden } = self.triggers(table);
        let writes = match (update, insert || delete) {
            _ if hidden => {
                let cause = format!("the proxy's account cannot see whether {} has triggers", table.name);
                return Some(Refusal { cause, remedy: self.account.grant("TRIGGER", &table.name.quoted()) });
            }
            (true, true) => "every write",
            (true, false) => "updates",
            (false, true) => "inserts, deletes and updates of a unique key",
            (false, false) => return None,
        };
        let cause = format!("{} has a trigger, which rules out {writes}", table.name);
        Some(Refusal { cause, remedy: "drop the trigger, or accept its effects with --allow-triggers".into() })
    }

    async fn check_functions(&self, server: Server, report: &mut Report) -> Result<(), Error> {
        let programs = self.catalog.programs().await?;
        let reach = WritingPrograms::new(&programs, server);
        let schema = &self.account.schema;
        for function in programs.functions.iter().filter(|function| function.schema == *schema) {
            let call = format!("SELECT {}.{}()", quote(schema), quote(&function.name));
            let mut calls = Statement::all(call.as_bytes(), Dialect::new(server, "", Charset::UTF8));
            if let Some(refused) = calls.find_map(|call| reach.check(&call, Some(schema)).err()) {
                let remedy = if function.body.is_some() { refused.remedy } else { "let this account read its body" };
                report.add(
                    Check::Functions,
                    Level::Warning,
                    format!("{}, so calls are refused", refused.cause),
                    remedy,
                );
            }
        }
        Ok(())
    }
}
