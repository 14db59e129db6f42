//! The catalog against a real server.

mod changes;
mod metadata;
mod values;
