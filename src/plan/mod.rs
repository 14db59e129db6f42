//! Decides how a statement is run so that every row that it changes is known, before and after. Nothing here does I/O.
//!
//! ```text
//! statement, table metadata, session variables ──▶ Plan ──parameter values──▶ bind ──▶ executor
//! ```
//!
//! A [`Plan`] says which kind of write a statement is, what to read and lock, and what will prove the images complete.
//! It depends on neither parameter values nor rows. The choices that do, and all SQL with values, are in [`bind`].
//!
//! The client's statement runs once, as it was written, so that its data and its reply are the database's own. Around it
//! go reads of the rows that it may touch. A *prediction* only says where to look. The images count as complete on the
//! server's evidence: its counts add up, it lists the rows that an upsert met, it is *pinned* to the imaged rows, or
//! the whole table is compared with its committed state. Failing all that, the caller rolls the statement back, and
//! refuses it or plans it again as *cautious*.
//!
//! Start with `write`, which plans an `UPDATE` or a `DELETE` and hands other writes to `insert` and `undo_off`.

mod admission;
pub mod affected_rows;
mod assignments;
mod auto_is_null;
pub mod bind;
mod builder;
mod conditions;
mod conversion;
mod effect;
mod error;
#[cfg(test)]
pub mod fixtures;
mod images;
mod input;
mod insert;
mod key_predicate;
mod layout;
mod limits;
mod lock_names;
mod locking_read;
mod policy;
mod programs;
mod queries;
mod row;
mod rules;
#[cfg(test)]
mod tests;
mod undo_off;
mod write;
mod written_tables;

pub use admission::admit;
pub use bind::Argument;
pub use builder::{Rewritten, Sql};
pub use effect::{Effect, Fires};
pub use error::{Cause, Error, Refused};
pub use images::{Images, TableImages, copy_key};
pub use input::{Input, SessionVariables, Tables};
pub use insert::InsertPlan;
pub use layout::Layout;
pub use limits::Limits;
pub use lock_names::Role;
pub use locking_read::{BlockPlan, LockedTable, LockingReadPlan};
pub use policy::TablePolicy;
pub use programs::WritingPrograms;
pub use queries::Index;
pub use row::{Key, Packed, Row, pick};
pub use rules::TableRules;
pub use undo_off::{Actions, UndoOffPlan};
pub use write::{Access, ChangePlan, Plan, Target};
