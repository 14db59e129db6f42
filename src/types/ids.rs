//! The names of things that proxies, coordinators and databases share.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Names a global transaction: 1 to 64 characters of `[A-Za-z0-9._-]`, so it is safe in SQL, URLs and logs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Xid(Arc<str>);

/// The text is not an xid.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("an xid is 1 to 64 characters of A-Z, a-z, 0-9, '.', '_' and '-'; get one from global_begin()")]
pub struct InvalidXid;

impl Xid {
    /// How many hexadecimal digits an xid has when a coordinator issues it.
    const ISSUED_DIGITS: usize = 50;

    /// Returns the xid's text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Finds all that has the form of an issued xid in `text`, in either letter case.
    ///
    /// UUIDs, trace ids and the usual hashes have other lengths. Only the coordinator can tell whether one is genuine.
    pub fn issued_in(text: &[u8]) -> impl Iterator<Item = Self> {
        long_hex_runs(text).filter_map(|run| {
            let start = run.end - Self::ISSUED_DIGITS;
            let digits = &text[start..run.end];
            // It starts with its time, whose first digit stays below 4 until the year 2109.
            let is_xid = digits[0] < b'4' && can_precede_xid(&text[..run.start], &text[run.start..start], digits[0]);
            is_xid.then(|| Self(String::from_utf8_lossy(digits).to_ascii_lowercase().into()))
        })
    }
}

/// Finds the runs of hexadecimal digits that are long enough for an issued xid. It reads few bytes of other text.
fn long_hex_runs(text: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut probe = Xid::ISSUED_DIGITS - 1;
    std::iter::from_fn(move || {
        loop {
            if !text.get(probe)?.is_ascii_hexdigit() {
                probe += Xid::ISSUED_DIGITS;
                continue;
            }
            let start = probe - text[..probe].iter().rev().take_while(|byte| byte.is_ascii_hexdigit()).count();
            let end = probe + text[probe..].iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
            probe = end + Xid::ISSUED_DIGITS;
            if end - start >= Xid::ISSUED_DIGITS {
                return Some(start..end);
            }
        }
    })
}

/// Whether the `extra` digits at the start of a run belong to the text `before` it, and not to a longer number.
fn can_precede_xid(before: &[u8], extra: &[u8], first_digit: u8) -> bool {
    match (before, extra) {
        // `%27` is a quote, and what follows it is too short.
        ([.., b'%'], []) => first_digit < b'2',
        (_, []) => true,
        // An escape in a URL, encoded up to three times, or in a string.
        ([.., b'%'], [_, _] | [b'2', b'5', _, _] | [b'2', b'5', b'2', b'5', _, _]) => true,
        ([.., b'\\', b'x'], [_, _]) | ([.., b'\\', b'u'], [_, _, _, _]) => true,
        // The version of an executable comment.
        ([.., b'!'], _) => matches!(extra.len(), 5 | 6) && extra.iter().all(u8::is_ascii_digit),
        // The end of a word, such as the `d` of `xid`, or of a character of two bytes.
        ([.., b'A'..=b'Z' | b'a'..=b'z' | 0x80..], _) => extra.len() < 6 && extra.iter().all(u8::is_ascii_alphabetic),
        _ => false,
    }
}

impl FromStr for Xid {
    type Err = InvalidXid;

    fn from_str(text: &str) -> Result<Self, InvalidXid> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'-');
        if (1..=64).contains(&text.len()) && text.bytes().all(allowed) {
            Ok(Self(text.into()))
        } else {
            Err(InvalidXid)
        }
    }
}

impl TryFrom<String> for Xid {
    type Error = InvalidXid;

    fn try_from(text: String) -> Result<Self, InvalidXid> {
        text.parse()
    }
}

impl fmt::Display for Xid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Names a flow. Its caller chooses it: 1 to 128 characters of `[A-Za-z0-9._:@+=-]`, so it is safe in keys, SQL and logs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Gid(Arc<str>);

/// The text is not a gid.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a gid is 1 to 128 characters of A-Z, a-z, 0-9 and . _ - : @ + =, and is not . or ..")]
pub struct InvalidGid;

impl Gid {
    /// Makes a gid of 32 random hexadecimal digits.
    pub fn random() -> Self {
        Self(hex::encode(rand::random::<[u8; 16]>()).into())
    }

    /// Returns the gid's text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Gid {
    type Error = InvalidGid;

    fn try_from(text: String) -> Result<Self, InvalidGid> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-:@+=".contains(&byte);
        // A URL's path cannot hold the last two.
        if (1..=128).contains(&text.len()) && text.bytes().all(allowed) && text != "." && text != ".." {
            Ok(Self(text.into()))
        } else {
            Err(InvalidGid)
        }
    }
}

impl FromStr for Gid {
    type Err = InvalidGid;

    fn from_str(text: &str) -> Result<Self, InvalidGid> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Gid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Names a branch within its global transaction. The proxy picks it, so the undo record can be written before the
/// coordinator hears of the branch. The parts of a long record take the ids that follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BranchId(pub u64);

impl BranchId {
    /// How many `undo_log` rows one record may fill.
    pub const MAX_PARTS: u64 = 1 << 12;

    /// Picks an id that leaves room for the record's parts. It stays below 2^53, which JSON readers hold exactly.
    pub fn random() -> Self {
        Self((rand::random::<u64>() >> 23) * Self::MAX_PARTS)
    }
}

impl fmt::Display for BranchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub [u8; 16]);

        impl $name {
            /// Makes a new id.
            pub fn random() -> Self {
                Self(rand::random())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl FromStr for $name {
            type Err = hex::FromHexError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                hex::FromHex::from_hex(text).map(Self)
            }
        }
    };
}

random_id! {
    /// Names a schema. It is stored in that schema, so every address of the server and a failover agree on it.
    DatabaseId
}

random_id! {
    /// Names a coordinator, or a cluster of them. It is stored in the coordinator's store.
    CoordinatorId
}

/// Names a global lock: a hash of the database, the table, the columns and their values under their collation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LockKey(pub [u8; 16]);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_xid_holds_only_characters_that_need_no_quoting() {
        assert_eq!("a.B_9-".parse::<Xid>().unwrap().as_str(), "a.B_9-");
        for bad in ["", "a'b", "a b", "é", &"x".repeat(65)] {
            assert_eq!(bad.parse::<Xid>(), Err(InvalidXid));
        }
    }

    #[test]
    fn the_last_part_of_a_branch_fits_a_json_number() {
        for _ in 0..1000 {
            assert!(BranchId::random().0 + BranchId::MAX_PARTS <= 1 << 53);
        }
    }
}
