//! The task that takes one flow to its end.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::watch;
use tokio::time::sleep;

use super::Flows;
use super::flow::{Flow, Hold, Kind, Stage, Task};
use crate::coordinator::calls::{Call, CallOutcome};
use crate::rpc::{Reply, Request};
use crate::types::{Gid, Refusal, Status, Xid, lock};

/// How often a transaction is asked about while it is in doubt, or the answer does not come.
const ASK_AGAIN: Duration = Duration::from_secs(1);

enum Event {
    Answer(Task, CallOutcome),
    /// Whether its transaction committed.
    Decision(bool),
    Held(Option<Hold>),
    Time,
}

impl Flows {
    /// Makes a flow's calls until it ends. An error means that the term is over.
    pub(super) async fn drive(self: Arc<Self>, gid: Gid) -> Result<(), Refusal> {
        let Some(mut watched) = lock(&self.entries).get(&gid).map(|entry| entry.flow.subscribe()) else {
            return Ok(());
        };
        let mut calls = FuturesUnordered::new();
        let mut calling = HashSet::new();
        let Some((xid, kind, headers)) =
            watched.borrow().as_ref().map(|flow| (flow.xid.clone(), flow.kind, Arc::from(&flow.rules.headers[..])))
        else {
            return Ok(());
        };
        let mut news = pin!(self.news(xid.as_ref(), kind, None));
        loop {
            let Some(flow) = watched.borrow_and_update().clone().filter(|flow| !flow.stage.is_final()) else {
                return Ok(());
            };
            let now_ms = self.server.now_ms();
            let mut wake_ms = self.deadline_ms(&flow);
            // A compensation should not overtake its action.
            let acting = calling.iter().any(|task| matches!(task, Task::Forward(_)));
            let is_late = wake_ms.is_some_and(|deadline_ms| deadline_ms <= now_ms);
            for (task, due_ms) in flow.tasks() {
                let due_ms = self.once_heard(&flow, due_ms);
                if is_late || calling.contains(&task) || (acting && matches!(task, Task::Backward(_))) {
                } else if due_ms <= now_ms {
                    calling.insert(task);
                    calls.push(self.call(&flow, task, Arc::clone(&headers), watched.clone()));
                } else {
                    wake_ms = Some(wake_ms.map_or(due_ms, |other_ms| other_ms.min(due_ms)));
                }
            }
            let pause = Duration::from_millis(wake_ms.unwrap_or_default().saturating_sub(now_ms));
            let event = tokio::select! {
                Some((task, outcome)) = calls.next() => {
                    calling.remove(&task);
                    Event::Answer(task, outcome)
                }
                event = &mut news, if xid.is_some() && flow.stage == Stage::Prepared => event,
                () = sleep(pause), if wake_ms.is_some() => Event::Time,
                _ = watched.changed() => continue,
            };
            if let Event::Held(hold) = event {
                news.set(self.news(xid.as_ref(), kind, hold));
            }
            self.note(&gid, event).await?;
        }
    }

    fn deadline_ms(&self, flow: &Flow) -> Option<u64> {
        flow.deadline_ms().map(|at_ms| self.once_heard(flow, at_ms))
    }

    fn once_heard(&self, flow: &Flow, at_ms: u64) -> u64 {
        if self.may_be_stale(flow) { at_ms.max(self.heard_ms) } else { at_ms }
    }

