//! Showing, resolving, abandoning and settling a transaction, and reading the audit.

use std::time::Duration;

use serde_bytes::ByteBuf;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Server;
use super::operations::Page;
use crate::coordinator::audit::{Action, Attribution, Entry, EntryId, Filed, Outcome};
use crate::coordinator::machine::Input;
use crate::coordinator::record::Resolving;
use crate::rpc::{Answer, Reply, Request, ToProxy};
use crate::types::{Choice, Conflict, Findings, Inspected, Receipt, Refusal, Resolution, Status, Xid};

const INSPECT_WITHIN: Duration = Duration::from_secs(15);
const MAX_INSPECTIONS: usize = 16;
const MAX_REASON_BYTES: usize = 2000;

/// Why an operator's repair was not carried out.
#[derive(Debug, thiserror::Error)]
pub enum RepairError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("{0}; nothing was done, so look again with `rowback tx show`")]
    Stale(String),
    #[error("nothing was forced ({0}); keep the rows, or put the cause right and retry")]
    CannotForce(String),
    #[error("{0}")]
    CannotAbandon(String),
}

fn status_in(answer: Answer) -> Result<Status, Refusal> {
    match answer? {
        Reply::Status(status) => Ok(status),
        _ => Err(Refusal::NoAnswer { reason: "the answer does not fit the question".into() }),
    }
}

impl Server {
    /// Reads a blocked transaction's rows through a proxy. The error says why there is nothing to show.
    pub async fn conflict(&self, xid: &Xid) -> Result<Conflict, String> {
        let findings = self.inspect(xid, None).await?;
        let conflict = findings.map(|findings| findings.conflict).or_else(|| self.missing_record(xid));
        Ok(conflict.ok_or("nothing stands in the way any more; retry the rollback")?)
    }

    /// The conflict of a branch whose undo record is missing, of which a proxy has nothing to show.
    fn missing_record(&self, xid: &Xid) -> Option<Conflict> {
        self.with_term(|term| term.machine.missing_record(xid)).ok().flatten()
    }

    async fn inspect(&self, xid: &Xid, audit: Option<Choice>) -> Inspected {
        let (sender, answer) = oneshot::channel();
        let id = self.next_number();
        let sent = self.with_term(|term| {
            let (link, request) = term.machine.blocked_repair_request(xid)?;
            let peer = term.peers.get_mut(&link).ok_or("the proxy's link has ended")?;
            peer.inspections.retain(|_, sender| !sender.is_closed());
            if peer.inspections.len() >= MAX_INSPECTIONS {
                return Err("too many conflicts are being read at once".to_owned());
            }
            peer.inspections.insert(id, sender);
            peer.outbox.send(&ToProxy::Inspect { id, request, audit });
            Ok(())
        });
        sent.map_err(|refusal| refusal.to_string())??;
        let answer = timeout(INSPECT_WITHIN, answer).await;
        answer
            .map_err(|_| format!("the proxy did not read the rows within {INSPECT_WITHIN:?}"))?
            .map_err(|_| "the proxy's link broke")?
    }

    fn draft(&self, xid: &Xid, action: Action, attribution: Attribution) -> Result<(Filed, Receipt), Refusal> {
        if attribution.reason.len() > MAX_REASON_BYTES
            || (attribution.reason.trim().is_empty() && action != Action::Settle)
        {
            let reason = format!("give a reason for the audit, of at most {MAX_REASON_BYTES} bytes");
            return Err(Refusal::Invalid { reason });
        }
        let at_ms = self.now_ms();
        let receipt = Receipt::random();
        Ok((Filed::new(EntryId::new(at_ms, receipt), at_ms, Some(xid.clone()), action, attribution), receipt))
    }

