//! Runs a statement on the coordinator, and lays the answer out as a table.

use super::errors::*;
use super::statement::{HELP, MAX_ROWS, Statement};
use super::{SqlError, VERSION};
use crate::coordinator::api::json;
use crate::coordinator::{Role, Server};
use crate::rpc::{Reply, Request};
use crate::types::{Refusal, Status, Xid};

/// A value in a result.
pub enum Cell {
    Text(Option<String>),
    Number(u64),
}

/// Makes a text cell without control characters, which shells would print as they are.
fn text(value: impl ToString) -> Cell {
    Cell::Text(Some(crate::types::plain(&value.to_string())))
}

fn optional(value: Option<impl ToString>) -> Cell {
    value.map_or(Cell::Text(None), text)
}

/// A result. One without columns is sent as a plain OK.
#[derive(Default)]
pub struct Table {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Cell>>,
}

fn table<const N: usize>(columns: [&str; N], rows: impl IntoIterator<Item = [Cell; N]>) -> Table {
    Table { columns: columns.map(String::from).into(), rows: rows.into_iter().map(Vec::from).collect() }
}

impl From<Refusal> for SqlError {
    /// Gives a refusal the error number that a proxy would.
    fn from(refusal: Refusal) -> Self {
        let kind: ErrorKind = match refusal {
            Refusal::Unknown => ER_XAER_NOTA,
            Refusal::Committed => ER_XAER_RMFAIL,
            Refusal::Blocked { .. } => ER_XAER_RMERR,
            Refusal::Unreachable { .. } => ER_CONNECT_TO_FOREIGN_DATA_SOURCE,
            Refusal::NoAnswer { .. } => ER_ERROR_DURING_COMMIT,
            _ => ER_WRONG_ARGUMENTS,
        };
        Self::new(kind, refusal)
    }
}

/// A client that has logged in, and the coordinator that it acts on.
pub struct Operator {
    pub server: Server,
    pub user: String,
    /// Who this is, for the log and the audit.
    pub by: String,
}

impl Operator {
    /// Runs a statement.
    pub async fn answer(&self, statement: Statement) -> Result<Table, SqlError> {
        Ok(match statement {
            Statement::Transactions { status, limit } => transactions(cut(self.list(status, limit).await?, limit)?),
            Statement::Transaction(xid) => transactions(vec![self.leader()?.transaction(&xid).await?.into()]),
            Statement::Branches { xid, limit } => self.branches(xid, limit).await?,
            Statement::Flows { finished, limit } => self.flows(finished, limit).await?,
            Statement::Locks { limit } => self.locks(limit)?,
            Statement::Waits => {
                let rows = self.leader()?.waits()?.into_iter().map(|it| {
                    let holders = text(it.holders.join(", "));
                    let waited_ms = Cell::Number(it.waited_ms);
                    [text(it.waiter), holders, text(it.table), text(it.key), waited_ms]
                });
                table(["waiter", "holders", "table", "key", "waited_ms"], rows)
            }
            Statement::Proxies => {
                let proxies = self.leader()?.proxies()?.into_iter();
                let rows = proxies.map(|it| [text(it.name), text(it.database), Cell::Number(it.linked_at_ms)]);
                table(["name", "database", "linked_at_ms"], rows)
            }
            Statement::LockMode => modes(self.leader()?.lock_modes()?.into()),
            Statement::SetLockMode { mode, table } => {
                modes(self.leader()?.set_lock_mode(table, mode, self.by.clone()).await?.into())
            }
            Statement::Tables => table_settings(self.leader()?.tables()?.into()),
            Statement::SetTable { table, change } => {
                table_settings(self.leader()?.set_table(table, change, self.by.clone()).await?.into())
            }
            Statement::Rollback(xid) => self.act(xid, "rollback", Request::Rollback).await?,
            Statement::Retry(xid) => self.act(xid, "retry", Request::Retry).await?,
            Statement::Help => table(["statement", "meaning"], HELP.map(|row| row.map(text))),
            Statement::HelpTopic => {
                let lines = HELP.map(|[usage, meaning]| format!("{usage}\n    {meaning}\n"));
                table(
                    ["name", "description", "example"],
                    [[text("rowback"), Cell::Text(Some(lines.concat())), text("")]],
                )
            }
            Statement::Select(items) => {
                let row = items.iter().map(|item| self.select(item)).collect::<Result<_, _>>()?;
                Table { columns: items, rows: vec![row] }
            }
            Statement::Empty(column) => table([column], []),
            Statement::Nothing => Table::default(),
        })
    }

