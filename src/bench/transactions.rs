//! A real coordinator, asked what two proxies ask for a transfer.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::Value;
use url::Url;

use super::load;
use crate::coordinator::fresh_lock;
use crate::rpc::*;
use crate::types::*;
use crate::types::{BranchId, CoordinatorId, DatabaseId, Xid};

const CONNECT_WITHIN: Duration = Duration::from_secs(20);

/// An agent with no database. Phase two has nothing to do, but the coordinator still hands it out and records it.
struct NoDatabase;

impl Agent for NoDatabase {
    fn accept(&self, _: CoordinatorId) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async { Ok(()) })
    }

    fn roll_back_branch(&self, _: BranchRef, _: LogPosition) -> BoxFuture<'_, RollbackOutcome> {
        Box::pin(async { RollbackOutcome::Done })
    }

    fn commit_branches(&self, branches: Vec<BranchRef>) -> BoxFuture<'_, Vec<bool>> {
        Box::pin(async move { vec![true; branches.len()] })
    }

    fn repair(&self, _: RepairRequest) -> BoxFuture<'_, RollbackOutcome> {
        Box::pin(async { RollbackOutcome::Done })
    }

    fn inspect(&self, _: RepairRequest, _: Option<Choice>) -> BoxFuture<'_, Inspected> {
        Box::pin(async { Ok(None) })
    }

    fn recovery_probe(&self) -> &dyn RecoveryProbe {
        self
    }
}

impl RecoveryProbe for NoDatabase {
    fn standing(&self) -> BoxFuture<'_, Result<Standing, String>> {
        Box::pin(async { Ok(Standing { server: Some("bench".into()), ..Standing::default() }) })
    }

    fn store_position(&self, _: LogPosition) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async { Ok(()) })
    }

    fn records(&self, _: Option<(Xid, BranchId)>) -> BoxFuture<'_, Result<Vec<(Xid, BranchId)>, String>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    fn describe(&self, _: Xid, _: BranchId) -> BoxFuture<'_, Result<Option<Orphan>, String>> {
        Box::pin(async { Ok(None) })
    }
}

/// Measures transfers of two branches against the coordinator at `url`.
pub async fn measure(url: Url, clients: usize, window: Duration) -> anyhow::Result<Value> {
    let dial = |id| {
        Client::dial(
            vec![url.clone()],
            Default::default(),
            DatabaseId([id; 16]),
            format!("bench {id}"),
            Arc::new(NoDatabase),
            Default::default(),
        )
    };
    let links = [dial(1), dial(2)];
    for link in &links {
        link.connected(CONNECT_WITHIN).await?;
    }
    let table = "bank.account".into();
    load::measure(vec![links; clients], window, async |links| transfer(links, &table).await).await
}

async fn transfer(links: &[Client; 2], table: &Arc<str>) -> Result<(), Refusal> {
    let xid = links[0].begin(None, None).await?;
    for link in links {
        let owner = Owner::Transaction(xid.clone());
        let locks = vec![fresh_lock(table)];
        link.acquire(Acquire { owner, locks: locks.clone(), holding: Holding::Nothing, wait_ms: 10_000 }).await?;
        let record = RecordRef { branch: BranchId::random(), parts: 1, digest: rand::random() };
        link.register(Register {
            xid: xid.clone(),
            record,
            why: Default::default(),
            tables: vec![table.clone()],
            locks,
        })
        .await?;
    }
    links[0].commit(&xid).await
}
