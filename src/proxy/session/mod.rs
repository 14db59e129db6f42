//! A client's session: its statements, and its part in global transactions.
//!
//! Start at [`pipeline`], which every query and execution passes through. A write under an xid goes on to [`write`],
//! which captures it, and to [`commit`], which ends its local transaction as a branch. [`transaction`] holds the state
//! of that local transaction, and [`client`] what is known of the session on the server.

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
mod transaction;
mod user_variables;
mod variables;
mod verb;
mod write;
mod xa;

pub use context::{Context, Mode, Settings};
pub use pipeline::Session;
pub use prepared::Prepared;
