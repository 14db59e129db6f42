//! What a side read sees.

/// Which writes of other sessions a side read sees. A side read is one on the proxy's own connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// Reads at `READ COMMITTED`.
    Committed,
    /// Reads at `READ UNCOMMITTED`.
    Uncommitted,
}
