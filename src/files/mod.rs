//! The small files that settings name: text, secrets and certificates, some of them read again when they change.

mod live;
pub mod text;

pub use live::{Live, fixed, watch};
