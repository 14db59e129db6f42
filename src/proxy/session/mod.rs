//! A client's session: its statements, and its part in global transactions.
//!
//! An `UPDATE` under an xid comes from `proxy::commands` and goes through these, in order:
//!
//! 1. [`pipeline`] parses it and chooses its xid, as for every query and execution.
//! 2. [`write`] makes attempts at it until one has complete images.
//! 3. `plan::write` decides, without I/O, which rows to lock and read.
//! 4. `executor::write` sends it between the reads of its images.
//! 5. [`commit`] stores the undo record, registers the branch and sends `COMMIT`.
//!
//! The executor reaches the server through [`attempt`], which puts `START TRANSACTION` or a savepoint in front of its
//! first round trip. [`transaction`] holds the state of the local transaction, and [`client`] what is known of the
//! session on the server.

mod arguments;
mod attempt;
mod batch;
mod bulk;
mod client;
mod commit;
mod contention;
mod context;
mod control;
mod diagnostics;
mod error;
mod functions;
mod isolation;
mod large;
mod locker;
mod locking_read;
mod metadata_check;
mod participant;
mod pipeline;
mod prepared;
mod read_limits;
mod request;
mod require_xid;
mod strict;
mod temporary;
mod transaction;
mod undo_record;
mod user_variables;
mod variables;
mod verb;
mod write;
mod xa;

pub use context::{Context, Mode, Settings};
pub(super) use large::rows_cost;
pub use pipeline::Session;
pub use prepared::Prepared;
