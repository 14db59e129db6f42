//! Beginning, joining and deciding a global transaction, end to end: what the README promises.

mod functions;
mod joining;
mod order;
mod pool;
mod tags;
