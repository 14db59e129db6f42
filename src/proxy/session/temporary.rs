//! Temporary tables. They belong to the session and are not undone, so a write to them alone is simply relayed.
//!
//! Only `SHOW CREATE TABLE` on the client's own connection says that a name is temporary, and it is asked each time.
//! What is remembered only spares the question: a table that is wrongly taken for permanent goes to capture, which
//! refuses it.

use std::collections::HashSet;

use super::batch::{self, SMALL_RESULT_BYTES, text_of};
use super::client::Client;
use super::error::{Error, Result};
use super::request::{Request, Via};
use super::variables::Variables;
use super::verb::{Verb, mentions};
use crate::plan::{Cause, Refused, Row, Sql};
use crate::proxy::connection::Reply;
use crate::schema::Storage;
use crate::sql::{Assignment, Change, ChangeAction, Charset, Dialect, From, Parsed, Statement, TableRef};
use crate::types::TableName;
use crate::wire::error_code as code;

/// How many names a session remembers as permanent.
const MAX_PERMANENT_NAMES: usize = 256;

/// How many tables of one statement are asked about. The servers join no more.
const MAX_TABLES: usize = 61;

/// What a session's statements suggest about its temporary tables.
#[derive(Default)]
pub struct TemporaryTables {
    /// It may have some. Other sessions are spared the question.
    are_likely: bool,
    /// The names that were not temporary, with no statement since that could have changed that.
    permanent: HashSet<TableName>,
}

impl TemporaryTables {
    /// Whether to ask about a statement's tables before it runs.
    pub fn are_likely(&self) -> bool {
        self.are_likely
    }

    /// Follows a statement that the database saw as the client wrote it.
    pub fn note(&mut self, sql: &[u8], verb: Verb) {
        // `SET` and `PREPARE` may hold the text of dynamic SQL.
        if matches!(verb, Verb::Other | Verb::Setting | Verb::Quiet) && !self.are_likely {
            self.are_likely = mentions(sql, b"temporary");
        }
        if verb == Verb::Other {
            self.permanent.clear();
        }
    }

    fn note_permanent(&mut self, name: TableName) {
        if self.permanent.len() >= MAX_PERMANENT_NAMES {
            self.permanent.clear();
        }
        self.permanent.insert(name);
    }
}

/// When the server is asked about a statement's tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moment {
    BeforeCapture,
    /// A stored program can create a temporary table unseen, and capture's refusal is then the first sign of it.
    AfterRefusal,
}

/// What is left to capture of a write to temporary tables alone.
const NOTHING: Parsed = Parsed::Read { locking: Vec::new() };

/// A temporary table that a statement names.
struct Temporary<'a> {
    reference: &'a TableRef,
    /// The names of its columns, if they are needed to tell which table an `UPDATE` writes.
    columns: Vec<String>,
}

/// Asks the server which tables of a write or a locking read are temporary, and returns the statement without them, or
/// `None` if there are none. Joined with others, they count as derived tables, which are neither written nor locked.
pub async fn leave_out(
    client: &mut Client<'_>,
    request: Request<'_>,
    parsed: &Parsed,
    moment: Moment,
) -> Result<Option<Parsed>> {
    let references: Vec<&TableRef> = match parsed {
        Parsed::Insert(insert) => vec![&insert.table],
        Parsed::Change(change) => change.from.tables.iter().collect(),
        Parsed::Read { locking } => locking.iter().flat_map(|block| &block.from.tables).collect(),
        Parsed::Control(_) | Parsed::Empty => Vec::new(),
    };
    let variables = client.variables().await?;
    let needs_columns = matches!(parsed, Parsed::Change(change @ Change { action: ChangeAction::Update(_), .. }) if !change.from.is_single());
    let mut found = Vec::new();
    for reference in references.into_iter().take(MAX_TABLES) {
        let Some(schema) = reference.schema.clone().or_else(|| variables.for_plan.schema.clone()) else { continue };
        let name = TableName { schema, table: reference.table.clone() };
        if is_temporary(client, request, &variables, &name, moment).await? {
            let columns = if needs_columns { columns(client, &variables, &name).await? } else { Vec::new() };
            found.push(Temporary { reference, columns });
        }
    }
    if found.is_empty() { Ok(None) } else { Ok(Some(without(request.statement, parsed, &found)?)) }
}

/// Whether the statement will find a temporary table under this name, and may run on it now.
async fn is_temporary(
    client: &mut Client<'_>,
    request: Request<'_>,
    variables: &Variables,
    name: &TableName,
    moment: Moment,
) -> Result<bool> {
    if moment == Moment::BeforeCapture && client.server.temporary.permanent.contains(name) {
        return Ok(false);
    }
    let mut text = definition(client, variables, name).await?;
    if !text.starts_with(b"CREATE TEMPORARY ") {
        client.server.temporary.note_permanent(name.clone());
        return Ok(false);
    }
    client.server.temporary.are_likely = true;
    client.server.temporary.permanent.remove(name);

    let dialect = Dialect::new(variables.dialect.server, "", Charset::UTF8);
    if Statement::first(&text, dialect).0.engine().is_none() {
        // Some modes leave a table's options out.
        batch::ok(client.connection, b"SET SESSION sql_mode=''").await?;
        let whole = definition(client, variables, name).await;
        let restored = batch::ok(client.connection, variables.sql_mode_statement().as_bytes()).await;
        restored.map_err(|_| Error::out_of_step("sql_mode could not be restored"))?;
        text = whole?;
    }
    let (definition, _) = Statement::first(&text, dialect);
    if definition.has_forwarding_engine() {
        let cause = format!("the temporary table {name} passes its writes on to other tables");
        return Err(Refused::new(cause, Refused::RUN_OUTSIDE).of(Cause::Table).into());
    }

    let is_prepared = !matches!(request.via, Via::Query(_));
    if !is_prepared && moment == Moment::BeforeCapture {
        return Ok(true);
    }
    let Some(hidden) = client.instance().await?.catalog().table(name).await? else { return Ok(true) };
    // A statement that was prepared for a view goes on writing through that.
    let may_keep_view = is_prepared && hidden.storage == Storage::View;
    // Capture may have run the statement already, and only InnoDB has then taken it back.
    let may_have_run = moment == Moment::AfterRefusal && definition.engine().as_deref() != Some("INNODB");
    Ok(!may_keep_view && !may_have_run)
}

