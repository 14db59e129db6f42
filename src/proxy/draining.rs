//! Lets phase two finish what it has begun before the proxy exits.

use futures_util::future::BoxFuture;
use tokio::sync::RwLock;

use crate::rpc::{Agent, RecoveryProbe};
use crate::types::{BranchRef, Choice, CoordinatorId, Inspected, LogPosition, RepairRequest, RollbackOutcome};

pub struct Draining<A> {
    agent: A,
    /// Each piece of work holds this for reading.
    work: RwLock<()>,
}

impl<A> Draining<A> {
    pub fn new(agent: A) -> Self {
        Self { agent, work: RwLock::new(()) }
    }

    /// Waits for the work that is running. Later work waits in turn; if the process exits, it goes to another proxy.
    pub async fn drain(&self) {
        std::mem::forget(self.work.write().await);
    }

    fn counted<'a, T: 'a>(&'a self, work: BoxFuture<'a, T>) -> BoxFuture<'a, T>
    where
        A: Sync,
    {
        Box::pin(async move {
            let _running = self.work.read().await;
            work.await
        })
    }
}

impl<A: Agent> Agent for Draining<A> {
    fn accept(&self, coordinator: CoordinatorId) -> BoxFuture<'_, Result<(), String>> {
        self.agent.accept(coordinator)
    }

    fn roll_back_branch(&self, branch: BranchRef, position: LogPosition) -> BoxFuture<'_, RollbackOutcome> {
        self.counted(self.agent.roll_back_branch(branch, position))
    }

    fn commit_branches(&self, branches: Vec<BranchRef>) -> BoxFuture<'_, Vec<bool>> {
        self.counted(self.agent.commit_branches(branches))
    }

    fn repair(&self, request: RepairRequest) -> BoxFuture<'_, RollbackOutcome> {
        self.counted(self.agent.repair(request))
    }

    fn inspect(&self, request: RepairRequest, audit: Option<Choice>) -> BoxFuture<'_, Inspected> {
        self.agent.inspect(request, audit)
    }

    fn recovery_probe(&self) -> &dyn RecoveryProbe {
        self.agent.recovery_probe()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[test]
    fn a_drain_waits_for_running_work_and_lets_no_more_begin() {
        let (draining, (finish, finished)) = (Draining::new(()), oneshot::channel());
        let (mut running, mut drain) = (draining.counted(finished.boxed()), draining.drain().boxed());
        assert_eq!(((&mut running).now_or_never(), (&mut drain).now_or_never()), (None, None));
        finish.send(()).unwrap();
        assert_eq!((running.now_or_never(), drain.now_or_never()), (Some(Ok(())), Some(())));
        assert_eq!(draining.counted(async {}.boxed()).now_or_never(), None);
    }
}
