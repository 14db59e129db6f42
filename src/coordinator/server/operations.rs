//! What callers within the process can ask of a coordinator. Every front for operators is built on these.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Peer, Server};
use crate::coordinator::ledger::Ledger;
use crate::coordinator::machine::Input;
use crate::coordinator::record::Filter;
use crate::coordinator::store::StoreError;
use crate::coordinator::{Call, LinkId, LockCursor, LockView, Summary, WaitView};
use crate::rpc::{Answer, Request};
use crate::types::{Refusal, Status, Xid};

/// Only a store that hangs makes an answer this late.
const ANSWER_WITHIN: Duration = Duration::from_millis(Request::ROLLBACK_WAIT_MS + 15_000);
const MAX_ERRANDS: usize = 4096;

/// One page of a list.
pub struct Page<T, Cursor> {
    pub items: Vec<T>,
    /// Where to go on, unless this is the end. A page before the end can be short, or even empty.
    pub next: Option<Cursor>,
}

/// A proxy that is linked.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ProxyView {
    pub name: String,
    pub database: String,
    pub linked_at_ms: u64,
}

async fn wait_for<T>(answer: oneshot::Receiver<T>) -> Result<T, Refusal> {
    let reason = match timeout(ANSWER_WITHIN, answer).await {
        Ok(Ok(answer)) => return Ok(answer),
        Ok(Err(_)) => "the coordinator stopped or lost the lead, or its store failed",
        Err(_) => "the coordinator's store does not respond",
    };
    Err(Refusal::NoAnswer { reason: reason.into() })
}

impl Server {
    /// Makes a request as a proxy would, and waits for its answer.
    pub async fn call(&self, request: Request) -> Answer {
        self.ask(|call| Input::Request(call, request)).await
    }

    /// Describes one transaction, finished or not.
    pub async fn transaction(&self, xid: &Xid) -> Result<Summary, Refusal> {
        // This brings back a transaction that a crash took before it was stored.
        self.call(Request::Status(xid.clone())).await?;
        if let Some(summary) = self.with_term(|term| term.machine.summary(xid))? {
            self.ask(Input::Sync).await?;
            return Ok(summary);
        }
        let xid = xid.clone();
        self.read(move |ledger| ledger.outcome(&xid)).await?.ok_or(Refusal::Unknown)
    }

    /// Lists the transactions of a status, oldest first. Without a status, it lists those that are unfinished.
    pub async fn transactions(
        &self,
        status: Option<Status>,
        after: Option<Xid>,
        limit: usize,
    ) -> Result<Page<Summary, Xid>, Refusal> {
        self.search(status, "", after, limit).await
    }

    /// Lists those of `transactions` whose xid or name holds `text`, in any letter case.
    pub async fn search(
        &self,
        status: Option<Status>,
        text: &str,
        after: Option<Xid>,
        limit: usize,
    ) -> Result<Page<Summary, Xid>, Refusal> {
        let filter = Filter { status, text: text.to_lowercase() };
        let keyed = |summary: Summary| (summary.xid.clone(), summary);
        // Memory first: a transaction that finishes meanwhile is then seen twice rather than never.
        let mut found: BTreeMap<Xid, Summary> =
            self.with_term(|term| term.machine.list(&filter, after.as_ref()).take(limit + 1).map(keyed).collect())?;
        self.ask(Input::Sync).await?;
        let mut next = None;
        if let Some(Status::Committed | Status::RolledBack) = status {
            let (ended, searched_to) = self.read(move |ledger| ledger.outcomes(&filter, after.as_ref(), limit)).await?;
            found.extend(ended.into_iter().map(keyed));
            found.retain(|xid, _| searched_to.as_ref().is_none_or(|end| xid <= end));
            next = searched_to;
        }
        let mut items: Vec<Summary> = found.into_values().collect();
        if items.len() > limit {
            items.truncate(limit);
            next = items.last().map(|last| last.xid.clone());
        }
        Ok(Page { items, next })
    }

    /// Lists the global locks that are held.
    pub fn locks(&self, after: Option<LockCursor>, limit: usize) -> Result<Page<LockView, LockCursor>, Refusal> {
        self.with_term(|term| {
            let mut locks = term.machine.locks(after);
            let (cursors, items): (Vec<_>, Vec<_>) = locks.by_ref().take(limit).unzip();
            Page { items, next: locks.next().and(cursors.last().copied()) }
        })
    }

    /// Returns the longest waits for global locks, longest first.
    pub fn waits(&self) -> Result<Vec<WaitView>, Refusal> {
        self.with_term(|term| term.machine.waits())
    }

    /// Lists the linked proxies, by name.
    pub fn proxies(&self) -> Result<Vec<ProxyView>, Refusal> {
        let view = |peer: &Peer| ProxyView {
            name: peer.name.clone(),
            database: peer.database.to_string(),
            linked_at_ms: peer.linked_at_ms,
        };
        let mut proxies: Vec<_> = self.with_term(|term| term.peers.values().map(view).collect())?;
        proxies.sort();
        Ok(proxies)
    }

    /// Gives the machine an input that has an answer, and waits for that for a bounded time.
    pub(super) async fn ask(&self, input: impl FnOnce(Call) -> Input) -> Answer {
        let (sender, answer) = oneshot::channel();
        let call = Call { link: LinkId::LOCAL, id: self.next_number() };
        self.with_term(|term| {
            term.callers.insert(call.id, sender);
            self.step(term, input(call));
        })?;
        wait_for(answer).await?
    }

    /// Runs `read` on the store's thread, between its jobs.
    pub(in crate::coordinator) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut Ledger) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (sender, answer) = oneshot::channel();
        self.with_term(|term| {
            if term.errands.len() >= MAX_ERRANDS {
                return Err(Refusal::Unreachable { reason: "too many reads are waiting for its store".into() });
            }
            term.errands.push_back(Box::new(move |ledger| drop(sender.send(read(ledger)))));
            Ok(())
        })??;
        self.0.work.notify_one();
        let failed = |error| Refusal::Unreachable { reason: format!("its store cannot be read: {error}") };
        wait_for(answer).await?.map_err(failed)
    }
}
