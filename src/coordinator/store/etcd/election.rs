//! Taking, keeping and leaving the lead. Whoever creates the `leader` key leads for as long as its lease lives.

use std::sync::Arc;
use std::time::Duration;

use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::gateway::{Failure, Gateway};
use super::wire::{Entry, Lease, Outcome, Streamed, text};
use super::{Cluster, TRY_WITHIN};
use crate::coordinator::store::leader_lease::Moment;
use crate::coordinator::store::{LeaderLease, StoreError};

/// etcd may grant more.
const LEASE_SECONDS: u64 = 3;
const RENEW_EVERY: Duration = Duration::from_millis(400);
/// Leaves time to try each of three members before the lease ends.
const RENEW_WITHIN: Duration = Duration::from_millis(700);
const COMPACT_WITHIN: Duration = Duration::from_secs(10);

/// The lead, held through a lease in etcd, with the tasks that renew it.
pub struct Seat {
    pub lease: i64,
    /// The comparison that holds while this coordinator leads.
    pub fence: Value,
    pub leader_lease: Arc<LeaderLease>,
    chores: JoinSet<()>,
}

fn standby(leader: &Entry) -> StoreError {
    StoreError::Standby { leader: String::from_utf8_lossy(&leader.value).into_owned() }
}

fn life(lease: &Lease) -> Duration {
    Duration::from_secs(lease.seconds.clamp(0, 3600).unsigned_abs())
}

async fn revoke(gateway: &Gateway, lease: i64) {
    // If this fails, the lease runs out by itself.
    gateway.call::<IgnoredAny>("lease/revoke", &json!({"ID": lease.to_string()}), TRY_WITHIN).await.ok();
}

impl Seat {
    /// Takes the lead, or fails with `Standby` if another coordinator has it.
    pub async fn take(cluster: &Cluster) -> Result<Self, StoreError> {
        let gateway = &cluster.gateway;
        let key = text(&cluster.leader_key);
        let look = json!({"request_range": {"key": key}});
        let seen: Outcome = gateway.call("kv/txn", &json!({"success": [look]}), TRY_WITHIN).await?;
        if let Some(leader) = seen.into_range().kvs.first() {
            return Err(standby(leader));
        }
        let asked = Moment::now();
        let lease: Lease = gateway.call("lease/grant", &json!({"TTL": LEASE_SECONDS}), TRY_WITHIN).await?;
        let claim = json!({
            "compare": [{"key": key, "target": "VERSION", "version": "0"}],
            "success": [{"request_put": {"key": key, "value": text(&cluster.url), "lease": lease.id.to_string()}}],
            "failure": [look],
        });
        let claimed = gateway.call::<Outcome>("kv/txn", &claim, TRY_WITHIN).await;
        if !claimed.as_ref().is_ok_and(|outcome| outcome.succeeded) {
            revoke(gateway, lease.id).await;
            return Err(claimed?.into_range().kvs.first().map_or(StoreError::Deposed, standby));
        }
        let fence = json!({"key": key, "target": "LEASE", "lease": lease.id.to_string()});
        let leader_lease = Arc::new(LeaderLease::new(asked, life(&lease)));
        let mut chores = JoinSet::new();
        chores.spawn(renew_lease(gateway.clone(), lease.id, fence.clone(), leader_lease.clone()));
        if !cluster.keep_history.is_zero() {
            chores.spawn(compact(gateway.clone(), fence.clone(), cluster.keep_history));
        }
        Ok(Self { lease: lease.id, fence, leader_lease, chores })
    }

    /// Gives the lead up. It stops answering before another can lead.
    pub async fn leave(&mut self, gateway: &Gateway) {
        self.leader_lease.end();
        self.chores.abort_all();
        revoke(gateway, self.lease).await;
    }
}

async fn renew_lease(gateway: Arc<Gateway>, lease: i64, fence: Value, leader_lease: Arc<LeaderLease>) {
    let renew = async || {
        let body = json!({"ID": lease.to_string()});
        let renewed: Streamed<Lease> = gateway.call("lease/keepalive", &body, RENEW_WITHIN).await?;
        // A member that is cut off can still renew a lease, but it cannot answer a read.
        let checked: Outcome = gateway.call("kv/txn", &json!({"compare": [fence]}), RENEW_WITHIN).await?;
        Ok::<_, Failure>(checked.succeeded.then(|| life(&renewed.result)))
    };
    while leader_lease.holds() {
        let asked = Moment::now();
        match renew().await {
            Ok(Some(life)) => leader_lease.extend(asked, life),
            Ok(None) => return leader_lease.end(),
            Err(failure) => {
                tracing::warn!(%failure, "could not renew the lease in etcd");
                sleep(RENEW_EVERY / 8).await;
                continue;
            }
        }
        sleep(RENEW_EVERY).await;
    }
}

/// Unless told otherwise, etcd keeps every version of every key until its quota is used up.
async fn compact(gateway: Arc<Gateway>, fence: Value, keep_history: Duration) {
    loop {
        let then = gateway.call::<Outcome>("kv/txn", &json!({"compare": [fence]}), COMPACT_WITHIN).await;
        sleep(keep_history).await;
        let Ok(then) = then else { continue };
        let body = json!({"revision": then.header.revision.to_string()});
        match gateway.call::<IgnoredAny>("kv/compaction", &body, COMPACT_WITHIN).await {
            Err(failure) if !failure.to_string().contains("has been compacted") => {
                let remedy = "let etcd do it with --auto-compaction-retention, and set --etcd-keep-history-secs to 0";
                tracing::warn!(%failure, "could not compact etcd's history; if this lasts, {remedy}");
            }
            _ => {}
        }
    }
}
