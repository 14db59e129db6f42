//! Undo records, and the compensation that they call for. Nothing here does I/O.
//!
//! A [`Record`] becomes bytes in `format` and rows of `undo_log` in `log`. To undo one, `layout` fits it to each table's
//! present metadata, `compare` holds it against the present rows, `order` and `writes` give the statements, and
//! `references` checks foreign keys. [`Compensation`] ties these together. `keyless` finds and counts the rows
//! of a table without a key, and `dangling` the children that had no parent to begin with.
//!
//! For a rollback that is blocked, `survey` finds the rows in the way and `report` words them.

mod compare;
mod conflict;
mod dangling;
mod format;
mod keyless;
mod layout;
mod log;
mod merge;
mod order;
mod plan;
mod record;
mod references;
mod render;
mod report;
mod row_hash;
mod survey;
#[cfg(test)]
mod tests;
mod writes;

pub use conflict::*;
pub use dangling::{Dangling, DanglingSearch};
pub use format::{Encoder, TooLarge, Unreadable};
#[cfg(test)]
pub use log::encode;
pub use log::{OURS, Part, decode, decode_orphan};
pub use merge::merge;
pub use order::Strategy;
pub use plan::Compensation;
pub use record::*;
pub use report::{Shown, hash_value};
pub use survey::Survey;
