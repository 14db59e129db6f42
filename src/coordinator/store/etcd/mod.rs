//! The store that several coordinators share. Only the one that leads can open it.
//!
//! | Key, under the prefix | Value |
//! |---|---|
//! | `leader` | The leader's URL. It is attached to the leader's lease, and goes with it |
//! | `store/KEY` | A record |
//!
//! Every read and write is a transaction that holds only while `leader` has our lease. A write also puts `leader`
//! again and demands its last version, so a request that was given up for lost cannot land after a later one, and
//! sending it again applies it once.

mod batch;
mod election;
mod gateway;
mod settings;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::runtime::{Handle, Runtime};

use self::election::Seat;
use self::gateway::{Failure, Gateway};
pub use self::settings::Settings;
use self::wire::{Entry, Outcome, text};
use super::{LeaderLease, Op, Store, StoreError};

/// For the first try of a request; later ones get longer.
const TRY_WITHIN: Duration = Duration::from_secs(1);
const TRIES: u32 = 8;

/// An etcd cluster, and this coordinator's name in it.
pub struct Cluster {
    gateway: Arc<Gateway>,
    leader_key: String,
    records: String,
    url: String,
    keep_history: Duration,
    /// Of its own, so that no amount of other work delays the renewal of a lease.
    runtime: Option<Runtime>,
    handle: Handle,
}

impl Cluster {
    /// Prepares the client, and sends nothing yet. `url` is where others reach this coordinator.
    pub fn new(settings: &Settings, url: String) -> anyhow::Result<Arc<Self>> {
        let gateway = Arc::new(Gateway::new(settings)?);
        let prefix = settings.prefix.trim_end_matches('/');
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("etcd").enable_all().build()?;
        Ok(Arc::new(Self {
            gateway,
            leader_key: format!("{prefix}/leader"),
            records: format!("{prefix}/store/"),
            url,
            keep_history: Duration::from_secs(settings.keep_history_secs),
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        }))
    }

    /// Takes the lead, unless another coordinator has it. Dropping the store hands it over.
    pub fn lead(self: &Arc<Self>) -> Result<Etcd, StoreError> {
        Ok(Etcd { seat: self.handle.block_on(Seat::take(self))?, cluster: self.clone(), version: 1 })
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// The store in etcd, for one term of its leader.
pub struct Etcd {
    cluster: Arc<Cluster>,
    seat: Seat,
    /// Of the `leader` key: one more than the writes of this term.
    version: i64,
}

impl Etcd {
    fn key(&self, key: &str) -> String {
        text(format!("{}{key}", self.cluster.records))
    }

    /// Tries one member after another, for as long as the lease holds.
    fn transact(&self, body: &Value) -> Result<Outcome, Failure> {
        let mut tries = 0;
        loop {
            let within = TRY_WITHIN * (1 << (tries / 2));
            tries += 1;
            match self.cluster.handle.block_on(self.cluster.gateway.call("kv/txn", body, within)) {
                Err(Failure::Transient(_)) if tries < TRIES && self.seat.leader_lease.holds() => {}
                outcome => return outcome,
            }
        }
    }

    fn write_batch(&mut self, batch: &[batch::Change]) -> Result<(), StoreError> {
        let leader = text(&self.cluster.leader_key);
        let changes = batch.iter().map(|change| match change {
            batch::Change::Put { key, value } => json!({"request_put": {"key": self.key(key), "value": text(value)}}),
            batch::Change::Delete { from, before } => {
                json!({"request_delete_range": {"key": self.key(from), "range_end": self.key(before)}})
            }
        });
        let count = json!({"request_put": {"key": leader, "ignore_value": true, "ignore_lease": true}});
        let outcome = self.transact(&json!({
            "compare": [self.seat.fence, {"key": leader, "target": "VERSION", "version": self.version.to_string()}],
            "success": changes.chain([count]).collect::<Vec<_>>(),
            "failure": [{"request_range": {"key": leader}}],
        }))?;
        self.version += 1;
        let succeeded = outcome.succeeded;
        let landed_before = |entry: &Entry| entry.lease == self.seat.lease && entry.version == self.version;
        if succeeded || outcome.into_range().kvs.first().is_some_and(landed_before) {
            Ok(())
        } else {
            Err(StoreError::Deposed)
        }
    }

    fn read(&self, range: Value) -> Result<Option<wire::Range>, Failure> {
        let outcome = self.transact(&json!({"compare": [self.seat.fence], "success": [{"request_range": range}]}))?;
        Ok(outcome.succeeded.then(|| outcome.into_range()))
    }
}

impl Store for Etcd {
    fn write(&mut self, ops: &[Op]) -> Result<(), StoreError> {
        batch::split(ops).iter().try_for_each(|batch| self.write_batch(batch))
    }

    fn get(&mut self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let range = self.read(json!({"key": self.key(key)}))?.ok_or(StoreError::Deposed)?;
        Ok(range.kvs.into_iter().next().map(|entry| entry.value))
    }

    /// Nobody else writes, so pages agree with each other without naming a revision that compaction could remove.
    fn scan(&mut self, after: &str, before: &str, limit: usize) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let mut found = Vec::<(String, _)>::new();
        let mut page = limit;
        let mut more = after < before;
        while more && found.len() < limit {
            let from = self.key(&format!("{}\0", found.last().map_or(after, |(key, _)| key)));
            let wanted = page.min(limit - found.len());
            let range = match self.read(json!({"key": from, "range_end": self.key(before), "limit": wanted})) {
                Err(Failure::TooLong) if wanted > 1 => {
                    page = wanted.div_ceil(8);
                    continue;
                }
                range => range?.ok_or(StoreError::Deposed)?,
            };
            more = range.more && !range.kvs.is_empty();
            for Entry { key, value, .. } in range.kvs {
                let key = key.strip_prefix(self.cluster.records.as_bytes()).and_then(|key| str::from_utf8(key).ok());
                let key = key.ok_or_else(|| StoreError::Damaged("a key is not one of rowback's".into()))?;
                found.push((key.to_owned(), value));
            }
        }
        Ok(found)
    }

    fn leader_lease(&self) -> Option<Arc<LeaderLease>> {
        Some(self.seat.leader_lease.clone())
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        self.cluster.handle.block_on(self.seat.leave(&self.cluster.gateway));
    }
}
