//! Binds a plan to values: those of its constants and parameters, and those that the executor has read.
//!
//! Every choice that depends on a value is made here, and so is all SQL that holds one. A plan itself therefore serves
//! any statement of the same shape. Like planning, binding does no I/O: it makes queries and takes their results.

mod bound;
mod draw;
mod insert;
mod key_update;
mod leads;
mod locking_read;
mod point_keys;
mod pre_scan;
mod prediction;
mod scan;
mod text;
mod witness;

pub use bound::Bound;
pub use insert::BoundInsert;
pub use leads::Leads;
pub use locking_read::{BlockScan, pinned_read};
pub use point_keys::PointKeys;
pub use pre_scan::PreScan;
pub use prediction::Prediction;
pub use scan::{ScanTarget, pinned_write, scan_query};
pub use text::Argument;
pub use witness::Testimony;
