//! What the capture of every kind of statement shares.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::branch::size;
use super::images::TableImages;
use super::layout::{Key, Layout};
use super::text::Text;
use super::{Argument, Branch, Cause, Images, Io, Policy, Refused, Row, Sql, Stop};
use crate::schema::{Table, Triggers};
use crate::sql::{Charset, Statement, TableRef};
use crate::types::View;
use crate::types::{Holding, Lock, LockKey, TableName};

/// What one branch may hold.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub rows: usize,
    pub bytes: usize,
    pub nesting: usize,
}

impl Limits {
    pub fn check(&self, rows: usize, bytes: usize) -> Result<(), Refused> {
        if rows > self.rows {
            let cause = format!("its local transaction would touch more than {} rows", self.rows);
            return Err(
                Refused::new(cause, "write in smaller local transactions, or raise --max-branch-rows").of(Cause::Limit)
            );
        }
        if bytes > self.bytes { Err(self.too_many_bytes()) } else { Ok(()) }
    }

    pub fn too_many_bytes(&self) -> Refused {
        let cause = format!("the images of its local transaction would take more than {} bytes", self.bytes);
        Refused::new(cause, "write in smaller local transactions, or raise --max-branch-bytes").of(Cause::Limit)
    }
}

/// The session's settings that capture depends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub schema: Option<String>,
    pub zero_generates: bool,
    /// `sql_auto_is_null`.
    pub null_finds_last_id: bool,
    /// MariaDB's `SIMULTANEOUS_ASSIGNMENT`.
    pub simultaneous_assignment: bool,
    /// The transaction's isolation level may be `REPEATABLE READ` or stricter.
    pub may_repeat_reads: bool,
    /// The transaction's isolation level is sure to be `REPEATABLE READ` or stricter.
    pub locks_gaps: bool,
    /// Its time zone is the one that rollbacks run in.
    pub in_utc: bool,
    /// `lower_case_table_names` is not 0.
    pub folds_table_names: bool,
}

#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// Images for an undo record.
    Undo(&'a Policy),
    /// Images only to name the locks of a plain write.
    Guard,
}

/// Which triggers a write and its undo may fire.
#[derive(Clone, Copy, Default)]
pub struct Fires {
    pub update: bool,
    pub insert_and_delete: bool,
}

/// One attempt at one statement.
pub struct Capture<'a, I> {
    pub(super) io: &'a mut I,
    pub(super) text: Text<'a>,
    pub(super) settings: &'a Settings,
    pub(super) limits: Limits,
    pub(super) branch: &'a Branch,
    /// An earlier attempt could not prove its images.
    pub(super) cautious: bool,
    pub(super) images: Images,
    purpose: Purpose<'a>,
    /// The locks taken so far, and whether each is shared.
    taken: HashMap<LockKey, bool>,
    asked: bool,
}

pub type Step<T, I> = Result<T, Stop<<I as Io>::Error>>;

impl<'a, I: Io> Capture<'a, I> {
    pub fn new(
        io: &'a mut I,
        (statement, arguments): (&'a Statement<'a>, &'a [Argument]),
        settings: &'a Settings,
        limits: Limits,
        purpose: Purpose<'a>,
        branch: &'a Branch,
        cautious: bool,
    ) -> Self {
        let text = Text { statement, arguments, subqueries_lock: settings.may_repeat_reads, casts: None };
        let (images, taken) = (Images::default(), HashMap::new());
        Self { io, text, settings, limits, branch, cautious, images, purpose, taken, asked: false }
    }

    /// A plain transaction's earlier writes are not known, and its images only name locks.
    pub(super) fn needs_proof(&self) -> bool {
        matches!(self.purpose, Purpose::Undo(_))
    }

    /// Returns the policy of a write under an xid.
    pub(super) fn policy(&self) -> Option<&'a Policy> {
        if let Purpose::Undo(policy) = self.purpose { Some(policy) } else { None }
    }

