//! The coordinator: global transactions, global locks, and the order of phase two.
//!
//! `machine` and `locks` decide everything and do no I/O. `ledger` keeps their records in a `store`. `server` drives
//! them with a clock and a thread that writes; `peer` is the coordinator's end of a proxy's link. `flows` are
//! the steps that are not SQL.

pub mod admin_sql;
mod admission;
pub mod api;
mod audit;
#[cfg(feature = "bench")]
mod bench;
pub mod calls;
mod console;
pub mod flows;
mod history;
mod ledger;
mod locks;
mod machine;
mod peer;
mod record;
mod server;
#[cfg(test)]
mod simulation;
mod stats;
mod store;
mod xids;

pub use audit::{Attribution, Entry as AuditEntry, EntryId};
#[cfg(feature = "bench")]
pub use bench::{fresh_lock, measure_lock_table};
pub use locks::{LockCursor, LockView, WaitView};
pub use machine::TableChange;
pub use record::Summary;
pub use server::{Options, Place, ProxyView, RepairError, Role, Server, TablesView};
pub use stats::{Stats, Times};
pub use store::etcd::Settings as EtcdSettings;

/// Names one connection of a proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct LinkId(u64);

impl LinkId {
    /// Stands for callers within this process, such as the HTTP API.
    const LOCAL: Self = Self(0);
}

/// Names a request until it is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Call {
    link: LinkId,
    id: u64,
}
