//! MySQL packets. Nothing here knows of transactions or sockets.
//!
//! A *packet* is a four-byte header and up to 16 MiB − 1 bytes. A *payload* is what a run of packets carries: it ends
//! with the first packet that is not full. Every decoder returns [`Malformed`] on bad input and never panics.

mod capabilities;
pub mod code;
pub mod command;
mod encoding;
pub mod error_code;
pub mod frame;
pub mod handshake;
mod param;
mod reply;
mod result_set;
pub mod scan;
#[cfg(test)]
mod tests;
mod tracker;

pub use capabilities::Capabilities;
pub use encoding::Malformed;
pub use param::{BulkParam, Date, Param, ParamType, Time, Value};
pub use reply::{ErrPacket, OkPacket, Status};
pub use result_set::{Cell, Column, ResultSet, column_count, prepare_ok};
pub use tracker::{Expect, Part, Tracker};
