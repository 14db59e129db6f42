//! The catalog against a real server.

mod changes;
mod shapes;
mod values;