    /// Keeps or forces the rows of the conflict that has this fingerprint. `Blocked` means that the resolution was
    /// applied, and that an older branch is blocked in turn.
    pub async fn resolve(
        &self,
        xid: Xid,
        choice: Choice,
        fingerprint: String,
        attribution: Attribution,
    ) -> Result<Status, RepairError> {
        let (mut filed, receipt) = self.draft(&xid, choice.into(), attribution)?;
        match status_in(self.call(Request::Status(xid.clone())).await)? {
            Status::Blocked => {}
            Status::Unknown => return Err(Refusal::Unknown.into()),
            status => return Err(RepairError::Stale(format!("the global transaction is {status}, not blocked"))),
        }
        let stale = || RepairError::Stale("the conflict is not the one that this fingerprint was shown for".into());
        let findings = self.inspect(&xid, Some(choice)).await.map_err(|reason| Refusal::Unreachable { reason })?;
        let has_record = findings.is_some();
        let findings =
            findings.or_else(|| Some(Findings { conflict: self.missing_record(&xid)?, row_ids: Vec::new() }));
        let Findings { conflict, row_ids } =
            findings.filter(|found| found.conflict.fingerprint == fingerprint).ok_or_else(stale)?;
        let Conflict { branch_id: branch, reason, can_force, row_count, rows, .. } = conflict;
        if choice == Choice::Force && !can_force {
            return Err(RepairError::CannotForce(reason));
        }
        let id = filed.entry.id.clone();
        filed.entry.outcome = Outcome::Pending;
        filed.entry.row_count = row_count;
        filed.entry.detail = format!("branch {branch}: {reason}");
        let attaching = tokio::task::spawn_blocking(move || (filed.attach(rows), filed)).await;
        let (parts, filed) = attaching.map_err(|error| Refusal::Unreachable { reason: error.to_string() })?;
        let input = |call| {
            if !has_record {
                return Input::KeepWithoutRecord { call, xid, branch, filed: Box::new(filed) };
            }
            let resolution = Resolution { choice, fingerprint, receipt };
            Input::Resolve { call, xid, branch, resolving: Box::new(Resolving { resolution, filed, row_ids }), parts }
        };
        match status_in(self.ask(input).await) {
            Err(Refusal::Blocked { reason }) => {
                let lost = |refusal: Refusal| Refusal::NoAnswer { reason: refusal.to_string() };
                let filed = self.read(move |ledger| ledger.read::<Filed>(&id.key())).await.map_err(lost)?;
                filed.map(|_| Status::Blocked).ok_or(RepairError::Stale(reason))
            }
            outcome => Ok(outcome?),
        }
    }

    /// Gives up the branches in the database that a decided transaction is waiting for, if no proxy can write to it.
    pub async fn abandon(&self, xid: Xid, attribution: Attribution) -> Result<Status, RepairError> {
        let filed = Box::new(self.draft(&xid, Action::Abandon, attribution)?.0);
        // This brings back a transaction that a crash took before it was stored, and waits until its state is durable.
        self.call(Request::Status(xid.clone())).await?;
        match status_in(self.ask(|call| Input::Abandon { call, xid, filed }).await) {
            Ok(Status::Unknown) => Err(Refusal::Unknown.into()),
            Err(Refusal::Blocked { .. }) => Ok(Status::Blocked),
            Err(Refusal::Invalid { reason }) => Err(RepairError::CannotAbandon(reason)),
            outcome => Ok(outcome?),
        }
    }

    /// Decides a transaction that is in doubt. `against_outcome` allows the opposite of a known outcome.
    pub async fn settle(
        &self,
        xid: Xid,
        commit: bool,
        against_outcome: bool,
        attribution: Attribution,
    ) -> Result<Status, Refusal> {
        let filed = Box::new(self.draft(&xid, Action::Settle, attribution)?.0);
        status_in(self.ask(|call| Input::Settle { call, xid, commit, against_outcome, filed }).await)
    }

    /// Lists the audit entries, of one xid or of all, oldest first.
    pub async fn audit(
        &self,
        xid: Option<Xid>,
        after: Option<EntryId>,
        limit: usize,
    ) -> Result<Page<Entry, EntryId>, Refusal> {
        self.ask(Input::Sync).await?;
        let (items, next) = self.read(move |ledger| ledger.audit(xid.as_ref(), after, limit)).await?;
        Ok(Page { items, next })
    }

    /// Reads one audit entry with all its rows. Each part is a read of its own, so that writes go on in between.
    pub async fn audit_entry(&self, id: &EntryId) -> Result<Option<Entry>, Refusal> {
        let key = id.key();
        let Some(filed) = self.read(move |ledger| ledger.read::<Filed>(&key)).await? else { return Ok(None) };
        let mut packed = Vec::new();
        for key in (0..filed.parts).map(|number| id.part_key(number)) {
            packed.extend(self.read(move |ledger| ledger.read::<ByteBuf>(&key)).await?.unwrap_or_default());
        }
        let whole = filed.whole(&packed);
        whole.map(Some).map_err(|error| Refusal::Unreachable { reason: format!("its store cannot be read: {error}") })
    }
}
