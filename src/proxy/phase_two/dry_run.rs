//! What a keep and a force would each do to a blocked branch, found by trying them and rolling back.
//!
//! Showing a conflict and resolving it both come through here, under the row locks, so equal fingerprints mean that the
//! resolution meets what was shown.

use std::collections::BTreeMap;

use super::locked_records::LockedRecords;
use super::stop::Stop;
use crate::backend::Lease;
use crate::types::{Choice, Conflict, Findings, KeptRows, RepairRequest, Resolution, RowReport};
use crate::undo::{self, Compensation, Record, Shown, Strategy, Survey, UndoConflict};

/// Keeping a row can keep its parent, and so on. After this many rounds, the whole branch is kept.
const MAX_ROUNDS: usize = 16;
const MAX_SHOWN_ROWS: usize = 1000;
/// As JSON.
const MAX_SHOWN_BYTES: usize = 1 << 20;
const MAX_AUDIT_BYTES: usize = 32 << 20;
const MAX_REASON_CHARS: usize = 4000;
const FINGERPRINT_BYTES: usize = 16;
const BACK: &str = "ROLLBACK TO trial";

/// Why the rollback of orphan undo records is blocked.
pub const UNPROVEN: &str = "its undo records were found in the database rather than registered, so an application may \
                            have forged them; an operator must check the rows and resolve it";

const RESPELLED: &str = "a row that is not shown has one of its keys in another spelling, such as in capitals";

/// Why a resolution was not applied.
pub const STALE: &str = "the rows changed before an operator's resolution reached them";

/// What trying a keep and a force on a blocked branch has shown.
pub struct DryRun<'a> {
    request: &'a RepairRequest,
    locked: &'a LockedRecords,
    survey: Survey<'a>,
    reason: String,
    can_force: bool,
    fingerprint: String,
}

impl<'a> DryRun<'a> {
    /// Tries both choices, and leaves the rows locked and unchanged. Returns `None` if an ordinary rollback would
    /// succeed.
    pub async fn run(
        lease: &mut Lease<'_>,
        request: &'a RepairRequest,
        locked: &'a LockedRecords,
        compensation: &'a Compensation<'a>,
    ) -> Result<Option<Self>, Stop> {
        let answers = lease.run_all(compensation.waiting_reads().collect()).await?;
        let respelled = compensation.finds_respelled_keys(&answers);
        let survey = Survey::new(compensation, answers, &request.kept, request.orphans);
        let mut this =
            Self { request, locked, survey, reason: String::new(), can_force: false, fingerprint: String::new() };
        lease.run("SAVEPOINT trial").await?;

        let mut causes = Vec::from_iter(request.orphans.then(|| this.unproven()));
        causes.extend(this.survey.dispute());
        let disputed = !causes.is_empty();
        causes.extend(locked.set_aside.iter().map(|(why, _)| why.clone()));
        let conflict = this.narrow_the_keep(lease).await?;
        if disputed && locked.set_aside.is_empty() {
            let objection = if respelled { Some(RESPELLED.into()) } else { this.object_to_force(lease).await? };
            this.can_force = objection.is_none();
            causes.extend(objection.map(|why| format!("it cannot be forced, as {why}")));
        } else {
            causes.extend(conflict);
        }
        if causes.is_empty() {
            return Ok(None);
        }
        causes.dedup();
        this.reason = format!("{:.MAX_REASON_CHARS$}", causes.join("; "));

        let mut hasher = locked.hasher.clone();
        undo::hash_value(&mut hasher, Some(this.reason.as_bytes()));
        this.survey.shown(Choice::Keep).for_each(|row| row.hash(&mut hasher));
        this.fingerprint = hex::encode(&hasher.finalize().as_bytes()[..FINGERPRINT_BYTES]);
        Ok(Some(this))
    }

    /// Names every table, since a forger could hide a row beyond those that are shown.
    fn unproven(&self) -> String {
        let mut counts: BTreeMap<_, usize> = BTreeMap::new();
        self.locked.record.tables.iter().for_each(|table| *counts.entry(&table.name).or_default() += table.rows.len());
        let tables = counts.iter().map(|(name, rows)| format!("; they would write {rows} row(s) of {name}"));
        format!("{UNPROVEN}{}", tables.collect::<String>())
    }

    /// Writes the rows, or writes none and says why.
    pub async fn carry_out(&self, lease: &mut Lease<'_>, resolution: &Resolution) -> Result<Option<String>, Stop> {
        if self.fingerprint != resolution.fingerprint || (resolution.choice == Choice::Force && !self.can_force) {
            return Ok(Some(format!("{STALE}; {}", self.reason)));
        }
        self.attempt(lease, resolution.choice).await
    }

    /// Gives the conflict, if there is one, and then leaves nothing written.
    async fn attempt(&self, lease: &mut Lease<'_>, choice: Choice) -> Result<Option<String>, Stop> {
        match self.apply(lease, choice).await {
            Ok(()) => Ok(None),
            Err(stop @ Stop::Database(_)) => Err(stop),
            Err(stop) => self.take_back(lease).await.map(|()| Some(stop.to_string())),
        }
    }

