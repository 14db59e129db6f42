//! Undoes one branch in one local transaction.
//!
//! A small branch takes four round trips, and one look for DDL: lock the record; lock the rows; write, read back, check
//! references and delete the record; commit.

use std::sync::Arc;

use super::stop::{Stop, without_values};
use super::{Worker, limit_silence, metadata, rows_of};
use crate::backend::{Database, Error, Lease, Rows};
use crate::schema::Table;
use crate::types::{BranchRef, KeptRows, RollbackOutcome};
use crate::undo::{self, Compensation, Part, Record, Strategy, TableChanges, UndoConflict};

/// An attempt that lost a race is repeated at once this often. Scans of a table without an index can deadlock each other.
const MAX_RACES: usize = 8;

/// The metadata of a record's tables, whose metadata locks are held.
pub struct Held {
    pub tables: Vec<Arc<Table>>,
    /// The answers to `Compensation::reads`, if the metadata was guessed rightly.
    rows: Option<Vec<Rows>>,
}

impl Worker {
    /// Restores a branch's rows and deletes its record. It commits only once `may_commit` has succeeded.
    pub(super) async fn roll_back(
        &self,
        branch: &BranchRef,
        kept: &KeptRows,
        may_commit: impl Future<Output = Result<(), Error>>,
    ) -> RollbackOutcome {
        let mut lease = match self.database.writer().await {
            Ok(lease) => lease,
            Err(error) => return Stop::from(error).into(),
        };
        let mut strategy = Strategy::InPlace;
        let mut races = 0;
        let found = loop {
            match self.attempt(&mut lease, branch, kept, strategy).await {
                Err(stop) if stop.may_yield_to_reinsertion() && strategy == Strategy::InPlace => {
                    strategy = Strategy::Reinsert
                }
                Err(stop) if stop.lost_a_race() && races < MAX_RACES => races += 1,
                found => break found,
            }
            lease.roll_back().await;
        };
        let ready = async {
            let found = found?;
            may_commit.await?;
            Ok::<_, Stop>(found)
        };
        let undone = match ready.await {
            Ok(true) => match lease.commit().await {
                Ok(()) => RollbackOutcome::Done,
                Err(error) => RollbackOutcome::Failed { reason: without_values(&error) },
            },
            Ok(false) => RollbackOutcome::NoRecord { server: lease.server().to_string() },
            Err(stop) => stop.into(),
        };
        lease.roll_back().await;
        undone
    }

    /// False if the record is gone.
    async fn attempt(
        &self,
        lease: &mut Lease<'_>,
        branch: &BranchRef,
        kept: &KeptRows,
        strategy: Strategy,
    ) -> Result<bool, Stop> {
        let Some(record) = self.lock_record(lease, branch).await? else { return Ok(false) };
        let is_kept = |table: &&TableChanges| table.rows.iter().any(|row| kept.may_hold(table.row_id(row)));
        if let Some(table) = record.tables.iter().find(|table| *kept != KeptRows::default() && is_kept(table)) {
            return Err(UndoConflict::KeptRows { table: table.name.clone() }.into());
        }
        let Held { tables, rows } = self.hold(lease, &record).await?;
        let compensation = Compensation::new(&record, tables.iter().map(Arc::as_ref), lease.max_packet_bytes())?;
        let rows = match rows {
            Some(rows) => rows,
            None => {
                lease.run_all(compensation.reads().collect()).await.map_err(|error| Stop::refused(error, &record))?
            }
        };
        let plan = match compensation.plan(rows, strategy) {
            // The copies that seem to be missing may only be locked.
            Err(UndoConflict::Conflicts(_)) if record.tables.iter().any(TableChanges::is_keyless) => {
                let rows = lease.run_all(compensation.waiting_reads().collect()).await;
                compensation.plan(rows.map_err(|error| Stop::refused(error, &record))?, strategy)?
            }
            planned => planned?,
        };
        let delete = self.delete(&rows_of(branch));
        let answers = lease.run_all(plan.statements().chain([&*delete]).collect()).await;
        plan.verify(answers.map_err(|error| Stop::refused(error, &record))?)?;
        Ok(true)
    }

    async fn lock_record(&self, lease: &mut Lease<'_>, branch: &BranchRef) -> Result<Option<Record>, Stop> {
        let log = &self.log;
        let rows = rows_of(branch);
        let read = format!("SELECT context, rollback_info FROM {log} WHERE {rows} ORDER BY branch_id FOR UPDATE");
        let limit = limit_silence(branch.record.parts);
        let [_, primary, parts] = lease.begin(&format!("{limit};{};{read}", Database::PRIMARY_QUERY)).await?;
        self.database.check_primary(&primary)?;
        if parts.is_empty() {
            return Ok(None);
        }
        let parts: Vec<_> = parts.iter().map(|row| Part::from_row(row)).collect();
        let record = undo::decode(&branch.xid, branch.record.branch, &parts, Some(branch.record.digest))?;
        Ok(Some(self.with_allowed_triggers(record)))
    }

    /// Takes the metadata locks of the record's tables, and returns their metadata.
    pub(super) async fn hold(&self, lease: &mut Lease<'_>, record: &Record) -> Result<Held, Stop> {
        let holds: Vec<_> = record.tables.iter().flat_map(|changes| metadata::hold(&changes.name)).collect();
        let holds = || holds.iter().map(String::as_str);

        // Metadata seldom changes, so the rows are read in the same round trip, by the metadata of last time.
        let guess = self.metadata.remembered(record).unwrap_or_default();
        let early = Compensation::new(record, guess.iter().map(Arc::as_ref), lease.max_packet_bytes()).ok();
        let mut answers = match early.as_ref().filter(|_| !guess.is_empty()) {
            None => None,
            Some(early) => match lease.run_all(holds().chain(early.reads()).collect()).await {
                Ok(answers) => Some(answers),
                Err(error) if error.code().is_none() || error.is_lock_conflict() => return Err(error.into()),
                // The guess may be to blame. Where it is not, the error comes again.
                Err(_) => None,
            },
        };
        let rows = answers.as_mut().map(|answers| answers.split_off(holds().len()));
        let answers = match answers {
            Some(answers) => answers,
            None => lease.run_all(holds().collect()).await.map_err(|error| Stop::refused(error, record))?,
        };
        let instance = self.database.instance_of(lease.server()).await?;
        let tables = self.metadata.current(instance.catalog(), record, &answers).await?;
        Ok(Held { rows: rows.filter(|_| tables == guess), tables })
    }
}
