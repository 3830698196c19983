//! Waits for a condition, which a test does in place of a fixed sleep.

use std::time::{Duration, Instant};

/// It is generous, because it only has to end a test that hangs.
const TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Polls until `condition` is true. `description` completes the sentence "timed out waiting until".
#[track_caller]
pub fn eventually(description: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {description}");
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Like [`eventually`], but lets the task's other futures run between polls.
pub async fn eventually_async(description: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !condition().await {
        assert!(Instant::now() < deadline, "timed out waiting until {description}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