    pub(super) fn charset(&self) -> Charset {
        self.text.statement.dialect.charset
    }

    pub(super) fn same_table(&self, a: &str, b: &str) -> bool {
        a == b || (self.settings.folds_table_names && a.to_lowercase() == b.to_lowercase())
    }

    /// Whether `t` or `schema.t` means this reference.
    pub(super) fn refers_to(&self, qualifier: &[String], reference: &TableRef) -> bool {
        let schema = reference.schema.as_ref().or(self.settings.schema.as_ref());
        let named = |name: &str| self.same_table(name, reference.alias.as_ref().unwrap_or(&reference.table));
        match qualifier {
            [name] => named(name),
            [within, name] => named(name) && schema.is_some_and(|schema| self.same_table(schema, within)),
            _ => false,
        }
    }

    /// `alias.`, as the client spelled it.
    pub(super) fn qualifier(&self, reference: &TableRef) -> Sql {
        let mut sql = self.text.sql();
        for at in reference.qualifier.clone() {
            sql.push_bytes(self.text.statement.token(at));
        }
        sql.push(".");
        sql
    }

    pub(super) async fn find(&mut self, reference: &TableRef) -> Step<Option<Arc<Table>>, I> {
        let Some(schema) = reference.schema.clone().or_else(|| self.settings.schema.clone()) else { return Ok(None) };
        let table = self.io.table(&TableName { schema, table: reference.table.clone() }).await?;
        if self.settings.null_finds_last_id && table.as_ref().is_some_and(|table| self.may_test_id_for_null(table)) {
            let cause = "under sql_auto_is_null, its IS NULL may find other rows each time that it is evaluated";
            return Err(Refused::new(cause, "compare with LAST_INSERT_ID(), or turn sql_auto_is_null off").into());
        }
        Ok(table)
    }

    /// Whether the statement may apply `IS NULL` to an auto-increment column, of this table or in a subquery.
    fn may_test_id_for_null(&self, table: &Table) -> bool {
        let statement = self.text.statement;
        let has_subquery = statement.span().skip(1).any(|at| statement.is(at, "SELECT"));
        let is_other_column = |at: usize| {
            let column = statement.name(at).ok().and_then(|name| table.column(&name).map(|at| &table.columns[at]));
            !has_subquery && statement.is_name(at) && column.is_none_or(|column| !column.auto_increment)
        };
        statement.span().any(|at| {
            statement.are(at, &["ISNULL", "("]) || (statement.are(at + 1, &["IS", "NULL"]) && !is_other_column(at))
        })
    }

    /// The place in `images` of a table that the statement writes.
    pub(super) fn enter(&mut self, table: Arc<Table>, fires: Fires) -> Result<usize, Refused> {
        self.policy().map_or(Ok(()), |policy| policy.admit_captured(&table))?;
        let triggers_allowed = self.check_triggers(&table, fires)?;
        if table.follows_time_zone && !self.settings.in_utc && self.needs_proof() {
            let cause = format!("a generated column or an index of {} depends on the time zone", table.name);
            return Err(Refused::new(cause, "write it with time_zone = '+00:00', or compute it from a DATETIME"));
        }
        if let Some(known) = self.images.tables.iter().position(|images| images.layout.table.name == table.name) {
            return Ok(known);
        }
        let (layout, before, after) = (Arc::new(Layout::new(table)?), BTreeMap::new(), BTreeMap::new());
        self.images.tables.push(TableImages { layout, triggers_allowed, before, after, shrinks: false });
        Ok(self.images.tables.len() - 1)
    }

