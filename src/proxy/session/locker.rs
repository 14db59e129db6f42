//! Waiting: for global locks, and for the database while others wait for ours.

use std::cmp::Ordering;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use super::Context;
use super::error::{Error, Result, cannot_join_packet};
use crate::backend::Instance;
use crate::proxy::connection::Connection;
use crate::types::{Acquire, Holding, Lock, LockKey, LockMode, Outwait, Owner, Refusal};
use crate::wire::{ErrPacket, error_code as code};

/// After this long in the database, a statement may be waiting for a row that one of its own waiters has locked.
const STALL: Duration = Duration::from_secs(1);

/// How many locks one request asks for. Only those are copied and encoded at a time.
const LOCKS_PER_REQUEST: usize = 8192;

const OWN_BRANCH: &str = "it waited for a row that a prepared XA branch holds, most likely one of this same global \
    transaction, which keeps it until the decision; write the rows in one local transaction";

/// One statement's dealings with the coordinator.
pub struct Locker<'a> {
    pub context: &'a Context,
    /// The server that the statement runs on.
    pub instance: Arc<Instance>,
    owner: Owner,
    /// How much longer all its waits together may take.
    patience: Duration,
    /// The locks that it has been granted, or has left to the registration of its branch.
    taken: Vec<Lock>,
    /// What to tell the client, once it has ended a statement that waited for a prepared branch.
    gave_up: Arc<OnceLock<ErrPacket>>,
}

/// Orders locks, which are granted one by one. Like InnoDB, take them by rising key, however the statement lists them,
/// or two statements could each hold what the other wants.
fn order(first: &Lock, second: &Lock) -> Ordering {
    /// Lists a label's bytes, with the length of each number before its digits, since the longer is the greater.
    fn places(label: &str) -> impl Iterator<Item = usize> {
        label.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()).flat_map(|run| {
            let digits = if run[0].is_ascii_digit() { run.len() } else { 0 };
            let bytes = run.iter().map(|byte| 1 + usize::from(byte.to_ascii_lowercase()));
            [digits].into_iter().chain(bytes).chain([0])
        })
    }
    first.table.cmp(&second.table).then_with(|| {
        if first.label.is_ascii() && second.label.is_ascii() {
            places(&first.label).cmp(places(&second.label))
        } else {
            places(&first.label.to_lowercase()).cmp(places(&second.label.to_lowercase()))
        }
    })
}

impl<'a> Locker<'a> {
    /// Makes a locker whose waits together last up to `wait`, or else up to `--lock-wait-ms`.
    pub fn new(context: &'a Context, instance: Arc<Instance>, owner: Owner, wait: Option<Duration>) -> Self {
        let patience = wait.unwrap_or(Duration::from_millis(context.settings.lock_wait_ms));
        Self { context, instance, owner, patience, taken: Vec::new(), gave_up: Arc::default() }
    }

    /// Keeps the locks that the lock mode calls for.
    pub fn wanted(&self, mut locks: Vec<Lock>) -> Vec<Lock> {
        let modes = self.context.link.lock_modes();
        locks.retain(|lock| match self.owner {
            Owner::Transaction(_) => modes.of(&lock.table) != LockMode::Off,
            Owner::Guard(_) => modes.of(&lock.table) == LockMode::Strict,
        });
        locks
    }

    /// Hands over the locks that it has taken so far.
    pub fn take_locks(&mut self) -> Vec<Lock> {
        std::mem::take(&mut self.taken)
    }

    /// Counts locks as taken without asking for them, which leaves that to the registration of the branch.
    pub fn defer(&mut self, locks: Vec<Lock>) {
        if self.taken.is_empty() { self.taken = locks } else { self.taken.extend(locks) }
    }

    /// Asks which of these locks others hold.
    pub async fn held_by_others(&self, locks: Vec<Lock>) -> Result<Vec<LockKey>> {
        self.context.link.busy(self.owner.clone(), self.wanted(locks)).await.map_err(Error::nothing_done)
    }

    /// Takes global locks. With no `holding`, it does not wait for them.
    pub async fn acquire(
        &mut self,
        connection: &mut Connection,
        mut locks: Vec<Lock>,
        holding: Option<Holding>,
    ) -> Result<()> {
        if locks.is_empty() && matches!(self.owner, Owner::Guard(_)) {
            return Ok(());
        }
        let waits = holding.is_some();
        let holding = holding.unwrap_or(Holding::TheseRows);
        if holding != Holding::TheseRows {
            locks.sort_unstable_by(order);
        }
        // A request for no locks learns whether the transaction is active.
        for part in locks.chunks(LOCKS_PER_REQUEST).chain(locks.is_empty().then_some(&[][..])) {
            let wait_ms = if waits { self.patience_ms() } else { 0 };
            let request = Acquire { owner: self.owner.clone(), locks: part.to_vec(), holding, wait_ms };
            self.wait(connection, self.context.link.acquire(request), wait_ms > 0 && !part.is_empty()).await?;
        }
        self.defer(locks);
        Ok(())
    }

