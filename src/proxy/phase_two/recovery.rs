//! Reads and stores the facts in the database that the coordinator checks its store against.

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};

use super::Worker;
use super::locked_records::MAX_ORPHAN_BYTES;
use super::stop::without_values;
use crate::backend::{Database, Error, Fields};
use crate::rpc::RecoveryProbe;
use crate::types::{BranchId, BranchRef, LogPosition, Orphan, RecordRef, Standing, Xid};
use crate::undo::{self, OURS, Part, TableChanges};

const PAGE_ROWS: usize = 500;
/// A forged record is cut to what the coordinator takes, so that it is listed all the same.
const MAX_TABLES: usize = 1000;
const MAX_NAME_CHARS: usize = 129;

fn explained<'a, T: 'a>(work: impl Future<Output = Result<T, Error>> + Send + 'a) -> BoxFuture<'a, Result<T, String>> {
    work.map_err(|error| without_values(&error)).boxed()
}

impl Worker {
    /// Stores a log position in the database, unless this worker has stored it or a later one.
    pub(super) async fn store_position(&self, position: LogPosition) -> Result<(), Error> {
        let mut stored = self.stored_position.lock().await;
        if *stored < position {
            self.database.store_position(position).await?;
            *stored = position;
        }
        Ok(())
    }
}

impl RecoveryProbe for Worker {
    fn standing(&self) -> BoxFuture<'_, Result<Standing, String>> {
        explained(self.database.standing())
    }

    fn store_position(&self, position: LogPosition) -> BoxFuture<'_, Result<(), String>> {
        explained(self.store_position(position))
    }

    fn records(&self, after: Option<(Xid, BranchId)>) -> BoxFuture<'_, Result<Vec<(Xid, BranchId)>, String>> {
        explained(async move {
            let after = after.map(|(xid, id)| format!(" AND (xid>'{xid}' OR (xid='{xid}' AND branch_id>{id}))"));
            // The first row of each record.
            let page = format!(
                "SELECT xid, branch_id FROM {} WHERE {OURS} AND branch_id>=0 AND branch_id%{}=0 \
                 AND xid REGEXP '^[A-Za-z0-9._-]{{1,64}}$'{} ORDER BY xid, branch_id LIMIT {PAGE_ROWS}",
                self.log,
                BranchId::MAX_PARTS,
                after.unwrap_or_default()
            );
            let rows = self.database.writer().await?.rows(&page).await?;
            Ok(rows.iter().filter_map(|row| row.parsed(0).zip(row.parsed(1).map(BranchId))).collect())
        })
    }

    fn prepared(&self) -> BoxFuture<'_, Result<Vec<(Xid, BranchId)>, String>> {
        explained(self.database.prepared_branches())
    }

    fn describe(&self, xid: Xid, branch: BranchId) -> BoxFuture<'_, Result<Option<Orphan>, String>> {
        explained(async move {
            let last = branch.0.saturating_add(BranchId::MAX_PARTS - 1);
            let from = format!("{} WHERE {OURS} AND xid='{xid}' AND branch_id BETWEEN {branch} AND {last}", self.log);
            let size = format!("SELECT MAX(branch_id)-{branch}+1, SUM(LENGTH(rollback_info)) FROM {from}");
            let mut lease = self.database.writer().await?;
            let [primary, size] = lease.each(&format!("{};{size}", Database::PRIMARY_QUERY)).await?;
            // A replica may still show a record that is deleted.
            self.database.check_primary(&primary)?;
            let Some((parts, bytes)) = size.first().and_then(|row| row.parsed(0).zip(row.parsed::<usize>(1))) else {
                return Ok(None);
            };
            let read = format!("SELECT context, rollback_info FROM {from} ORDER BY branch_id");
            let rows = if bytes <= MAX_ORPHAN_BYTES { lease.rows(&read).await? } else { Vec::new() };
            let rows: Vec<_> = rows.iter().map(|row| Part::from_row(row)).collect();
            // One that is damaged or too large is listed too: it can be committed, and it blocks a rollback.
            let record = undo::decode_orphan(&xid, branch, &rows, &mut { MAX_ORPHAN_BYTES }).unwrap_or_default();
            let shorten = |table: &TableChanges| format!("{:.MAX_NAME_CHARS$}", table.name.to_string()).into();
            let tables = record.tables.iter().take(MAX_TABLES).map(shorten).collect();
            Ok(Some(Orphan { branch: BranchRef { xid, record: RecordRef { branch, parts, digest: [0; 16] } }, tables }))
        })
    }
}
