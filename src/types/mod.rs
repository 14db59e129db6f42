//! The values that every layer shares: ids, names, locks, statuses and settings. Nothing here does I/O.
//!
//! The link and the coordinator's store encode many of these with postcard, which keeps no names. Renaming is therefore
//! safe, but the order of fields and variants must stay.

mod branch;
mod ids;
mod locks;
mod mutex;
mod names;
mod pattern;
mod repair;
mod status;
mod tables;
mod text;
mod visibility;
mod xa;

pub use branch::*;
pub use ids::*;
pub use locks::*;
pub use mutex::lock;
pub use names::*;
pub use pattern::{TablePattern, TablePatterns, unquoted};
pub use repair::*;
pub use status::*;
pub use tables::*;
pub use text::plain;
pub use visibility::Visibility;
pub use xa::*;
