//! What applications and proxies ask of flows. Each request is safe to repeat.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::flow::{Flow, Kind, Rules, Stage, Step};
use super::{Flows, Turn, keys};
use crate::rpc::{Post, Request};
use crate::types::{Acquire, Gid, Holding, Owner, Refusal, Xid, lock};

const MAX_STEPS: usize = 1000;
/// A flow is one value in the store.
const MAX_FLOW_BYTES: usize = 768 << 10;
/// Only a store that hangs makes a change take this long.
const CHANGE_WITHIN: Duration = Duration::from_secs(45);
const RESULT_WITHIN: Duration = Duration::from_secs(30);

/// Why a request about a flow is refused.
#[derive(Debug, thiserror::Error)]
pub enum FlowError {
    /// The flow has gone another way, or is not the one that the request means.
    #[error("{0}")]
    Conflict(String),
    /// An operator's request that does not fit what the flow waits for.
    #[error("{0}")]
    Doubt(&'static str),
    #[error("there is no flow with this gid, or it ended too long ago")]
    Unknown,
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// The outcome of a request about a flow.
pub(super) type Asked<T> = Result<T, FlowError>;

fn invalid<T>(reason: impl Into<String>) -> Asked<T> {
    Err(Refusal::Invalid { reason: reason.into() }.into())
}

/// Refuses to `verb` a flow that is past the stage for it.
pub(super) fn too_late<T>(flow: &Flow, verb: &str) -> Asked<T> {
    let reason = flow.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    Err(FlowError::Conflict(format!("cannot {verb}: this {} is {}{reason}", flow.kind.as_str(), flow.stage.as_str())))
}

fn another<T>(known: &Flow) -> Asked<T> {
    Err(FlowError::Conflict(format!("this gid is that of another {}", known.kind.as_str())))
}

impl Flows {
    /// Runs `work` to its end, even if the caller goes away.
    pub(super) async fn change<F>(
        self: &Arc<Self>,
        gid: &Gid,
        work: impl FnOnce(Arc<Self>, Turn) -> F + Send + 'static,
    ) -> Asked<()>
    where
        F: Future<Output = Asked<()>> + Send,
    {
        let flows = self.clone();
        let gid = gid.clone();
        let changing = self.spawn(async move { work(flows.clone(), flows.turn(&gid).await).await });
        match timeout(CHANGE_WITHIN, changing).await {
            Ok(Ok(Some(outcome))) => outcome,
            _ => Err(Refusal::NoAnswer { reason: "the coordinator lost the lead, or its store failed".into() }.into()),
        }
    }

    /// Reads a finished flow from the store.
    pub(super) async fn read_ended(&self, gid: &Gid) -> Result<Option<Arc<Flow>>, Refusal> {
        let key = keys::ended(gid);
        Ok(self.server.read(move |ledger| ledger.read(&key)).await?.map(Arc::new))
    }

    /// Returns a flow, finished or not.
    pub async fn get(&self, gid: &Gid) -> Result<Option<Arc<Flow>>, Refusal> {
        let current = lock(&self.entries).get(gid).and_then(|entry| entry.current());
        match current {
            Some(flow) => Ok(Some(flow)),
            None => self.read_ended(gid).await,
        }
    }

    /// Lists the finished flows or the unfinished ones, by gid.
    pub async fn list(&self, finished: bool, after: Option<Gid>, limit: usize) -> Result<Vec<Arc<Flow>>, Refusal> {
        if finished {
            let page = self.server.read(move |ledger| keys::list_ended(ledger, after.as_ref(), limit)).await?;
            return Ok(page.into_iter().map(Arc::new).collect());
        }
        let later = self.unfinished().into_iter().filter(|flow| after.as_ref().is_none_or(|after| flow.gid > *after));
        Ok(later.take(limit).collect())
    }

    /// Returns the global transaction that this gid is the xid of, if it is one.
    pub fn xid_of(&self, gid: &Gid) -> Option<Xid> {
        gid.as_str().parse().ok().filter(|xid| self.server.issued(xid))
    }

    fn check(&self, flow: &Flow) -> Asked<()> {
        if flow.steps.len() > MAX_STEPS || flow.bytes() > MAX_FLOW_BYTES {
            return invalid(format!("a flow has at most {MAX_STEPS} steps and {MAX_FLOW_BYTES} bytes"));
        }
        for step in flow.steps.iter().chain([&flow.check_back]) {
            let mut urls = [&step.forward, &step.backward].into_iter().filter(|url| !url.is_empty());
            if let Some(fault) = urls.find_map(|url| self.caller.check(url).err()) {
                return invalid(format!("a URL of branch {} {fault}", step.id));
            }
        }
        Ok(())
    }

    /// Checks that the global transaction, if there is one, is active.
    pub(super) async fn check_active(&self, xid: Option<&Xid>) -> Asked<()> {
        let Some(xid) = xid else { return Ok(()) };
        let owner = Owner::Transaction(xid.clone());
        let is_active = Acquire { owner, locks: Vec::new(), holding: Holding::Nothing, wait_ms: 0 };
        Ok(self.server.call(Request::Acquire(is_active)).await.map(drop)?)
    }

    /// Stores `flow` unless it is there already, and with `submit` lets it run. One under an xid waits for that anyway.
    pub async fn open(self: &Arc<Self>, mut flow: Flow, submit: bool) -> Asked<()> {
        self.check(&flow)?;
        self.change(&flow.gid.clone(), move |flows, mut turn| async move {
            let Some(known) = turn.find().await? else {
                // Without steps, it means one that was prepared.
                if submit && flow.kind != Kind::Saga && flow.steps.is_empty() {
                    return Err(FlowError::Unknown);
                }
                if flow.kind != Kind::Tcc && flow.steps.is_empty() && !submit {
                    return invalid("a prepared flow needs its steps");
                }
                flows.check_active(flow.xid.as_ref()).await?;
                if submit && flow.xid.is_none() {
                    flow.submit(flows.server.now_ms());
                }
                return Ok(turn.begin(flow).await?);
            };
            let differs = match flow.steps.is_empty() {
                true => flow.xid.is_some() && flow.xid != known.xid,
                false => flow.digest != known.digest || flow.xid != known.xid,
            };
            if known.kind != flow.kind || differs {
                return another(&known);
            }
            match known.stage {
                Stage::Prepared if submit && known.xid.is_none() => {
                    let mut known = Flow::clone(&known);
                    let now_ms = flows.server.now_ms();
                    known.rules.delay_ms = known.rules.delay_ms.max(flow.rules.delay_ms);
                    known.submit(now_ms);
                    Ok(turn.store(known).await?)
                }
                Stage::Prepared => Ok(()),
                Stage::Submitted | Stage::Succeeded if submit => Ok(()),
                _ => too_late(&known, if submit { "submit" } else { "prepare" }),
            }
        })
        .await
    }

    /// Adds a TCC branch. Under an xid, the first one begins the flow.
    pub async fn register(self: &Arc<Self>, gid: Gid, step: Step) -> Asked<()> {
        self.change(&gid.clone(), move |flows, mut turn| async move {
            let known = turn.find().await?;
            let xid = flows.xid_of(&gid);
            let mut flow = match (&known, xid) {
                (Some(known), _) if known.kind == Kind::Tcc && known.stage == Stage::Prepared => Flow::clone(known),
                (Some(known), _) => return too_late(known, "register a branch"),
                (None, Some(xid)) => Flow { xid: Some(xid), ..Flow::new(gid, Kind::Tcc, Rules::default(), Vec::new()) },
                (None, None) => return Err(FlowError::Unknown),
            };
            // A decision after this waits for the turn, and so covers the branch.
            flows.check_active(flow.xid.as_ref()).await?;
            match flow.steps.iter().find(|other| other.id == step.id) {
                Some(other) if *other == step => return Ok(()),
                Some(_) => return Err(FlowError::Conflict(format!("another branch has the id {}", step.id))),
                None => flow.steps.push(step),
            }
            flows.check(&flow)?;
            flows.check_room()?;
            if known.is_some() { turn.store(flow).await } else { turn.begin(flow).await }.map_err(FlowError::from)
        })
        .await
    }

    /// Aborts a TCC transaction or a message that is not submitted yet.
    pub async fn abort(self: &Arc<Self>, gid: &Gid, kind: Kind, reason: String) -> Asked<()> {
        self.change(gid, move |flows, mut turn| async move {
            let mut flow = turn.find().await?.map(Arc::unwrap_or_clone).ok_or(FlowError::Unknown)?;
            match flow.stage {
                _ if flow.kind != kind => another(&flow),
                Stage::Prepared => {
                    // Its transaction may have committed a moment ago.
                    flows.check_active(flow.xid.as_ref()).await.or_else(|error| match error {
                        FlowError::Refused(Refusal::RolledBack { .. }) => Ok(()),
                        other => Err(other),
                    })?;
                    flow.abort(&reason, flows.server.now_ms());
                    Ok(turn.store(flow).await?)
                }
                Stage::Aborting => Ok(()),
                Stage::Failed if flow.kind != Kind::Saga => Ok(()),
                _ => too_late(&flow, "abort"),
            }
        })
        .await
    }

    /// Stores and starts a message from a database's outbox. Its sender is gone, so a fault in it shows as a call that
    /// fails.
    pub async fn post(self: &Arc<Self>, Post { gid, url, payload, retry_limit }: Post) -> Result<(), Refusal> {
        let step = Step { id: "01".into(), forward: url, payload, ..Step::default() };
        let mut flow = Flow::new(gid, Kind::Msg, Rules { retry_limit, ..Rules::default() }, vec![step]);
        let gid = flow.gid.clone();
        let posted = self.change(&gid, move |flows, mut turn| async move {
            if turn.find().await?.is_some() {
                return Ok(());
            }
            if flow.bytes() > MAX_FLOW_BYTES {
                return invalid("the message is too large");
            }
            flow.submit(flows.server.now_ms());
            Ok(turn.begin(flow).await?)
        });
        posted.await.map_err(|error| match error {
            FlowError::Refused(refusal) => refusal,
            other => Refusal::Invalid { reason: other.to_string() },
        })
    }

    /// Returns the flow once it has ended, or has met a setback, or after a bound.
    pub async fn result(&self, gid: &Gid) -> Result<Option<Arc<Flow>>, Refusal> {
        let watched = lock(&self.entries).get(gid).map(|entry| entry.flow.subscribe());
        if let Some(mut watched) = watched {
            let is_ripe = |flow: &Option<Arc<Flow>>| {
                flow.as_ref().is_none_or(|flow| flow.stage.is_final() || flow.problem().is_some())
            };
            self.term_ended.run_until_cancelled(timeout(RESULT_WITHIN, watched.wait_for(is_ripe))).await;
            if let Some(flow) = watched.borrow().clone() {
                return Ok(Some(flow));
            }
        }
        self.read_ended(gid).await
    }
}