    /// Waits for the other transactions that have undo records of these tables, or of any on this server.
    pub async fn outwait(
        &mut self,
        connection: &mut Connection,
        tables: Option<Vec<Arc<str>>>,
        holding: Holding,
    ) -> Result<()> {
        let Owner::Transaction(xid) = self.owner.clone() else { return Ok(()) };
        let request = Outwait { xid, tables, holding, wait_ms: self.patience_ms() };
        self.wait(connection, self.context.link.outwait(request), true).await
    }

    fn patience_ms(&self) -> u64 {
        self.patience.as_millis() as u64
    }

    async fn wait(
        &mut self,
        connection: &mut Connection,
        answer: impl Future<Output = std::result::Result<(), Refusal>>,
        counts: bool,
    ) -> Result<()> {
        let started = Instant::now();
        let id = connection.id();
        tokio::select! {
            biased;
            answer = answer => {
                if counts {
                    self.context.metrics.lock_wait_secs.observe(started.elapsed().as_secs_f64());
                }
                answer.map_err(Error::nothing_done)?
            }
            gone = connection.closed() => return Err(gone.into()),
            () = self.context.interrupted(id) => return Err(Error::interrupted()),
        }
        self.patience = self.patience.saturating_sub(started.elapsed());
        Ok(())
    }

    /// Awaits the work of connection `id` in the database, and tells the coordinator while that takes long.
    pub async fn watch<T>(&self, id: u32, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            if let Ok(done) = tokio::time::timeout(STALL, &mut work).await {
                return done;
            }
            self.context.link.stalled(&self.owner);
            let is_hopeless = tokio::select! {
                biased;
                done = &mut work => return done,
                found = tokio::time::timeout(STALL, Box::pin(self.waits_for_own_branch(id))) => found == Ok(true),
            };
            // This ends before the connection sends anything more, so no later statement is hit.
            if is_hopeless {
                match Box::pin(self.instance.kill_query(id)).await {
                    Ok(()) => _ = self.gave_up.set(cannot_join_packet(OWN_BRANCH)),
                    Err(error) => tracing::warn!(%error, "cannot end a wait for an XA branch; grant CONNECTION ADMIN"),
                }
            }
        }
    }

    /// Whether the connection waits for a prepared transaction while its own global one has a prepared branch.
    /// The database does not say whose prepared transaction holds a row, so this may be another's.
    async fn waits_for_own_branch(&self, id: u32) -> bool {
        let Owner::Transaction(xid) = &self.owner else { return false };
        self.context.link.has_prepared(xid).await && self.instance.waits_for_prepared(id).await == Ok(true)
    }

    /// Whether `error` is only how [`Self::watch`] ended a statement that waited for its own transaction's branch.
    pub fn has_killed(&self, error: &ErrPacket) -> bool {
        self.gave_up.get().is_some() && error.code == code::QUERY_INTERRUPTED
    }

    /// Returns the error to give in place of one that it [has caused](Self::has_killed).
    pub fn own_branch_error() -> Error {
        Error::cannot_join(OWN_BRANCH)
    }

    /// Has the connection make that exchange in a reply that it relays.
    pub fn reword_kill(&self, connection: &mut Connection) {
        connection.reword_interruption(&self.gave_up);
    }
}

impl Drop for Locker<'_> {
    fn drop(&mut self) {
        if let Owner::Guard(guard) = self.owner {
            self.context.link.release(guard);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locks_go_by_table_and_then_by_rising_key() {
        let sorted =
            ["s.a id=9", "s.a ID=10", "s.a id=10,k=a", "s.a id=10,k=B", "s.a id=10,k=é", "s.a id=10,k=Ü", "s.b id=1"];
        let lock = |text: &&str| {
            let (table, label) = text.split_once(' ').unwrap();
            Lock { key: LockKey([0; 16]), shared: false, table: table.into(), label: label.into() }
        };
        let mut locks: Vec<_> = sorted.iter().rev().map(lock).collect();
        locks.sort_unstable_by(order);
        assert_eq!(locks, sorted.iter().map(lock).collect::<Vec<_>>());
    }
}