    async fn note(self: &Arc<Self>, gid: &Gid, event: Event) -> Result<(), Refusal> {
        let mut turn = self.turn(gid).await;
        let Some(mut flow) = turn.entry.current().map(Arc::unwrap_or_clone) else { return Ok(()) };
        let now_ms = self.server.now_ms();
        match event {
            Event::Answer(task, outcome) => {
                self.calls[usize::from(outcome != CallOutcome::Success)].fetch_add(1, Ordering::Relaxed);
                let must_store = flow.note(task, outcome, now_ms);
                if flow.step(task).setback.as_ref().is_some_and(|setback| setback.attempts.is_power_of_two()) {
                    tracing::warn!(%gid, problem = flow.problem().or(flow.reason.clone()), "a participant's call did not succeed");
                }
                if !must_store {
                    turn.show(flow);
                    return Ok(());
                }
            }
            Event::Decision(_) | Event::Held(_) if flow.stage != Stage::Prepared => return Ok(()),
            Event::Held(hold) => {
                turn.show(Flow { hold, ..flow });
                return Ok(());
            }
            Event::Decision(true) => flow.submit(now_ms),
            Event::Decision(false) => flow.abort("its global transaction was rolled back", now_ms),
            Event::Time if self.deadline_ms(&flow).is_none_or(|deadline_ms| deadline_ms > now_ms) => return Ok(()),
            Event::Time => {
                flow.abort(&format!("timed out after {} ms", flow.rules.timeout_ms.unwrap_or_default()), now_ms)
            }
        }
        turn.store(flow).await
    }

    /// It runs in a task of its own, so that it holds no turn at a participant while this one waits for the store.
    fn call(
        &self,
        flow: &Flow,
        task: Task,
        headers: Arc<[(String, String)]>,
        mut watched: watch::Receiver<Option<Arc<Flow>>>,
    ) -> impl Future<Output = (Task, CallOutcome)> + use<> {
        let (url, op) = flow.target(task);
        let step = flow.step(task);
        let query =
            [("gid", flow.gid.as_str()), ("trans_type", flow.kind.as_str()), ("branch_id", &step.id), ("op", op)];
        let call = Call {
            url: url.into(),
            query: query.map(|(name, value)| (name, value.into())),
            headers,
            body: step.payload.clone().into(),
            timeout: Duration::from_millis(flow.rules.call_timeout_ms),
        };
        let caller = self.caller.clone();
        let stage = flow.stage;
        let patience = flow.holds_up_others(task).then_some(call.timeout);
        let withdrawn = async move {
            tokio::select! {
                _ = watched.wait_for(|flow| flow.as_ref().is_none_or(|flow| flow.stage != stage)) => {}
                () = sleep(patience.unwrap_or_default()), if patience.is_some() => {}
            }
        };
        let calling = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
            if call.url.is_empty() { CallOutcome::Success } else { caller.call(call, withdrawn).await }
        }));
        async move { (task, calling.await.unwrap_or_else(|_| CallOutcome::Unclear("the call broke off".into()))) }
    }

    /// The transaction's durable decision, or else any other hold than `known`.
    ///
    /// A try may have run under the xid, so a cancel waits until the rollback has ended. It would undo the try a second time.
    async fn news(&self, xid: Option<&Xid>, kind: Kind, known: Option<Hold>) -> Event {
        let Some(xid) = xid else { return std::future::pending().await };
        loop {
            let Ok(Reply::Status(status)) = self.server.call(Request::Status(xid.clone())).await else {
                sleep(ASK_AGAIN).await;
                continue;
            };
            let hold = match status {
                Status::Committed => return Event::Decision(true),
                Status::RolledBack => return Event::Decision(false),
                Status::RollingBack | Status::Blocked if kind == Kind::Msg => return Event::Decision(false),
                Status::Active | Status::RollingBack => None,
                Status::Blocked => Some(Hold::Blocked),
                Status::Unknown => match self.server.transaction(xid).await {
                    Err(Refusal::Unknown) => Some(Hold::Lost),
                    _ => Some(Hold::InDoubt),
                },
            };
            if hold != known {
                return Event::Held(hold);
            }
            let has_moved = match status {
                Status::Active => self.server.await_decision(xid).await.is_ok(),
                // Asking again changes nothing, and is answered when it has ended.
                Status::RollingBack => {
                    matches!(
                        self.server.call(Request::Rollback(xid.clone())).await,
                        Ok(Reply::Status(Status::RolledBack))
                    )
                }
                _ => false,
            };
            if !has_moved {
                sleep(ASK_AGAIN).await;
            }
        }
    }
}
