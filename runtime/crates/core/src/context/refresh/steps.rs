//! Names and times the steps of a start.

use std::time::{Duration, Instant};

#[derive(Clone)]
pub struct Steps {
    started_at: Instant,
    last_step_at: Instant,
    durations: Vec<(&'static str, Duration)>,
}

impl Steps {
    pub fn begin() -> Self {
        let now = Instant::now();
        Self {
            started_at: now,
            last_step_at: now,
            durations: Vec::new(),
        }
    }

    /// Records that a step has just ended, and passes its outcome through. It took the time since the previous one.
    pub fn time<T>(&mut self, name: &'static str, outcome: T) -> T {
        let now = Instant::now();
        self.durations.push((name, now - self.last_step_at));
        self.last_step_at = now;
        outcome
    }

    /// Returns each step with the time that it took, in order.
    pub fn durations(&self) -> &[(&'static str, Duration)] {
        &self.durations
    }

    pub fn elapsed(&self) -> Duration {
        self.started_at.elapsed()
    }
}
