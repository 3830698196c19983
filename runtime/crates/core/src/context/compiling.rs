//! How long a tenant's start has been compiling, which has a limit of its own.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::lock;

/// A part of a tenancy. Its context compiles one round of beans at a time.
#[derive(Default)]
pub struct Compiling(Mutex<Times>);

#[derive(Default)]
struct Times {
    finished: Duration,
    running_since: Option<Instant>,
}

/// The time counts until this is dropped.
pub(super) struct Marker(Arc<Compiling>);

impl Compiling {
    /// So far, with a round that is running.
    pub fn time(&self) -> Duration {
        let times = lock(&self.0);
        times.finished + times.running_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(super) fn begin(self: Arc<Self>) -> Marker {
        lock(&self.0).running_since = Some(Instant::now());
        Marker(self)
    }
}

impl Drop for Marker {
    fn drop(&mut self) {
        let mut times = lock(&self.0.0);
        if let Some(since) = times.running_since.take() {
            times.finished += since.elapsed();
        }
    }
}
