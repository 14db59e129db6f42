//! The entry points of the fuzz targets in `fuzz/`. Each takes any bytes, and panics only where it has found a fault.

mod sql;

pub use self::sql::exercise as sql;
pub use crate::wire::exercise::exercise as wire;
