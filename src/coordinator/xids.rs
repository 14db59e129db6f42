//! Xids that vouch for themselves, so that beginning a transaction waits for no disk.
//!
//! An xid carries the time and the timeout of its begin, signed with a secret from the store. If the coordinator dies
//! before it has recorded a transaction, that transaction had no branch and no decision, and its xid says all the rest.
//!
//! That reasoning fails for a store restored from a backup, which lacks transactions that did have branches. So the
//! store also lists the periods in which xids were issued, reserved a few seconds ahead, and an xid from outside
//! them stays unknown.

use serde::{Deserialize, Serialize};

use crate::types::Xid;

/// In hexadecimal digits. The time comes first, so xids sort by age and B-trees keyed by them grow at one end.
const TIME_DIGITS: usize = 11;
const TIMEOUT_DIGITS: usize = 7;
const PUBLIC_DIGITS: usize = TIME_DIGITS + TIMEOUT_DIGITS + 8;
const SIGNATURE_BYTES: usize = 12;

const RESERVE_MS: u64 = 5_000;
const MAX_PERIODS: usize = 100;

/// When a transaction began and how long it may last, as its xid says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Birth {
    pub begun_ms: u64,
    pub timeout_ms: u64,
}

impl Birth {
    /// Reads what an xid says, whether or not it is genuine.
    pub fn of(xid: &Xid) -> Option<Self> {
        let field = |start, digits| u64::from_str_radix(xid.as_str().get(start..start + digits)?, 16).ok();
        Some(Self { begun_ms: field(0, TIME_DIGITS)?, timeout_ms: field(TIME_DIGITS, TIMEOUT_DIGITS)? })
    }

    /// Returns when the transaction times out.
    pub fn deadline_ms(self) -> u64 {
        self.begun_ms + self.timeout_ms
    }
}

/// Returns the start of all xids begun at `time_ms`.
pub fn prefix_at(time_ms: u64) -> String {
    format!("{time_ms:0TIME_DIGITS$x}")
}

/// Returns enough of an xid to find its transaction in a list, and not enough to act on it.
pub fn public_part(xid: &Xid) -> &str {
    xid.as_str().get(..PUBLIC_DIGITS).unwrap_or_default()
}

/// The first and last millisecond in which one run of the coordinator may have issued xids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Period {
    pub from_ms: u64,
    pub until_ms: u64,
}

/// Signs and verifies xids.
pub struct Issuer {
    secret: [u8; 32],
    serial: u32,
    periods: Vec<Period>,
    has_own_period: bool,
}

impl Issuer {
    /// Makes an issuer that also vouches for the `periods` of earlier runs. `serial` should be random: it keeps xids
    /// apart if the clock repeats itself after a restart.
    pub fn new(secret: [u8; 32], serial: u32, periods: Vec<Period>) -> Self {
        Self { secret, serial, periods, has_own_period: false }
    }

    /// Returns a time that has certainly been reached before.
    pub fn last_seen_ms(&self) -> u64 {
        self.periods.last().map_or(0, |period| period.until_ms.saturating_sub(RESERVE_MS))
    }

    /// Extends this run's period if it is half used up. Returns what must then be stored.
    pub fn reserve(&mut self, now_ms: u64) -> Option<&[Period]> {
        let until_ms = now_ms + RESERVE_MS;
        match self.periods.last_mut().filter(|_| self.has_own_period) {
            Some(own) if own.until_ms >= now_ms + RESERVE_MS / 2 => return None,
            Some(own) => own.until_ms = until_ms,
            None => {
                self.periods.drain(..self.periods.len().saturating_sub(MAX_PERIODS - 1));
                self.periods.push(Period { from_ms: now_ms, until_ms });
                self.has_own_period = true;
            }
        }
        Some(&self.periods)
    }

    /// Stops vouching for the xids of earlier runs. Returns what must be stored.
    pub fn disown_the_past(&mut self) -> &[Period] {
        self.periods.drain(..self.periods.len() - usize::from(self.has_own_period));
        &self.periods
    }

    /// Makes a new, signed xid.
    pub fn issue(&mut self, birth: Birth) -> Xid {
        self.serial = self.serial.wrapping_add(1);
        let public = format!("{}{:0TIMEOUT_DIGITS$x}{:08x}", prefix_at(birth.begun_ms), birth.timeout_ms, self.serial);
        format!("{public}{}", self.signature(&public)).parse().expect("hexadecimal digits make an xid")
    }

    /// Returns the birth of an xid that was issued with this secret.
    pub fn verify(&self, xid: &Xid) -> Option<Birth> {
        let (public, signature) = xid.as_str().split_at_checked(PUBLIC_DIGITS)?;
        // `blake3::Hash` compares in constant time.
        let genuine = blake3::hash(signature.as_bytes()) == blake3::hash(self.signature(public).as_bytes());
        Birth::of(xid).filter(|_| genuine)
    }

    /// Returns whether this store's history includes the moment of `birth`.
    pub fn covers(&self, birth: Birth) -> bool {
        self.periods.iter().any(|period| (period.from_ms..=period.until_ms).contains(&birth.begun_ms))
    }

    fn signature(&self, public: &str) -> String {
        hex::encode(&blake3::keyed_hash(&self.secret, public.as_bytes()).as_bytes()[..SIGNATURE_BYTES])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BIRTH: Birth = Birth { begun_ms: 1_800_000_000_000, timeout_ms: 86_400_000 };

    #[test]
    fn an_xid_tells_its_birth_only_to_the_secret_that_signed_it() {
        let mut issuer = Issuer::new([1; 32], 0, Vec::new());
        let xid = issuer.issue(BIRTH);
        assert_eq!(issuer.verify(&xid), Some(BIRTH));
        assert_ne!(issuer.issue(BIRTH), xid);
        assert_eq!(Issuer::new([2; 32], 0, Vec::new()).verify(&xid), None);
        assert_eq!(issuer.verify(&public_part(&xid).parse().unwrap()), None);
        for at in 0..xid.as_str().len() {
            let mut bent = xid.to_string();
            bent.replace_range(at..=at, if &bent[at..=at] == "0" { "1" } else { "0" });
            assert_eq!(issuer.verify(&bent.parse().unwrap()), None, "digit {at}");
        }
    }

    #[test]
    fn a_period_is_stored_again_only_when_half_of_it_is_used() {
        let mut issuer = Issuer::new([1; 32], 0, vec![Period { from_ms: 10, until_ms: 20 }]);
        assert_eq!(issuer.reserve(100).unwrap()[1], Period { from_ms: 100, until_ms: 5_100 });
        assert_eq!(issuer.reserve(2_600), None);
        assert_eq!(issuer.reserve(2_601).unwrap()[1], Period { from_ms: 100, until_ms: 7_601 });
        let covers = [15, 50, 100, 7_602].map(|begun_ms| issuer.covers(Birth { begun_ms, ..BIRTH }));
        assert_eq!(covers, [true, false, true, false]);
    }
}
