//! Moves committed messages from `rowback_outbox` to the coordinator.
//!
//! A row is deleted once the coordinator has it. Every proxy of a database does this, and a gid that comes twice is one
//! message. A row that was written under an xid stays until that has committed; a rollback deletes it like any other,
//! and if an operator has kept it, it is dropped here.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::session::Context;
use crate::backend::{Database, Error, Fields};
use crate::rpc::Post;
use crate::schema::Cell;
use crate::types::{Status, Visibility, Xid};
use crate::wire::error_code;

/// The size of the largest payload of a message.
pub const MAX_PAYLOAD_BYTES: usize = 256 << 10;
const PAGE_ROWS: usize = 64;
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// After a client of this proxy has written a message, its commit is expected for this long.
const EAGER_FOR: Duration = Duration::from_secs(2);
const EAGER_LOOK_EVERY: Duration = Duration::from_millis(25);

/// Returns an id for a row of the outbox. Ids rise with time, so that the table grows at one end, and making them here
/// leaves the session's `LAST_INSERT_ID()` alone.
pub fn new_id() -> u64 {
    let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    (seconds / 64) << 37 | rand::random::<u64>() >> 27
}

/// Passes committed messages on to the coordinator, for as long as the proxy runs.
pub async fn relay(context: Arc<Context>) {
    let mut eager_until = Instant::now();
    let mut logged = None;
    loop {
        let failure = if context.link.is_up() { drain(&context).await.err() } else { None };
        let is_unused = |error: &Error| error.is_denied() || error.code() == Some(error_code::NO_SUCH_TABLE);
        let failure = failure.filter(|error| !is_unused(error) || Instant::now() < eager_until);
        if let Some(error) = failure.as_ref().filter(|_| failure != logged) {
            tracing::warn!(%error, "cannot pass on the messages in rowback_outbox; they stay there meanwhile");
        }
        logged = failure;
        sleep(EAGER_LOOK_EVERY).await;
        let pause = if Instant::now() < eager_until { Duration::ZERO } else { LOOK_EVERY };
        if timeout(pause, context.outbox_written.notified()).await.is_ok() {
            eager_until = Instant::now() + EAGER_FOR;
        }
    }
}

async fn drain(context: &Context) -> Result<(), Error> {
    let mut after = 0;
    let mut outcome = Ok(());
    loop {
        let columns = format!("id,gid,xid,url,IF(LENGTH(payload)<={MAX_PAYLOAD_BYTES},payload,NULL),retry_limit");
        let read = format!("SELECT {columns} FROM rowback_outbox WHERE id>{after} ORDER BY id LIMIT {PAGE_ROWS}");
        let page = context.database.side_read(Visibility::Committed, &read).await?;
        let Some(last) = page.last().and_then(|row| row.parsed::<u64>(0)) else { return outcome };
        after = last;
        // Another database may have this address by now.
        context.database.check_primary(&context.database.writer().await?.rows(Database::PRIMARY_QUERY).await?)?;
        let xids: HashSet<Xid> = page.iter().filter_map(|row| row.parsed(2)).collect();
        let fates: HashMap<_, _> =
            join_all(xids.iter().map(async |xid| (xid, fate(context, xid).await))).await.into_iter().collect();
        let having = |wanted: Fate| {
            let fate = |row: &[Cell]| match row.optional(2) {
                Some(_) => row.parsed::<Xid>(2).map_or(Fate::Wait, |xid| fates[&xid]),
                None => Fate::Send,
            };
            page.iter().filter(move |row| fate(row) == wanted)
        };
        let mut done: Vec<_> = having(Fate::Drop).map(|row| row.text(0)).collect();
        for passed in join_all(having(Fate::Send).map(|row| pass_on(context, row))).await {
            match passed {
                Ok(id) => done.push(id),
                // One that is refused must not hold up the others.
                Err(error) => outcome = Err(error),
            }
        }
        if !done.is_empty() {
            // `IN` scans a small table whatever the hint, and so would wait for the rows of open transactions.
            let ids = done.join(" UNION ALL SELECT ");
            let rows = format!(
                "(SELECT NULL AS id UNION ALL SELECT {ids}) done STRAIGHT_JOIN rowback_outbox FORCE INDEX (PRIMARY)"
            );
            context
                .database
                .writer()
                .await?
                .run(&format!("DELETE rowback_outbox FROM {rows} ON rowback_outbox.id=done.id"))
                .await?;
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Wait,
    Send,
    Drop,
}

/// Of the messages that a transaction has written.
async fn fate(context: &Context, xid: &Xid) -> Fate {
    let if_left = match context.link.status(xid).await {
        Ok(Status::Committed) => return Fate::Send,
        Ok(Status::RolledBack) => Fate::Drop,
        // Its outcome has expired. A rollback would have deleted the rows with their record, or had them dropped since.
        Ok(Status::Unknown) => Fate::Send,
        _ => return Fate::Wait,
    };
    let undone = format!("SELECT 1 FROM undo_log WHERE xid='{xid}'");
    let left = format!("SELECT 1 FROM rowback_outbox WHERE xid='{xid}' AND NOT EXISTS ({undone}) LIMIT 1");
    let is_left = context.database.side_read(Visibility::Committed, &left).await.is_ok_and(|rows| !rows.is_empty());
    if is_left { if_left } else { Fate::Wait }
}

/// Returns the row's id.
async fn pass_on(context: &Context, row: &[Cell]) -> Result<String, Error> {
    let id = row.text(0);
    let (Some(gid), Some(payload)) = (row.parsed(1), row.optional(4)) else {
        return Err(Error::Setup(format!("its row {id} was not written by outbox_send; delete it")));
    };
    let post = Post { gid, url: row.text(3), payload, retry_limit: row.parsed(5) };
    context.link.post(post).await.map_err(|refusal| Error::Setup(refusal.to_string()))?;
    Ok(id)
}
