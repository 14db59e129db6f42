//! Locks and reads the records of a repair request, and sets aside what must not or cannot be undone.
//!
//! Whoever may insert into `undo_log` can forge an orphan, since only a registered record has a digest at the
//! coordinator. So an orphan never leads the proxy outside its own schema, or to rowback's tables, not even to read.

use std::sync::Arc;

use super::stop::{Stop, without_values};
use super::{Worker, limit_silence, rows_of};
use crate::backend::{Database, Fields, Lease};
use crate::schema::Table;
use crate::types::{BranchRef, RepairRequest, same_name};
use crate::undo::{self, Compensation, Part, Record, TableChanges, Unreadable};

/// Bounds the orphans of one transaction in one database, packed or not. Parsing can take fifty times as much memory.
pub const MAX_ORPHAN_BYTES: usize = 16 << 20;
const MAX_ORPHAN_TABLES: usize = 1000;
const OWN_TABLES: [&str; 2] = ["undo_log", "rowback_identity"];

/// The undo records of a repair request, read under their row locks.
#[derive(Default)]
pub struct LockedRecords {
    /// The tables that can be compared with their images.
    pub record: Record,
    pub tables: Vec<Arc<Table>>,
    /// Why a record or a table is not in `record`.
    pub set_aside: Vec<(String, Option<TableChanges>)>,
    /// Of the records' bytes.
    pub hasher: blake3::Hasher,
}

impl Worker {
    /// Starts a transaction and locks the branches' undo records. Returns false if no record is left.
    pub(super) async fn lock_records(&self, lease: &mut Lease<'_>, branches: &[BranchRef]) -> Result<bool, Stop> {
        let limit = limit_silence(branches.iter().map(|branch| branch.record.parts).fold(0, u32::saturating_add));
        let [_, primary] = lease.begin(&format!("{limit};{}", Database::PRIMARY_QUERY)).await?;
        self.database.check_primary(&primary)?;
        let lock = |branch| format!("SELECT log_status FROM {} WHERE {} FOR UPDATE", self.log, rows_of(branch));
        let mut found = false;
        for branch in branches {
            found |= !lease.rows(&lock(branch)).await?.is_empty();
        }
        Ok(found)
    }

    /// Reads the request's records, which must be locked, and takes the metadata locks of their tables.
    pub(super) async fn gather(&self, lease: &mut Lease<'_>, request: &RepairRequest) -> Result<LockedRecords, Stop> {
        let mut locked = LockedRecords::default();
        let whole = self.read_records(lease, request, &mut locked).await?;
        locked.record.unchecked_references = whole.unchecked_references;
        locked.record.dangling = whole.dangling;
        for changes in whole.tables {
            let mut single = Record { tables: vec![changes], ..Record::default() };
            match self.admit(lease, &single, request.orphans).await? {
                Ok(tables) => {
                    locked.tables.extend(tables);
                    locked.record.tables.extend(single.tables);
                }
                Err(why) => locked.set_aside.push((why, single.tables.pop())),
            }
        }
        Ok(locked)
    }

    async fn read_records(
        &self,
        lease: &mut Lease<'_>,
        request: &RepairRequest,
        locked: &mut LockedRecords,
    ) -> Result<Record, Stop> {
        let mut records = Vec::new();
        let mut packed_room = MAX_ORPHAN_BYTES;
        let mut room = MAX_ORPHAN_BYTES;
        for branch in &request.branches {
            let xid = &branch.xid;
            let id = branch.record.branch;
            let from = format!("{} WHERE {}", self.log, rows_of(branch));
            let size = lease.rows(&format!("SELECT SUM(LENGTH(rollback_info)), MIN(log_created) FROM {from}")).await?;
            let Some((bytes, written)) = size.first().and_then(|row| Some((row.parsed(0)?, row.text(1)))) else {
                continue;
            };
            if request.orphans && bytes > packed_room {
                locked.set_aside.push((Unreadable::TooLarge.to_string(), None));
                continue;
            }
            packed_room = packed_room.saturating_sub(bytes);
            let rows = lease.rows(&format!("SELECT context, rollback_info FROM {from} ORDER BY branch_id")).await?;
            rows.iter().flatten().for_each(|cell| undo::hash_value(&mut locked.hasher, cell.as_deref()));
            let parts: Vec<_> = rows.iter().map(|row| Part::from_row(row)).collect();
            let decoded = match request.orphans {
                true => undo::decode_orphan(xid, id, &parts, &mut room),
                false => undo::decode(xid, id, &parts, Some(branch.record.digest))
                    .map(|record| self.with_allowed_triggers(record)),
            };
            match decoded {
                Ok(record) => records.push((written, record)),
                Err(newer @ Unreadable::Newer(_)) if !request.orphans => return Err(newer.into()),
                Err(unreadable) => locked.set_aside.push((unreadable.to_string(), None)),
            }
        }
        records.sort_by(|one, other| one.0.cmp(&other.0));
        let mut records: Vec<_> = records.into_iter().map(|(_, record)| record).collect();
        let whole = if request.orphans { undo::merge(records) } else { records.pop().unwrap_or_default() };
        if whole.tables.len() > MAX_ORPHAN_TABLES && request.orphans {
            locked.set_aside.push((Unreadable::TooLarge.to_string(), None));
            return Ok(Record::default());
        }
        Ok(whole)
    }

    /// Takes the metadata lock of the record's one table and gives its metadata, or says why that table is set aside.
    async fn admit(
        &self,
        lease: &mut Lease<'_>,
        single: &Record,
        orphan: bool,
    ) -> Result<Result<Vec<Arc<Table>>, String>, Stop> {
        let name = &single.tables[0].name;
        if orphan && (name.schema != self.database.schema() || OWN_TABLES.iter().any(|own| same_name(own, &name.table)))
        {
            let name = name.to_string().escape_debug().to_string();
            return Ok(Err(format!("a record that was not registered may not write to {name}")));
        }
        let fitting = async {
            let tables = self.hold(lease, single).await?.tables;
            Compensation::new(single, tables.iter().map(Arc::as_ref), lease.max_packet_bytes())?;
            // A table can have a definition and no readable rows.
            let readable = lease.run(&format!("SELECT 1 FROM {} LIMIT 1", name.quoted())).await;
            readable.map_err(|error| Stop::refused(error, single))?;
            Ok(tables)
        };
        match fitting.await {
            Ok(tables) => Ok(Ok(tables)),
            // A forged name can be one that the server will not even look up.
            Err(Stop::Database(error)) if orphan && error.code().is_some() && !error.is_lock_conflict() => {
                Ok(Err(without_values(&error)))
            }
            Err(stop @ Stop::Database(_)) => Err(stop),
            Err(stop) => Ok(Err(stop.to_string())),
        }
    }
}