    /// After an error, some rows may be written.
    async fn apply(&self, lease: &mut Lease<'_>, choice: Choice) -> Result<(), Stop> {
        let record = &self.locked.record;
        match write(lease, &self.survey, record, choice, Strategy::InPlace).await {
            Err(stop) if stop.may_yield_to_reinsertion() => lease.run(BACK).await?,
            outcome => return outcome,
        };
        write(lease, &self.survey, record, choice, Strategy::Reinsert).await
    }

    async fn take_back(&self, lease: &mut Lease<'_>) -> Result<(), Stop> {
        Ok(lease.run(BACK).await.map(drop)?)
    }

    /// Leaves out more rows until the rest can be restored. Gives the first conflict.
    async fn narrow_the_keep(&mut self, lease: &mut Lease<'_>) -> Result<Option<String>, Stop> {
        let mut first = None;
        for round in 1.. {
            let stop = match self.apply(lease, Choice::Keep).await {
                Ok(()) => break,
                Err(stop @ Stop::Database(_)) => return Err(stop),
                Err(stop) => stop,
            };
            let (probes, table) = match &stop {
                Stop::Conflict(UndoConflict::MissingParent { .. } | UndoConflict::DanglingChildren { .. }) => {
                    (self.survey.reference_probes(), None)
                }
                Stop::Duplicate { .. } => {
                    self.take_back(lease).await?;
                    (self.survey.unique_probes(), None)
                }
                Stop::Conflict(conflict) => (Vec::new(), conflict.table()),
                _ => (Vec::new(), None),
            };
            let answers = lease.run_all(probes.iter().map(|probe| &*probe.sql).collect()).await?;
            self.take_back(lease).await?;
            let problem = stop.to_string();
            let narrowed =
                round < MAX_ROUNDS && (self.survey.blame(probes, answers) || self.survey.give_up(table, &problem));
            let done = !narrowed && !self.survey.give_up(None, &problem);
            first.get_or_insert(problem);
            if done {
                break;
            }
        }
        self.take_back(lease).await?;
        Ok(first)
    }

    async fn object_to_force(&self, lease: &mut Lease<'_>) -> Result<Option<String>, Stop> {
        let mut bytes = 0_usize;
        for row in self.survey.shown(Choice::Force) {
            if let Some(column) = row.irreplaceable() {
                return Ok(Some(format!("the audit could not keep the value of column {column} exactly")));
            }
            bytes = bytes.saturating_add(row.report(Some(Choice::Force)).json_bytes());
            if bytes > MAX_AUDIT_BYTES {
                return Ok(Some(format!("its audit entry would be over {} MiB", MAX_AUDIT_BYTES >> 20)));
            }
        }
        // Even a write that is rolled back leaves traces, such as an auto-increment counter at its limit.
        if self.request.orphans {
            return Ok(self.survey.plan(Choice::Force, Strategy::InPlace).err().map(|conflict| conflict.to_string()));
        }
        let objection = self.attempt(lease, Choice::Force).await?;
        self.take_back(lease).await?;
        Ok(objection)
    }

    /// The audit of a keep also has the rows that were set aside, since their record is about to be deleted.
    fn rows(&self, audit: Option<Choice>) -> impl Iterator<Item = Shown<'_>> {
        let set_aside = self.locked.set_aside.iter().filter(move |_| audit == Some(Choice::Keep));
        let set_aside =
            set_aside.filter_map(|(why, table)| Some((why, table.as_ref()?))).flat_map(|(problem, table)| {
                table.rows.iter().map(move |change| Shown { table, added: &[], change, current: None, problem })
            });
        self.survey.shown(audit.unwrap_or(Choice::Keep)).chain(set_aside)
    }

    /// Returns the conflict to show. With a choice, the rows are those for its audit entry.
    pub fn findings(&self, audit: Option<Choice>) -> Findings {
        let (most, room) = audit.map_or((MAX_SHOWN_ROWS, MAX_SHOWN_BYTES), |_| (usize::MAX, MAX_AUDIT_BYTES));
        let mut bytes = 0_usize;
        let fits = |row: &RowReport| {
            bytes = bytes.saturating_add(row.json_bytes());
            bytes <= room
        };
        let conflict = Conflict {
            fingerprint: self.fingerprint.clone(),
            branch_id: self.request.branches[0].record.branch,
            reason: self.reason.clone(),
            can_force: self.can_force,
            row_count: self.rows(audit).count(),
            rows: self.rows(audit).take(most).map(|row| row.report(audit)).take_while(fits).collect(),
        };
        let ids = self.rows(audit).take(audit.map_or(0, |_| KeptRows::MAX_ROWS));
        Findings { conflict, row_ids: ids.map(|row| row.id()).collect() }
    }
}

async fn write(
    lease: &mut Lease<'_>,
    survey: &Survey<'_>,
    record: &Record,
    choice: Choice,
    strategy: Strategy,
) -> Result<(), Stop> {
    let plan = survey.plan(choice, strategy)?;
    let answers = lease.run_all(plan.statements().collect()).await;
    Ok(plan.verify(answers.map_err(|error| Stop::refused(error, record))?)?)
}
