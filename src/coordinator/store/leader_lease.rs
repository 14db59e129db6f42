//! How long a leader can be sure, without asking, that no other leads.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

/// A time by both clocks: the monotonic one stands still while a machine is suspended, and the other can be set back.
#[derive(Clone, Copy)]
pub struct Moment(Instant, SystemTime);

impl Moment {
    /// Reads both clocks.
    pub fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn elapsed(self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}

/// The time for which a leader is sure to lead. It counts from when its lease was last asked for, which is before the
/// lease's life began. Once over, it stays over.
pub struct LeaderLease(Mutex<Option<(Moment, Duration)>>);

impl LeaderLease {
    /// Starts a lease that was asked for at `asked` and granted for `life`.
    pub fn new(asked: Moment, life: Duration) -> Self {
        Self(Mutex::new(Some((asked, life))))
    }

    fn current(&self) -> MutexGuard<'_, Option<(Moment, Duration)>> {
        let mut current = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // The rest allows for clocks that run at different speeds.
        current.take_if(|(asked, life)| asked.elapsed() >= life.mul_f64(0.95));
        current
    }

    /// Returns whether the lease is sure to be alive.
    pub fn holds(&self) -> bool {
        self.current().is_some()
    }

    /// Notes a renewal, unless the lease is over.
    pub fn extend(&self, asked: Moment, life: Duration) {
        if let Some(current) = self.current().as_mut() {
            *current = (asked, life);
        }
    }

    /// Ends the lease for good.
    pub fn end(&self) {
        self.current().take();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIFE: Duration = Duration::from_secs(1000);

    #[test]
    fn time_that_only_the_wall_clock_saw_ends_it_for_good() {
        let leader_lease = LeaderLease::new(Moment::now(), LIFE);
        assert!(leader_lease.holds());
        leader_lease.extend(Moment(Instant::now(), SystemTime::now() - LIFE), LIFE);
        leader_lease.extend(Moment::now(), LIFE);
        assert!(!leader_lease.holds());
    }
}