    fn leader(&self) -> Result<&Server, SqlError> {
        let Role::Standby { leader } = self.server.role() else { return Ok(&self.server) };
        let leader = crate::net::http::address(&leader);
        let message = format!("this coordinator is a standby; connect to the admin port of its leader, {leader}");
        Err(SqlError::new(ER_OPTION_PREVENTS_STATEMENT, message))
    }

    /// Lists transactions, and stops once it has more than `cut` keeps.
    async fn list(&self, status: Option<Status>, limit: Option<usize>) -> Result<Vec<json::Transaction>, SqlError> {
        let mut found = Vec::new();
        let mut after = None;
        loop {
            let page = self.leader()?.transactions(status, after, json::MAX_LIMIT).await?;
            found.extend(page.items.into_iter().map(json::Transaction::from));
            after = page.next;
            if after.is_none() || found.len() > limit.unwrap_or(MAX_ROWS) {
                return Ok(found);
            }
        }
    }

    async fn branches(&self, xid: Option<Xid>, limit: Option<usize>) -> Result<Table, SqlError> {
        let server = self.leader()?;
        let mut rows = Vec::new();
        let mut after = None;
        loop {
            let summaries = match &xid {
                Some(xid) => vec![server.transaction(xid).await?],
                None => {
                    let page = server.transactions(None, after, json::MAX_LIMIT).await?;
                    after = page.next;
                    page.items
                }
            };
            for json::Transaction { xid, branches, branch_count, .. } in summaries.into_iter().map(Into::into) {
                rows.extend(branches.into_iter().map(|branch| {
                    let id = Cell::Number(branch.branch_id.0);
                    let at_ms = Cell::Number(branch.registered_at_ms);
                    let finished = Cell::Number(branch.finished.into());
                    let count = Cell::Number(branch_count as u64);
                    let tables = text(branch.tables.join(", "));
                    let why = text(branch.why.words().0);
                    [text(&xid), id, text(branch.database), tables, at_ms, finished, count, text(branch.mode), why]
                }));
            }
            if after.is_none() || rows.len() > limit.unwrap_or(MAX_ROWS) {
                let columns = [
                    "xid",
                    "branch_id",
                    "database",
                    "tables",
                    "registered_at_ms",
                    "finished",
                    "branch_count",
                    "mode",
                    "why",
                ];
                return Ok(table(columns, cut(rows, limit)?));
            }
        }
    }

    async fn flows(&self, finished: bool, limit: Option<usize>) -> Result<Table, SqlError> {
        let flows = self.leader()?.flows()?;
        let mut found = Vec::<json::Flow>::new();
        loop {
            let page = flows.list(finished, found.last().map(|last| last.gid.clone()), json::MAX_LIMIT).await?;
            found.extend(page.iter().map(|flow| json::Flow::new(flow, false)));
            if page.len() < json::MAX_LIMIT || found.len() > limit.unwrap_or(MAX_ROWS) {
                break;
            }
        }
        let rows = cut(found, limit)?.into_iter().map(|it| {
            let [kind, status] = [it.kind.as_str(), it.status.as_str()].map(text);
            let [age_ms, count] = [it.age_ms, it.step_count as u64].map(Cell::Number);
            [text(it.gid), kind, status, optional(it.xid), age_ms, count, optional(it.reason), optional(it.problem)]
        });
        Ok(table(["gid", "kind", "status", "xid", "age_ms", "step_count", "reason", "problem"], rows))
    }

    fn locks(&self, limit: Option<usize>) -> Result<Table, SqlError> {
        let mut page = self.leader()?.locks(None, json::MAX_LIMIT)?;
        let mut locks = page.items;
        while page.next.is_some() && locks.len() <= limit.unwrap_or(MAX_ROWS) {
            page = self.server.locks(page.next, json::MAX_LIMIT)?;
            locks.extend(page.items);
        }
        let rows = cut(locks, limit)?.into_iter().map(|lock| {
            let kind = text(if lock.shared { "shared" } else { "exclusive" });
            let age_ms = Cell::Number(lock.age_ms);
            let count = Cell::Number(lock.waiter_count as u64);
            let waiters = text(lock.waiters.join(", "));
            [text(lock.table), text(lock.key), kind, text(lock.holder), age_ms, count, waiters]
        });
        Ok(table(["table", "key", "kind", "holder", "age_ms", "waiter_count", "waiters"], rows))
    }

