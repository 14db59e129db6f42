//! The shapes of tables, and how their values travel exactly.

mod cache;
mod column;
mod display;
mod grants;
mod load;
mod pace;
mod pattern;
mod programs;
mod shape;
#[cfg(test)]
mod tests;
mod value;
mod watch;

pub use cache::Catalog;
pub use grants::Grants;
pub use pattern::{TablePattern, TablePatterns, unquoted};
pub use programs::Code;
pub use shape::*;
pub use value::*;
