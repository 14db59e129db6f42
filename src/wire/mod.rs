//! MySQL packets. Nothing here knows of transactions or sockets.
//!
//! A *packet* is a four-byte header and up to 16 MiB − 1 bytes. A *payload* is what a run of packets carries: it ends
//! with the first packet that is not full. Every decoder returns [`Malformed`] on bad input and never panics.
//!
//! The values of flags, commands and column types come from the `mysql_common` crate, and so does the coding of
//! length-encoded integers. These parts stay ours:
//!
//! - **The flag types.** [`Capabilities`] holds MySQL's and MariaDB's flags in one word. It, [`Status`] and the type
//!   codes keep values that have no name, which must reach the other side.
//! - **Reading strings.** `mysql_common`'s stream reader allocates whatever length a peer claims. Ours borrows from the
//!   payload.
//! - **Packets.** `mysql_common`'s codec gathers a whole payload, and its packet types are decoded and built anew. The
//!   relay streams rows of any size in place, and patches a login so that its other bytes stay as they are.
//! - **Parameter values.** `mysql_common`'s `Value` loses the type that the client sent, and a date's time zone.

mod capabilities;
pub mod code;
pub mod command;
mod encoding;
pub mod error_code;
#[cfg(any(test, feature = "fuzz"))]
pub mod exercise;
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
