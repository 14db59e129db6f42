//! What an account may do, against what `docs/reference/privileges.md` asks of it.

use super::report::{Check, Level, Report};
use crate::backend::catalog::Grants;
use crate::backend::{Error, Fields, Lease};
use crate::types::{TableName, quote};

pub const IDENTITY: &str = "rowback_identity";
pub const UNDO_LOG: &str = "undo_log";

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Role {
    /// The account in a proxy's --backend
    Proxy,
    /// An account that logs in through a proxy
    Application,
    /// The account that runs `rowback init`
    Installer,
}

impl Role {
    /// The privileges that the role needs on rowback's own tables.
    fn needs(self) -> &'static [(&'static str, &'static [&'static str])] {
        match self {
            Self::Proxy => &[(IDENTITY, &["SELECT", "UPDATE"]), (UNDO_LOG, &["SELECT", "INSERT", "DELETE"])],
            Self::Application => &[(UNDO_LOG, &["INSERT"])],
            Self::Installer => {
                &[(IDENTITY, &["CREATE", "SELECT", "INSERT", "UPDATE"]), (UNDO_LOG, &["CREATE", "SELECT", "DELETE"])]
            }
        }
    }
}

/// The account that is examined, and its grants.
pub struct Account {
    /// `user@host`
    pub name: String,
    /// As the server spells it.
    pub schema: String,
    pub lower_case_table_names: u8,
    pub grants: Grants,
    mariadb: bool,
}

impl Account {
    /// Reads the account of the connection.
    pub async fn load(lease: &mut Lease<'_>) -> Result<Self, Error> {
        let facts = lease.rows("SELECT CURRENT_USER(), DATABASE(), @@lower_case_table_names").await?;
        let facts = facts.first().ok_or(Error::Unexpected)?;
        let lower_case_table_names = facts.parsed(2).ok_or(Error::Unexpected)?;
        let grants = Grants::load(lease).await?;
        Ok(Self {
            name: facts.text(0),
            schema: facts.text(1),
            lower_case_table_names,
            grants,
            mariadb: lease.is_mariadb(),
        })
    }

    /// Names a table in the account's schema.
    pub fn table(&self, table: &str) -> TableName {
        TableName { schema: self.schema.clone(), table: table.into() }
    }

    fn lacking<'p>(&self, table: &TableName, privileges: &[&'p str]) -> Vec<&'p str> {
        privileges.iter().copied().filter(|privilege| !self.grants.on(table, privilege)).collect()
    }

    /// Whether it has all that the role needs on rowback's own tables.
    pub fn can_be(&self, role: Role) -> bool {
        role.needs().iter().all(|(table, needed)| self.lacking(&self.table(table), needed).is_empty())
    }

    /// Returns the statement that grants `privileges` on `object` to this account.
    pub fn grant(&self, privileges: &str, object: &str) -> String {
        let (user, host) = self.name.rsplit_once('@').unwrap_or((&self.name, "%"));
        format!("GRANT {privileges} ON {object} TO {}@{}", quote(user), quote(host))
    }

    /// Reports the privileges, if any, with the statement that grants them.
    pub fn report_lacking(&self, lacking: &[&str], table: &TableName, level: Level, report: &mut Report) {
        if !lacking.is_empty() {
            let lacking = lacking.join(", ");
            let message = format!("it lacks {lacking} on {table}");
            let remedy = self.grant(&lacking, &table.quoted());
            report.add(Check::Privileges, level, message, remedy).table = Some(table.to_string());
        }
    }

    /// Reports what the account lacks for `role`. What the proxy lacks on `tables` is left to `tables::check`, which
    /// has their metadata.
    pub fn check(&self, role: Role, tables: &[TableName], report: &mut Report) {
        let fine = match role {
            Role::Proxy => "it may finish branches, and see the whole server's foreign keys",
            Role::Application => "it may add undo records, and read each table that it may write",
            Role::Installer => "it may run `rowback init`",
        };
        report.section(Check::Privileges, fine, |report| {
            for (table, needed) in role.needs() {
                let table = self.table(table);
                self.report_lacking(&self.lacking(&table, needed), &table, Level::Failure, report);
            }
            if role == Role::Proxy && !self.grants.global("PROCESS") {
                let message = "it lacks PROCESS, so a cascade into a table that it cannot see would not be undone";
                report.add(Check::Privileges, Level::Warning, message, self.grant("PROCESS", "*.*"));
            }
            if role == Role::Application {
                self.check_application(tables, report);
            }
        });
    }

    fn check_application(&self, tables: &[TableName], report: &mut Report) {
        let may_write = |table: &TableName| ["INSERT", "UPDATE", "DELETE"].iter().any(|to| self.grants.on(table, to));
        for table in tables.iter().filter(|table| may_write(table)) {
            self.report_lacking(&self.lacking(table, &["SELECT"]), table, Level::Refused, report);
        }
        let undo_log = self.table(UNDO_LOG);
        if !self.mariadb && !self.grants.on(&undo_log, "LOCK TABLES") {
            let message = "it lacks LOCK TABLES, so it can lock rows only in tables that it may update or delete from; \
                a cascade, or an insert that meets a row, may be refused";
            let remedy = self.grant("LOCK TABLES", &format!("{}.*", quote(&self.schema)));
            report.add(Check::Privileges, Level::Warning, message, remedy);
        }
        let mut warn = |message| {
            report.add(Check::Privileges, Level::Warning, message, "grant its privileges table by table");
        };
        if self.grants.on(&undo_log, "SELECT") {
            warn("it may read undo_log, which holds other accounts' rows and xids");
        }
        if may_write(&self.table(IDENTITY)) || ["UPDATE", "DELETE"].iter().any(|to| self.grants.on(&undo_log, to)) {
            warn("it may change rowback's tables, and so spoil a rollback");
        }
    }
}
