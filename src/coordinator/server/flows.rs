//! What a term lends its flows.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::Server;
use crate::coordinator::flows::Flows;
use crate::coordinator::machine::Input;
use crate::coordinator::store::Op;
use crate::coordinator::{Call, LinkId};
use crate::types::{Refusal, Xid};

impl Server {
    /// Returns the flows of the present term.
    pub fn flows(&self) -> Result<Arc<Flows>, Refusal> {
        self.with_term(|term| term.flows.clone())
    }

    /// Writes `ops`, and returns once they are durable or the term of `flows` is over. Only a stop or a failed store
    /// bounds the wait.
    pub(in crate::coordinator) async fn write_for(&self, flows: &Arc<Flows>, ops: Vec<Op>) -> Result<(), Refusal> {
        let (sender, answer) = oneshot::channel();
        let call = Call { link: LinkId::LOCAL, id: self.next_number() };
        self.with_term(|term| {
            if term.flows.term_id == flows.term_id {
                term.callers.insert(call.id, sender);
                self.step(term, Input::Write(call, ops));
            }
        })?;
        let lost =
            |_| Refusal::NoAnswer { reason: "the coordinator stopped or lost the lead, or its store failed".into() };
        answer.await.map_err(lost)?.map(drop)
    }

    /// Returns once the transaction is no longer active, which need not be durable yet.
    pub(in crate::coordinator) async fn await_decision(&self, xid: &Xid) -> Result<(), Refusal> {
        let (sender, answer) = oneshot::channel();
        let call = Call { link: LinkId::LOCAL, id: self.next_number() };
        self.with_term(|term| {
            term.callers.insert(call.id, sender);
            self.step(term, Input::Follow(call, xid.clone()));
        })?;
        answer.await.unwrap_or(Err(Refusal::Unknown)).map(drop)
    }

    /// Returns whether this coordinator has signed the xid.
    pub(in crate::coordinator) fn issued(&self, xid: &Xid) -> bool {
        self.with_term(|term| term.machine.issued(xid)).unwrap_or(false)
    }
}
