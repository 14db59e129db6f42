//! Table metadata, and column values as exact bytes. Nothing here does I/O; `backend::catalog` loads the metadata.

mod display;
mod generated;
pub mod json;
mod table;
mod value;

pub use table::*;
pub use value::*;
