//! What is captured and what is refused.

mod beforehand;
mod golden;
mod limits;
mod sample;
mod schema_changes;
mod session;
mod variables;
