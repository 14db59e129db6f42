//! A benchmark of the lock table alone.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::locks::{End, LockTable};
use super::{Call, LinkId};
use crate::types::{Acquire, Holding, Lock, LockKey, Owner};

/// How many locks each of the transactions in the background holds.
const LOCKS_PER_OWNER: u32 = 100;
/// Timed together, then released, so the table stays near its size.
const BATCH: u32 = 100;
const BATCHES: u32 = 3000;

pub fn measure_lock_table(held: u32) -> anyhow::Result<Value> {
    let name: Arc<str> = "bank.account".into();
    let request = |locks: u32| -> anyhow::Result<Acquire> {
        let owner = Owner::Transaction(hex::encode(rand::random::<[u8; 20]>()).parse()?);
        let locks = (0..locks).map(|_| fresh_lock(&name)).collect();
        Ok(Acquire { owner, locks, holding: Holding::Nothing, wait_ms: 10_000 })
    };
    let before = resident_bytes()?;
    let mut table = LockTable::default();
    for _ in 0..held / LOCKS_PER_OWNER {
        acquire(&mut table, request(LOCKS_PER_OWNER)?)?;
    }
    let bytes = resident_bytes()? - before;
    let mut spent = Duration::ZERO;
    for _ in 0..BATCHES {
        let requests = (0..BATCH).map(|_| request(1)).collect::<anyhow::Result<Vec<_>>>()?;
        let owners: Vec<Owner> = requests.iter().map(|request| request.owner.clone()).collect();
        let started = Instant::now();
        requests.into_iter().try_for_each(|request| acquire(&mut table, request))?;
        spent += started.elapsed();
        owners.iter().for_each(|owner| table.release(owner));
    }
    ensure!(table.held_count() == held as usize, "the table holds {} locks, not {held}", table.held_count());
    Ok(json!({"acquire_ns": (spent / (BATCH * BATCHES)).as_nanos(), "bytes_per_lock": bytes / f64::from(held)}))
}

fn acquire(table: &mut LockTable, request: Acquire) -> anyhow::Result<()> {
    table.acquire(Call { link: LinkId::LOCAL, id: 1 }, request);
    ensure!(table.take_ended().is_some_and(|ended| ended.end == End::Granted), "a free lock was not granted");
    Ok(())
}

fn resident_bytes() -> anyhow::Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("no RssAnon in /proc")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}

/// Returns a lock that nobody else asks for.
pub fn fresh_lock(table: &Arc<str>) -> Lock {
    let label = format!("id={}", rand::random::<u32>()).into();
    Lock { key: LockKey(rand::random()), shared: false, table: table.clone(), label }
}
