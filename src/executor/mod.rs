//! Runs a plan: takes its global locks, reads its images, and sends the client's statement between them.
//!
//! The client's connection, the proxy's own, the table metadata and the coordinator all stand behind [`Io`]. Each call
//! here is one attempt. After an error the caller rolls the statement back, and after [`Error::Retry`] it plans anew.
//!
//! Start with `write`, which runs an `UPDATE` or a `DELETE` by key and hands other writes to their own files. What the
//! reads before a write have missed, `discovery` finds after it.

mod after_images;
mod branch;
mod cascade;
mod comparison;
mod discovery;
mod execution;
mod generated;
mod insert;
mod io;
mod key_locks;
mod keyless;
mod locking_read;
mod scan;
mod tables;
#[cfg(test)]
mod tests;
mod undo_off;
mod upsert;
mod write;

pub use branch::BranchChanges;
pub use insert::recapture_insert;
pub use io::{Error, Io, WriteOutcome};
pub use locking_read::run_locking_read;
pub use tables::load_tables;
pub use write::run_write;
