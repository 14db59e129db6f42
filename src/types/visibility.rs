//! What a side read sees. A side read is one on the proxy's own connection.

/// Which writes a side read sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visibility {
    /// Only those that are committed.
    Committed,
    /// All, those of the client's own transaction included.
    Uncommitted,
}
