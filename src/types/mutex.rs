//! Locking a mutex without regard to poison.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks `mutex`. The crate's mutexes guard plain data, which is whole even after a panic.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