/// Returns a table's definition as the session sees it, or nothing if it sees no such table.
async fn definition(client: &mut Client<'_>, variables: &Variables, name: &TableName) -> Result<Vec<u8>> {
    let rows = show(client, variables, "SHOW CREATE TABLE ", name).await?;
    Ok(rows.first().map(|row| cell(row, 1)).unwrap_or_default())
}

async fn columns(client: &mut Client<'_>, variables: &Variables, name: &TableName) -> Result<Vec<String>> {
    let rows = show(client, variables, "SHOW COLUMNS FROM ", name).await?;
    Ok(rows.iter().filter_map(|row| Some(variables.dialect.charset.decode(&cell(row, 0))?.into_owned())).collect())
}

/// Returns a cell without zero bytes, as `character_set_results` may be UTF-16.
fn cell(row: &Row, place: usize) -> Vec<u8> {
    row.get(place).into_iter().flatten().flatten().copied().filter(|&byte| byte != 0).collect()
}

/// Runs a `SHOW` about a table. One that the session cannot see gives no rows.
async fn show(client: &mut Client<'_>, variables: &Variables, verb: &str, name: &TableName) -> Result<Vec<Row>> {
    if !client.server.diagnostics.has_found_rows() {
        let rows = batch::rows(client.connection, b"SELECT CAST(FOUND_ROWS() AS BINARY) LIMIT 1").await?;
        client
            .server
            .diagnostics
            .save_counts(None, rows.iter().flatten().find_map(|count| text_of(count).parse().ok()));
    }
    let mut sql = Sql::new(variables.dialect.charset);
    client.connection.send_query(sql.push(verb).push(&name.quoted()).finish()?);
    match client.connection.read_result(SMALL_RESULT_BYTES).await? {
        Reply::Rows(set) => batch::split(&set),
        // The first may have ended the transaction, and the second is how the client stops the statement.
        Reply::Err(error) if matches!(error.code, code::LOCK_DEADLOCK | code::QUERY_INTERRUPTED) => {
            Err(Error::Server(error))
        }
        _ => Ok(Vec::new()),
    }
}

/// Returns the statement without these temporary tables, of which there is at least one.
fn without(statement: &Statement, parsed: &Parsed, found: &[Temporary]) -> std::result::Result<Parsed, Refused> {
    if let Parsed::Insert(_) = parsed {
        return Ok(NOTHING);
    }
    let mut joined = parsed.clone();
    match &mut joined {
        Parsed::Change(change) => match writes(statement, change, found) {
            Writes { temporary: true, permanent: false } => return Ok(NOTHING),
            Writes { temporary: false, .. } => count_as_derived(&mut change.from, found),
            _ => {
                let cause = "it may write both a temporary table and a permanent one";
                let remedy = "write them in separate statements, and qualify each column with its table";
                return Err(Refused::new(cause, remedy).of(Cause::Table));
            }
        },
        Parsed::Read { locking } => {
            locking.iter_mut().for_each(|block| count_as_derived(&mut block.from, found));
            locking.retain(|block| !block.from.tables.is_empty());
        }
        _ => {}
    }
    Ok(joined)
}

fn count_as_derived(from: &mut From, found: &[Temporary]) {
    let named = from.tables.len();
    from.tables.retain(|reference| !found.iter().any(|table| table.reference == reference));
    from.derived += named - from.tables.len();
}

/// The kinds of table that an `UPDATE` or a `DELETE` may write.
#[derive(Default)]
struct Writes {
    temporary: bool,
    permanent: bool,
}

fn writes(statement: &Statement, change: &Change, found: &[Temporary]) -> Writes {
    let is_temporary = |reference: &TableRef| found.iter().any(|table| table.reference == reference);
    let has_permanent = !change.from.tables.iter().all(is_temporary);
    let mut writes = Writes::default();
    let mut qualified = change.clone();
    if let ChangeAction::Update(assignments) = &mut qualified.action {
        for Assignment { column, .. } in assignments.extract_if(.., |one| one.column.qualifier.is_empty()) {
            let mut columns = found.iter().flat_map(|table| &table.columns);
            let is_theirs =
                change.from.is_single() || columns.any(|name| name.to_lowercase() == column.name.to_lowercase());
            writes.temporary |= is_theirs;
            // The server rejects a name that two tables have, unless their join has merged the two columns.
            writes.permanent |= has_permanent && (!is_theirs || may_be_merged(statement, &change.from, &column.name));
        }
    }
    for target in qualified.targets() {
        writes.temporary |= is_temporary(target);
        writes.permanent |= !is_temporary(target);
    }
    writes
}

/// Whether a `NATURAL` join or a `USING` may make one column of two with this name.
fn may_be_merged(statement: &Statement, from: &From, column: &str) -> bool {
    let is_column = |at| statement.name(at).is_ok_and(|name| name.to_lowercase() == column.to_lowercase());
    from.span.clone().any(|at| {
        statement.is(at, "NATURAL") || (statement.are(at, &["USING", "("]) && statement.inside(at + 1).any(is_column))
    })
}
