//! Where records are kept: an ordered map that asks for no more than etcd can give.

mod embedded;
pub mod etcd;
mod leader_lease;
#[cfg(test)]
mod memory;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use embedded::Embedded;
pub use leader_lease::LeaderLease;
#[cfg(test)]
pub use memory::Memory;

/// One atomic change. A value is under 1 MiB. The embedded store's log holds these.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Op {
    Put {
        key: String,
        #[serde(with = "serde_bytes")]
        value: Vec<u8>,
    },
    Delete {
        key: String,
    },
    /// Deletes every key that starts with `prefix`, and puts one that does not.
    Replace {
        prefix: String,
        key: String,
        #[serde(with = "serde_bytes")]
        value: Vec<u8>,
    },
}

/// Why a store cannot be opened, read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("another rowback process is using it; stop that one, or choose another --data-dir")]
    Locked,
    #[error("it is damaged ({0}); restore it from a backup")]
    Damaged(String),
    /// One of the embedded store's two files is missing, cut short, or does not go with the other.
    #[error(
        "it is damaged ({0}); put the file back, or restore the whole directory from a backup. If the store is lost, \
         move the directory away. See \"A lost or restored store\" in docs/guides/recovery.md"
    )]
    Incomplete(String),
    #[error("it has format {found}, and this rowback knows only format {known}; run the newer rowback that wrote it")]
    Newer { found: u8, known: u8 },
    #[error("{0}; check the disk's free space and the directory's permissions")]
    Io(String),
    #[error("{leader} leads")]
    Standby { leader: String },
    #[error("this coordinator has lost the lead")]
    Deposed,
    #[error("etcd does not answer ({0}); check --etcd, and that most of its members run")]
    Unreachable(String),
    #[error("etcd refuses: {0}")]
    Refused(String),
}

/// A durable, ordered map of records. Calls block; a store has a thread to itself.
pub trait Store: Send {
    /// Applies `ops` in order and returns once all are durable. After an error or a crash, any number of them from
    /// the start may have been applied, and the store must be opened again to learn how many.
    fn write(&mut self, ops: &[Op]) -> Result<(), StoreError>;

    /// Reads one record.
    fn get(&mut self, key: &str) -> Result<Option<Vec<u8>>, StoreError>;

    /// Reads the first `limit` entries whose keys are greater than `after` and less than `before`.
    fn scan(&mut self, after: &str, before: &str, limit: usize) -> Result<Vec<(String, Vec<u8>)>, StoreError>;

    /// Returns the lease of a store that another coordinator can take over. What was read is current only while it holds.
    fn leader_lease(&self) -> Option<Arc<LeaderLease>> {
        None
    }
}

/// Returns a key that sorts after every key that starts with `prefix`. Keys are printable ASCII.
pub fn end_of(prefix: &str) -> String {
    format!("{prefix}\x7f")
}
