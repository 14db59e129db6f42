//! What client and server agree on in the handshake.

use mysql_common::constants::{CapabilityFlags as Flags, MariadbCapabilities as Extended};

/// Capability flags. MariaDB's extended flags are the upper 32 bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Capabilities(pub u64);

impl Capabilities {
    /// Cleared by MariaDB's servers and clients to announce their extended flags.
    pub const MYSQL: Self = Self::basic(Flags::CLIENT_LONG_PASSWORD);
    pub const CONNECT_WITH_DB: Self = Self::basic(Flags::CLIENT_CONNECT_WITH_DB);
    pub const PROTOCOL_41: Self = Self::basic(Flags::CLIENT_PROTOCOL_41);
    pub const SSL: Self = Self::basic(Flags::CLIENT_SSL);
    pub const SECURE_CONNECTION: Self = Self::basic(Flags::CLIENT_SECURE_CONNECTION);
    pub const MULTI_STATEMENTS: Self = Self::basic(Flags::CLIENT_MULTI_STATEMENTS);
    pub const MULTI_RESULTS: Self = Self::basic(Flags::CLIENT_MULTI_RESULTS);
    pub const PLUGIN_AUTH: Self = Self::basic(Flags::CLIENT_PLUGIN_AUTH);
    pub const SESSION_TRACK: Self = Self::basic(Flags::CLIENT_SESSION_TRACK);
    pub const DEPRECATE_EOF: Self = Self::basic(Flags::CLIENT_DEPRECATE_EOF);
    pub const QUERY_ATTRIBUTES: Self = Self::basic(Flags::CLIENT_QUERY_ATTRIBUTES);
    pub const PROGRESS: Self = Self::extended(Extended::MARIADB_CLIENT_PROGRESS);
    pub const BULK_EXECUTE: Self = Self::extended(Extended::MARIADB_CLIENT_STMT_BULK_OPERATIONS);
    pub const EXTENDED_METADATA: Self = Self::extended(Extended::MARIADB_CLIENT_EXTENDED_METADATA);
    pub const CACHE_METADATA: Self = Self::extended(Extended::MARIADB_CLIENT_CACHE_METADATA);

    /// Flags that change what the server does, or a part of the login that is passed on unread, but not the shape of
    /// any reply.
    const NEUTRAL: Self = Self::basic(
        Flags::CLIENT_FOUND_ROWS
            .union(Flags::CLIENT_LONG_FLAG)
            .union(Flags::CLIENT_CONNECT_WITH_DB)
            .union(Flags::CLIENT_NO_SCHEMA)
            .union(Flags::CLIENT_ODBC)
            .union(Flags::CLIENT_LOCAL_FILES)
            .union(Flags::CLIENT_IGNORE_SPACE)
            .union(Flags::CLIENT_INTERACTIVE)
            .union(Flags::CLIENT_IGNORE_SIGPIPE)
            .union(Flags::CLIENT_TRANSACTIONS)
            .union(Flags::CLIENT_RESERVED)
            .union(Flags::CLIENT_PS_MULTI_RESULTS)
            .union(Flags::CLIENT_CONNECT_ATTRS)
            .union(Flags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA)
            .union(Flags::CLIENT_CAN_HANDLE_EXPIRED_PASSWORDS)
            .union(Flags::CLIENT_REMEMBER_OPTIONS),
    );

    /// Everything that this module can follow. Any other flag, known today or not, is left out of the handshake.
    /// `SSL` is absent because each leg settles it for itself.
    pub const FOLLOWED: Self = Self::NEUTRAL
        .with(Self::MYSQL)
        .with(Self::PROTOCOL_41)
        .with(Self::SECURE_CONNECTION)
        .with(Self::MULTI_STATEMENTS)
        .with(Self::MULTI_RESULTS)
        .with(Self::PLUGIN_AUTH)
        .with(Self::SESSION_TRACK)
        .with(Self::DEPRECATE_EOF)
        .with(Self::QUERY_ATTRIBUTES)
        .with(Self::PROGRESS)
        .with(Self::BULK_EXECUTE)
        .with(Self::EXTENDED_METADATA)
        .with(Self::CACHE_METADATA);

    const fn basic(flags: Flags) -> Self {
        Self(flags.bits() as u64)
    }

    const fn extended(flags: Extended) -> Self {
        Self((flags.bits() as u64) << 32)
    }

    /// Whether all of `flags` are set.
    pub const fn has(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }

    /// Adds `flags`.
    pub const fn with(self, flags: Self) -> Self {
        Self(self.0 | flags.0)
    }

    /// Adds `flags` if `condition` holds.
    pub const fn with_if(self, flags: Self, condition: bool) -> Self {
        if condition { self.with(flags) } else { self }
    }

    /// Keeps only what is also in `flags`.
    pub const fn within(self, flags: Self) -> Self {
        Self(self.0 & flags.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No compression, no optional metadata, no second factor: each would change what the relay has to follow.
    #[test]
    fn the_followed_flags_are_these_bits() {
        assert_eq!(Capabilities::FOLLOWED.0, 0x1d_89ff_f7df);
    }
}
