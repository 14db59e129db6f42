//! Loads table metadata from the server, and caches it until DDL may have changed it.

mod cache;
mod column;
mod grants;
mod limiter;
mod load;
mod programs;
#[cfg(all(test, feature = "server-tests"))]
mod tests;
mod watch;

pub use cache::Catalog;
pub use grants::Grants;
pub use programs::Code;
