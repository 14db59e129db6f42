//! The tables whose rows were lately found locked.
//!
//! A short autocommit update saves a call to the coordinator by locking optimistically: it leaves its global locks to
//! the registration of its branch. Where they are taken it has run for nothing and stood in the holder's way, so for a while the table's writers ask first.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::types::lock;

const MEMORY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Contention(Mutex<HashMap<Arc<str>, Instant>>);

impl Contention {
    /// Whether no optimistic write to the table has failed lately.
    pub fn is_uncontended(&self, table: &str) -> bool {
        lock(&self.0).get(table).is_none_or(|since| since.elapsed() > MEMORY)
    }

    /// Notes that an optimistic write to the table has failed.
    pub fn note(&self, table: Arc<str>) {
        let mut tables = lock(&self.0);
        tables.retain(|_, since| since.elapsed() <= MEMORY);
        tables.insert(table, Instant::now());
    }
}
