//! What a serving process asks of the operating system.

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::warn;

/// The descriptors left for listeners and the process's own connections.
const SPARE_OPEN_FILES: u64 = 256;

/// Raises the limit on open files, which often starts at 1,024, to suit `max_connections`. Returns how many are needed.
pub fn allow_open_files(max_connections: u32) -> u64 {
    let needed = 2 * u64::from(max_connections) + SPARE_OPEN_FILES;
    match rlimit::increase_nofile_limit(needed) {
        Ok(allowed) if allowed >= needed => {}
        Ok(allowed) => warn!(allowed, needed, "too few open files for --max-connections; raise `ulimit -n`"),
        Err(error) => warn!(%error, "cannot raise the limit on open files"),
    }
    needed
}

/// The signals that ask the process to stop.
pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    /// Waits for the next of them.
    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
