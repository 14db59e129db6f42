//! What is captured and what is refused.

mod beforehand;
mod budget;
mod builtins;
mod golden;
mod limits;
mod sample;
mod schema_changes;
mod session;
mod settings;
mod temporary;
mod variables;
