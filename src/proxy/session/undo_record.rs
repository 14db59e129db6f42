//! Inserts a branch's undo record in the client's own transaction.
//!
//! A record names the children that dangled before the branch wrote. There are almost never any, so the record is
//! inserted while a side read looks for them, and is replaced if it finds some.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::batch::{self, PACKET_SLACK_BYTES};
use super::client::Client;
use super::error::{Error, Result, is_denied};
use crate::backend::Instance;
use crate::plan::{Cause, Refused, Sql};
use crate::proxy::connection::Reply;
use crate::schema::Table;
use crate::types::{BranchId, RecordRef, Visibility, Xid};
use crate::undo::{Dangling, DanglingSearch, Encoder, TableChanges};
use crate::wire::error_code;

/// A longer record is split, so that no packet nears a limit of the server's or of its replicas'.
const RECORD_STATEMENT_BYTES: usize = 2 << 20;

/// A longer record is encoded on another thread, where it holds up no other connection.
pub const LARGE_RECORD_BYTES: usize = 256 * 1024;

/// How many changed rows one side read asks about.
const ROWS_PER_SEARCH: usize = 500;

const SAVEPOINT: &str = "SAVEPOINT rowback_record";

/// Inserts the record, and returns what the coordinator must know of it.
pub async fn store(client: &mut Client<'_>, xid: &Xid, encoder: Encoder) -> Result<RecordRef> {
    // Phase two follows the database's address, and would not find a record on a server which that has left.
    let instance = client.instance().await?;
    let encoder = Arc::new(encoder);
    let related = related_tables(&instance, &encoder).await?;
    let mut search = DanglingSearch::default();
    let mut chunks = chunks(&encoder, &related);
    let Some(first) = next_query(&mut search, &mut chunks) else { return insert(client, xid, &encoder, None).await };
    let finding = find_dangling(&instance, search, first, chunks);
    let (inserted, dangling) = tokio::join!(insert(client, xid, &encoder, Some(SAVEPOINT)), finding);
    let record = inserted?;
    let dangling = dangling?;
    if dangling.is_empty() {
        return Ok(record);
    }
    batch::ok(client.connection, format!("ROLLBACK TO {SAVEPOINT}").as_bytes()).await?;
    insert(client, xid, &Arc::new(encoder.with_dangling(&dangling)), None).await
}

/// A table of the record that has or is the target of a foreign key.
struct Related {
    /// Its place in the record.
    place: usize,
    table: Arc<Table>,
    /// The tables that refer to it.
    children: Vec<Arc<Table>>,
}

async fn related_tables(instance: &Instance, encoder: &Encoder) -> Result<Vec<Related>> {
    let mut related = Vec::new();
    for (place, name) in encoder.tables().enumerate().filter(|_| encoder.checks_references()) {
        let table = instance.catalog().table(name).await?;
        let Some(table) = table.filter(|table| !table.children.is_empty() || !table.parents.is_empty()) else {
            continue;
        };
        let mut children = Vec::new();
        for key in &table.children {
            children.extend(instance.catalog().table(&key.child).await?);
        }
        related.push(Related { place, table, children });
    }
    Ok(related)
}

/// The changes of the related tables, a few rows at a time.
type Chunks<'r> = Box<dyn Iterator<Item = (&'r Related, TableChanges)> + Send + 'r>;

fn chunks<'r>(encoder: &'r Encoder, related: &'r [Related]) -> Chunks<'r> {
    Box::new(related.iter().flat_map(|one| encoder.changes(one.place, ROWS_PER_SEARCH).map(move |rows| (one, rows))))
}

fn next_query(search: &mut DanglingSearch, chunks: &mut Chunks) -> Option<String> {
    chunks.find_map(|(related, changes)| search.query(&changes, &related.table, &related.children))
}

async fn find_dangling(
    instance: &Instance,
    mut search: DanglingSearch,
    first: String,
    mut chunks: Chunks<'_>,
) -> Result<Vec<Dangling>> {
    let mut next = Some(first);
    while let Some(query) = next {
        search.note(&instance.side_read(Visibility::Committed, &query).await?);
        next = next_query(&mut search, &mut chunks);
    }
    Ok(search.finish())
}

/// Inserts the record under a new branch id. A statement that goes `first` shares a round trip with the first part.
async fn insert(client: &mut Client<'_>, xid: &Xid, encoder: &Arc<Encoder>, first: Option<&str>) -> Result<RecordRef> {
    let variables = client.variables().await?;
    let database = &client.context.database;
    let room = RECORD_STATEMENT_BYTES.min(variables.max_packet_bytes.saturating_sub(PACKET_SLACK_BYTES));
    let encode = {
        let xid = xid.clone();
        let database = database.clone();
        let encoder = encoder.clone();
        move || encoder.statements(&xid, BranchId::random(), room, database.schema())
    };
    let encoded = if encoder.bytes() > LARGE_RECORD_BYTES {
        spawn_blocking(encode).await.map_err(|_| Error::out_of_step("a record was not encoded"))?
    } else {
        encode()
    };
    let (record, statements) =
        encoded.map_err(|cause| Refused::new(cause, "write in smaller local transactions").of(Cause::Limit))?;
    // Some of Seata's tables have an auto-increment column, which the client's LAST_INSERT_ID() must not show.
    let mut last = None;
    if database.undo_log_has_auto_increment() {
        last = Some(format!("DO LAST_INSERT_ID({})", batch::last_insert_id(client.connection).await?));
    }
    let mut together = Vec::from_iter(first.map(|first| first.as_bytes().to_vec()));
    for statement in statements.chain(last) {
        together.push(Sql::new(variables.dialect.charset).push(&statement).finish()?.to_vec());
        for reply in batch::each(client.connection, &std::mem::take(&mut together)).await? {
            match reply {
                Reply::Ok(_) => {}
                Reply::Err(error) => return Err(explain_missing_table(Error::Server(error), database.schema())),
                _ => return Err(Error::out_of_step("a statement gave rows")),
            }
        }
    }
    Ok(record)
}

/// Turns the server's error for an `undo_log` that is missing or out of the client's reach into a refusal.
fn explain_missing_table(error: Error, schema: &str) -> Error {
    match error {
        Error::Server(cause)
            if is_denied(&cause) || matches!(cause.code, error_code::BAD_FIELD_ERROR | error_code::NO_SUCH_TABLE) =>
        {
            let cause = format!("its undo record cannot be stored in {schema}.undo_log ({cause})");
            Refused::new(cause, "run rowback init, and grant this account INSERT on that table").of(Cause::Setup).into()
        }
        other => other,
    }
}
