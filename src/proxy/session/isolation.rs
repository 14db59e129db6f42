//! The isolation levels that the local transaction may have.
//!
//! `@@transaction_isolation` gives only the session's level. A transaction has another after `SET TRANSACTION`, or
//! when the session's level changes while it is open, and neither server tells an ordinary account which. So the proxy
//! keeps every level that is possible, and capture relies only on what they all guarantee.

use super::verb::has_word;

/// A set of isolation levels. Capture treats `READ UNCOMMITTED` as it does `READ COMMITTED`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Levels(u8);

impl Levels {
    pub const READ_COMMITTED: Self = Self(1);
    const REPEATABLE_READ: Self = Self(2);
    const SERIALIZABLE: Self = Self(4);
    pub const ANY: Self = Self(7);

    /// The levels that a statement or a variable's value spells out, or any level if it spells none.
    pub fn named_in(text: &[u8]) -> Self {
        let names = [
            ("COMMITTED", Self::READ_COMMITTED),
            ("UNCOMMITTED", Self::READ_COMMITTED),
            ("REPEATABLE", Self::REPEATABLE_READ),
            ("SERIALIZABLE", Self::SERIALIZABLE),
        ];
        let named = names.into_iter().filter(|(name, _)| has_word(text, name));
        named.map(|(_, level)| level).reduce(Self::or).unwrap_or(Self::ANY)
    }

    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether plain reads may see a snapshot, while the subqueries of a write see and lock current rows.
    pub fn may_repeat_reads(self) -> bool {
        self.0 & !Self::READ_COMMITTED.0 != 0
    }

    /// Whether a locking read is sure to lock the gaps between its rows.
    pub fn lock_gaps(self) -> bool {
        self.0 & Self::READ_COMMITTED.0 == 0
    }

    /// Whether every read in a transaction may lock its rows.
    pub fn may_lock_every_read(self) -> bool {
        self.0 & Self::SERIALIZABLE.0 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::Levels;

    #[test]
    fn a_level_is_read_from_a_statement_or_a_value_and_is_otherwise_unknown() {
        for (text, levels) in [
            ("set transaction isolation level read committed", Levels::READ_COMMITTED),
            ("READ-UNCOMMITTED", Levels::READ_COMMITTED),
            ("SET @@transaction_isolation = 'REPEATABLE-READ'", Levels::REPEATABLE_READ),
            ("SERIALIZABLE", Levels::SERIALIZABLE),
            ("SET @@transaction_isolation = @saved", Levels::ANY),
        ] {
            assert_eq!(Levels::named_in(text.as_bytes()), levels, "{text}");
        }
    }
}
