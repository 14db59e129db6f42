//! Waiting without trusting the clock.

use std::time::{Duration, Instant};

use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// How long anything that should happen may take on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Asks until `holds` says yes: `eventually("the row is back", async || db.value(sql).await == "1").await`.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        sleep(Duration::from_millis(25)).await;
    }
}

/// Awaits `work`, and fails rather than hang.
pub async fn finishes<T>(what: &str, work: impl Future<Output = T>) -> T {
    timeout(PATIENCE, work).await.unwrap_or_else(|_| panic!("never finished: {what}"))
}

/// Work that was seen to wait, and goes on in the background.
pub struct Waiting<T>(JoinHandle<T>);

/// Starts `work` and asserts that it does not finish for a while.
pub async fn waiting<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> Waiting<T> {
    let waiting = Waiting(tokio::spawn(work));
    waiting.still_waits().await;
    waiting
}

impl<T> Waiting<T> {
    /// Asserts that the work does not finish for another while.
    pub async fn still_waits(&self) {
        sleep(Duration::from_millis(500)).await;
        assert!(!self.0.is_finished(), "this should have waited");
    }

    pub async fn finish(self) -> T {
        finishes("the work that waited", self.0).await.expect("the work that waited does not panic")
    }
}