    fn check_triggers(&self, table: &Table, fires: Fires) -> Result<bool, Refused> {
        let Some(policy) = self.policy() else { return Ok(true) };
        let Triggers { insert, update, delete, hidden } = table.triggers;
        let name = &table.name;
        if policy.captures_with_triggers && policy.rules.allows_triggers(name) {
            Ok(true)
        } else if hidden {
            Err(hidden_triggers(name))
        } else if (fires.update && update) || (fires.insert_and_delete && (insert || delete)) {
            let cause = format!("it or its undo would fire a trigger on {name}");
            Err(Refused::new(cause, "drop the trigger, or accept its effects with --allow-triggers").of(Cause::Trigger))
        } else {
            Ok(false)
        }
    }

    pub(super) fn layout(&self, table: usize) -> Arc<Layout> {
        self.images.tables[table].layout.clone()
    }

    /// Ends a locking read. The limit overrides `sql_select_limit`, and stops a read that is too large early.
    pub(super) fn tail(&self, lock: &str) -> String {
        format!(" LIMIT {} {lock}", self.limits.rows + 1)
    }

    pub(super) fn by_key<'k>(&self, layout: &Layout, keys: impl IntoIterator<Item = &'k Key>, lock: &str) -> Vec<Sql> {
        layout.lookups(&layout.select(self.charset(), true, true), &layout.key, keys, &self.tail(lock))
    }

    pub(super) async fn read(&mut self, queries: Vec<Sql>) -> Step<Vec<Row>, I> {
        let rows = if queries.is_empty() { Vec::new() } else { self.io.read(queries).await?.concat() };
        self.limits.check(rows.len(), 0)?;
        Ok(rows)
    }

    pub(super) async fn peek(&mut self, view: View, queries: Vec<Sql>) -> Step<Vec<Row>, I> {
        let mut rows = Vec::new();
        for query in queries {
            rows.extend(self.io.peek(view, query).await?);
            self.limits.check(rows.len(), 0)?;
        }
        Ok(rows)
    }

    pub(super) fn check_size(&self) -> Result<(), Refused> {
        let rows = || self.images.tables.iter().flat_map(|table| table.before.values());
        self.limits.check(rows().count(), rows().map(|row| size(row)).sum())
    }

    /// Takes the locks that this attempt lacks. The first call also learns whether the transaction is still active.
    pub(super) async fn lock(&mut self, mut locks: Vec<Lock>, holding: Holding) -> Step<(), I> {
        locks.retain(|lock| {
            let needed = self.taken.get(&lock.key).is_none_or(|&shared| shared && !lock.shared);
            if needed {
                self.taken.insert(lock.key, lock.shared);
            }
            needed
        });
        if locks.is_empty() && self.asked {
            return Ok(());
        }
        self.asked = true;
        self.io.lock(locks, holding).await
    }

    /// Takes the locks of keys that the statement names, before it locks any row.
    pub(super) async fn lock_named(&mut self, locks: Vec<Lock>) -> Step<(), I> {
        if locks.is_empty() { Ok(()) } else { self.lock(locks, Holding::Nothing).await }
    }

    pub(super) fn holds(&self, lock: &Lock) -> bool {
        self.taken.contains_key(&lock.key)
    }

    pub(super) async fn finish(mut self) -> Step<Images, I> {
        self.lock(self.images.locks(), Holding::TheseRows).await?;
        Ok(self.images)
    }
}

pub fn missing(reference: &TableRef) -> Refused {
    let cause = format!("the proxy's account cannot find the table {}, which may be a temporary one", reference.table);
    Refused::new(cause, "use a permanent table, and grant that account access to it").of(Cause::Table)
}

/// Refuses a write to a table that may have triggers which the proxy cannot see.
pub fn hidden_triggers(name: &TableName) -> Refused {
    let cause = format!("the proxy's account cannot see whether {name} has triggers");
    Refused::new(cause, "grant it the TRIGGER privilege").of(Cause::Setup)
}

pub fn unproved<E>(layout: &Layout) -> Stop<E> {
    let cause = format!("rowback could not tell which rows of {} it writes", layout.label);
    Stop::Retry(Refused::new(cause, "give key columns plain values that they can hold exactly, or try again"))
}