    async fn act(&self, xid: Xid, action: &str, request: fn(Xid) -> Request) -> Result<Table, SqlError> {
        let server = self.leader()?;
        tracing::info!(%xid, action, by = self.by, "an operator acts on a global transaction");
        match server.call(request(xid.clone())).await? {
            Reply::Status(Status::Active) => Err(SqlError::new(
                ER_XAER_OUTSIDE,
                "the global transaction is active, so there is no rollback to retry",
            )),
            Reply::Status(status) => Ok(table(["xid", "status"], [[text(xid), text(status)]])),
            _ => Err(Refusal::NoAnswer { reason: "the answer does not fit the question".into() }.into()),
        }
    }

    /// Evaluates what shells and drivers ask by themselves. Any other variable is NULL.
    fn select(&self, item: &str) -> Result<Cell, SqlError> {
        Ok(match &*item.to_lowercase().replace("@@session.", "@@").replace("@@global.", "@@") {
            "@@version" | "version()" => text(VERSION),
            "@@version_comment" => text("rowback's admin port. SHOW HELP; lists its statements"),
            "@@max_allowed_packet" => Cell::Number(super::packet::MAX_BYTES as u64),
            "@@wait_timeout" => Cell::Number(super::session::IDLE_WITHIN.as_secs()),
            "user()" | "current_user()" => text(&self.user),
            "database()" | "schema()" => Cell::Text(None),
            other if other.starts_with("@@character_set_") => text("utf8mb4"),
            other if other.starts_with("@@") => Cell::Text(None),
            other => Cell::Number(other.parse().map_err(|_| {
                SqlError::new(ER_SP_DOES_NOT_EXIST, format_args!("the admin port has no {item:.64}; see SHOW HELP"))
            })?),
        })
    }
}

/// Applies the statement's `LIMIT`. Without one, a list that is too long is an error, and is never cut short.
fn cut<T>(mut rows: Vec<T>, limit: Option<usize>) -> Result<Vec<T>, SqlError> {
    if limit.is_none() && rows.len() > MAX_ROWS {
        let message = format!("there are more than {MAX_ROWS} rows; add a LIMIT, or page through the HTTP API");
        return Err(SqlError::new(ER_TOO_BIG_SELECT, message));
    }
    rows.truncate(limit.unwrap_or(MAX_ROWS));
    Ok(rows)
}

fn transactions(list: Vec<json::Transaction>) -> Table {
    let rows = list.into_iter().map(|it| {
        let [age_ms, timeout_ms, count] = [it.age_ms, it.timeout_ms, it.branch_count as u64].map(Cell::Number);
        let [name, reason, problem] = [it.name, it.reason, it.problem].map(optional);
        [text(it.xid), text(it.status), name, age_ms, timeout_ms, count, reason, problem]
    });
    table(["xid", "status", "name", "age_ms", "timeout_ms", "branch_count", "reason", "problem"], rows)
}

fn modes(json::Modes { mode, tables, lagging }: json::Modes) -> Table {
    let lagging = (!lagging.is_empty()).then(|| lagging.join(", "));
    let all = std::iter::once(("*".to_owned(), mode)).chain(tables);
    table(["table", "mode", "lagging"], all.map(|(name, mode)| [text(name), text(mode), optional(lagging.as_ref())]))
}

/// Lays out the table settings. `lagging` and `outdated` are about all of them, and so are the same in every row.
fn table_settings(json::Tables { tables, lagging, outdated, warnings }: json::Tables) -> Table {
    let joined = |proxies: &[String]| optional((!proxies.is_empty()).then(|| proxies.join(", ")));
    let rows = tables.into_iter().map(|(name, setting)| {
        let [allow_triggers, require_xid] = [setting.allow_triggers, setting.require_xid].map(text);
        let warning = optional(warnings.get(&name));
        [text(name), text(setting.undo), allow_triggers, require_xid, warning, joined(&lagging), joined(&outdated)]
    });
    table(["table", "undo", "allow_triggers", "require_xid", "warning", "lagging", "outdated"], rows)
}
