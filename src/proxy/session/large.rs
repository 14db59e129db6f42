//! What a large write goes through before it is parsed whole: the limits of a branch, and the write budget.

use super::client::Client;
use super::error::{Error, Result};
use super::request::Request;
use super::temporary::{self, Moment};
use super::transaction::Transaction;
use crate::proxy::budget::Exhausted;
use crate::sql::{Insert, Parsed, Remainder, Statement};
use crate::types::TableName;

/// How many copies of a statement's text are held while it runs.
const TEXT_COPIES: usize = 3;
const TOKEN_BYTES: usize = 8;

/// How many copies of a row are held at the peak: as read, as an image, and in the undo record.
const ROW_COPIES: usize = 3;

/// What a row takes besides its bytes: its key, its global lock, and its entries in maps.
const ROW_OVERHEAD_BYTES: usize = 400;

/// Estimates the memory of rows that hold this many bytes in all.
pub fn rows_cost(rows: usize, bytes: usize) -> usize {
    rows * ROW_OVERHEAD_BYTES + bytes * ROW_COPIES
}

/// Refuses an `INSERT` that lists more than a branch may hold. `request` has only its head.
pub async fn check_limits(
    client: &mut Client<'_>,
    transaction: &Transaction,
    request: Request<'_>,
    head: &Parsed,
    remainder: &Remainder,
) -> Result<()> {
    let Parsed::Insert(Insert { table, .. }) = head else { return Ok(()) };
    let Err(refused) = client.context.limits().check(remainder.rows + 1, remainder.literal_bytes) else {
        return Ok(());
    };
    // The limits are on images, and writes to some tables have none.
    let variables = client.variables().await?;
    let Some(schema) = table.schema.clone().or_else(|| variables.for_plan.schema.clone()) else { return Ok(()) };
    let instance = client.instance().await?;
    instance.catalog().refresh().await?;
    let Some(table) = instance.catalog().table(&TableName { schema, table: table.table.clone() }).await? else {
        return Ok(());
    };
    let has_no_images = client.context.table_policy(transaction).await?.skips(&table)
        || temporary::leave_out(client, request, head, Moment::BeforeCapture).await?.is_some();
    if has_no_images { Ok(()) } else { Err(refused.into()) }
}

/// Waits until the session's share of the budget covers a write's text and tokens, and the rows that it lists.
/// Other rows are charged as they are read.
pub async fn admit(client: &mut Client<'_>, statement: &Statement<'_>) -> Result<()> {
    let (tokens, listed) = statement.remainder().map_or((0, 0), |remainder| {
        (remainder.tokens, if remainder.rows > 0 { rows_cost(remainder.rows, statement.text.len()) } else { 0 })
    });
    let own = statement.text.len() * TEXT_COPIES + (statement.span().len() + tokens) * TOKEN_BYTES;
    let id = client.connection.id();
    let share = &mut client.connection.share;
    // Asked for at once, it is not held in part while the rest is awaited.
    let admitted = async {
        share.reserve(own + listed).await?;
        share.charge(own).await
    };
    tokio::select! {
        biased;
        admitted = admitted => admitted.map_err(|Exhausted| Error::BudgetExhausted),
        () = client.context.interrupted(id) => Err(Error::interrupted()),
    }
}
