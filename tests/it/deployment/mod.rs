//! Installing and starting rowback, and what clients see while a part of it is down.

mod bad_input;
mod commands;
mod layouts;
mod outages;
