//! The tables whose rows were lately found locked.
//!
//! A short autocommit update saves a call to the coordinator by hoping that its rows' global locks are free. Where
//! that fails it has run for nothing and stood in the holder's way, so for a while the table's writers ask first.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::types::lock;

const MEMORY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Contention(Mutex<HashMap<Arc<str>, Instant>>);

impl Contention {
    pub fn is_calm(&self, table: &str) -> bool {
        lock(&self.0).get(table).is_none_or(|since| since.elapsed() > MEMORY)
    }

    pub fn note(&self, table: Arc<str>) {
        let mut tables = lock(&self.0);
        tables.retain(|_, since| since.elapsed() <= MEMORY);
        tables.insert(table, Instant::now());
    }
}
