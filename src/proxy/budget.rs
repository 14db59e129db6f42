//! The memory that a proxy's large writes share.
//!
//! A session takes a [`Share`] as its statement grows, keeps what its open branch needs, and waits when the [`Budget`]
//! is used up. One session at a time may overdraw the budget, and then never waits for it. So sessions that each hold a
//! part cannot wait for one another, and a write that is larger than the whole budget can still run.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

/// The unit that the budget is handed out in. Each session has one for free, so small writes never meet the budget.
const UNIT_BYTES: usize = 1 << 20;

/// What all of a proxy's sessions take their shares from.
pub struct Budget {
    units: Arc<Semaphore>,
    total_units: usize,
    overdraft: Arc<Semaphore>,
    /// How long all the waits of one statement may take.
    patience: Duration,
}

impl Budget {
    pub fn new(bytes: u64, patience: Duration) -> Arc<Self> {
        let total_units = (bytes / UNIT_BYTES as u64).min(u32::MAX.into()) as usize;
        let units = Arc::new(Semaphore::new(total_units));
        Arc::new(Self { units, total_units, overdraft: Arc::new(Semaphore::new(1)), patience })
    }
}

/// A statement has waited for the budget for as long as it may.
#[derive(Debug, PartialEq, Eq)]
pub struct Exhausted;

/// One session's part of the budget. Without a budget it counts nothing.
#[derive(Default)]
pub struct Share {
    budget: Option<Arc<Budget>>,
    /// What its branch and its current statement are estimated to take.
    used_bytes: usize,
    units: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedSemaphorePermit>,
    /// How long the current statement has waited.
    waited: Duration,
    is_exhausted: bool,
}

impl Share {
    pub fn of(budget: Arc<Budget>) -> Self {
        Self { budget: Some(budget), ..Self::default() }
    }

    /// Counts memory that the statement takes now, and waits until the share covers it.
    pub async fn charge(&mut self, bytes: usize) -> Result<(), Exhausted> {
        self.used_bytes = self.used_bytes.saturating_add(bytes);
        self.reserve(0).await
    }

    /// Waits until the share also covers memory that the statement expects to take. Cancel-safe.
    pub async fn reserve(&mut self, bytes: usize) -> Result<(), Exhausted> {
        let lacking = self.needed_units(bytes).saturating_sub(self.held_units());
        if lacking == 0 || self.overdraft.is_some() { Ok(()) } else { Box::pin(self.grow(lacking)).await }
    }

    /// Whether the current statement has waited in vain.
    pub fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    /// Ends a statement, and gives back all but what the session's branch still takes.
    pub fn settle(&mut self, branch_bytes: usize) {
        self.used_bytes = branch_bytes;
        self.waited = Duration::ZERO;
        self.is_exhausted = false;
        let needed = self.needed_units(0);
        let held = self.held_units();
        if let Some(units) = &mut self.units {
            drop(units.split(held.saturating_sub(needed)));
        }
        let Some(budget) = self.budget.as_ref().filter(|_| self.overdraft.is_some()) else { return };
        let lacking = u32::try_from(needed.saturating_sub(held)).unwrap_or(u32::MAX);
        if let Ok(units) = budget.units.clone().try_acquire_many_owned(lacking) {
            self.add(units);
            self.overdraft = None;
        }
    }

    fn needed_units(&self, more_bytes: usize) -> usize {
        self.used_bytes.saturating_add(more_bytes) / UNIT_BYTES
    }

    fn held_units(&self) -> usize {
        self.units.as_ref().map_or(0, OwnedSemaphorePermit::num_permits)
    }

    fn add(&mut self, units: OwnedSemaphorePermit) {
        match &mut self.units {
            Some(held) => held.merge(units),
            None => self.units = Some(units),
        }
    }

    /// Waits for more units, or for the overdraft if that comes first.
    async fn grow(&mut self, lacking: usize) -> Result<(), Exhausted> {
        let Some(budget) = self.budget.clone() else { return Ok(()) };
        // Units go to those who asked first, so asking for more than there can be would hold up everybody.
        let may_fit = self.held_units().saturating_add(lacking) <= budget.total_units;
        let started = Instant::now();
        let granted = timeout(budget.patience.saturating_sub(self.waited), async {
            tokio::select! {
                biased;
                units = budget.units.clone().acquire_many_owned(lacking as u32), if may_fit => {
                    units.into_iter().for_each(|units| self.add(units));
                }
                overdraft = budget.overdraft.clone().acquire_owned() => self.overdraft = overdraft.ok(),
            }
        });
        let outcome = granted.await.map_err(|_| Exhausted);
        self.waited += started.elapsed();
        self.is_exhausted |= outcome.is_err();
        outcome
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn shares<const N: usize>(units: u64) -> [Share; N] {
        let budget = Budget::new(units * UNIT_BYTES as u64, Duration::ZERO);
        std::array::from_fn(|_| Share::of(budget.clone()))
    }

    fn gets(share: &mut Share, units: usize) -> bool {
        share.charge(units * UNIT_BYTES).now_or_never() == Some(Ok(()))
    }

    #[tokio::test]
    async fn one_session_may_overdraw_and_the_next_waits_in_vain() {
        let [mut first, mut second, mut third, mut small] = shares(10);
        assert!(gets(&mut first, 6) && gets(&mut second, 4));
        assert!(gets(&mut second, 500) && gets(&mut second, 500));
        assert_eq!(small.charge(UNIT_BYTES - 1).now_or_never(), Some(Ok(())));
        assert_eq!(third.charge(UNIT_BYTES).await, Err(Exhausted));
        assert!(third.is_exhausted());

        second.settle(0);
        third.settle(0);
        assert!(gets(&mut third, 4) && gets(&mut first, 1) && !third.is_exhausted());
    }

    #[tokio::test]
    async fn an_open_branch_keeps_its_part_and_pays_its_overdraft_back() {
        let [mut branch, mut other, mut last] = shares(10);
        assert!(gets(&mut branch, 50));
        branch.settle(3 * UNIT_BYTES);
        assert!(gets(&mut other, 8), "the overdraft is free again");
        assert!(gets(&mut last, 7) && !gets(&mut last, 1));
        drop(branch);
        assert!(gets(&mut last, 2));
    }
}
