//! How often the server is checked for DDL, and who may share a check.

use std::time::{Duration, Instant};

use crate::backend::Error;

/// While these tokens last, every caller gets a check that began after it asked.
const CHECKS_PER_SECOND: f64 = 100.0;
const BURST: f64 = 100.0;
/// Once they are spent, a check this old will do.
const SHARED_AGE: Duration = Duration::from_millis(10);
/// A check that has been shared is followed by the next at this age, so that no caller has to wait for it.
const RENEWAL_AGE: Duration = Duration::from_millis(7);

/// A token bucket that limits the checks for DDL, with the last check for callers to share.
pub struct CheckLimiter {
    tokens: f64,
    refilled: Instant,
    last: Option<Check>,
}

struct Check {
    began: Instant,
    ended: Instant,
    outcome: Result<(), Error>,
    /// A caller that asked after it began has made do with it.
    shared: bool,
    renewing: bool,
}

impl CheckLimiter {
    /// Starts with a full bucket and no check.
    pub fn new(now: Instant) -> Self {
        Self { tokens: BURST, refilled: now, last: None }
    }

    /// Returns the last check's outcome, if it will do for a caller that asked at `asked`.
    pub fn answer_for(&mut self, asked: Instant, now: Instant) -> Option<Result<(), Error>> {
        self.tokens = BURST.min(self.tokens + (now - self.refilled).as_secs_f64() * CHECKS_PER_SECOND);
        self.refilled = now;
        let last = self.last.as_mut()?;
        let will_do = match last.outcome {
            Ok(()) if last.began >= asked => true,
            Ok(()) if self.tokens < 1.0 && last.began + SHARED_AGE >= asked => {
                last.shared = true;
                true
            }
            Ok(()) => false,
            // Those who queued behind a failure share it, or each would wait out a timeout in turn.
            Err(_) => last.ended >= asked,
        };
        will_do.then(|| last.outcome.clone())
    }

    /// Returns when the next check should begin. Only one caller is told.
    pub fn take_renewal(&mut self) -> Option<Instant> {
        let last = self.last.as_mut().filter(|last| last.shared && !last.renewing)?;
        last.renewing = true;
        Some(last.began + RENEWAL_AGE)
    }

    /// Returns whether the last check began at `time` or later.
    pub fn has_check_since(&self, time: Instant) -> bool {
        self.last.as_ref().is_some_and(|last| last.began >= time)
    }

    /// Records a check, whose effects must be visible by now.
    pub fn note_check(&mut self, began: Instant, ended: Instant, outcome: Result<(), Error>) {
        // A check that age calls for takes the next token, so that a busy proxy does not make twice as many.
        self.tokens = (self.tokens - 1.0).max(-1.0);
        self.last = Some(Check { began, ended, outcome, shared: false, renewing: false });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_check_is_shared_only_once_the_tokens_are_spent_and_only_for_ten_milliseconds() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut limiter = CheckLimiter::new(start);
        limiter.note_check(at(0), at(0), Ok(()));
        assert!(limiter.answer_for(at(1), at(1)).is_none());
        assert_eq!(limiter.take_renewal(), None);

        (0..200).for_each(|_| limiter.note_check(at(1), at(1), Ok(())));
        assert!(limiter.answer_for(at(11), at(11)).is_some());
        assert_eq!([limiter.take_renewal(), limiter.take_renewal()], [Some(at(8)), None]);
        assert!(limiter.answer_for(at(12), at(12)).is_none());
    }
}
