//! Names and times the steps of a start.

use std::time::{Duration, Instant};

#[derive(Clone)]
pub struct Steps {
    began: Instant,
    latest: Instant,
    taken: Vec<(&'static str, Duration)>,
}

impl Steps {
    pub fn begin() -> Self {
        let now = Instant::now();
        Self {
            began: now,
            latest: now,
            taken: Vec::new(),
        }
    }

    /// Notes that a step has just come to `outcome`. It took the time since the one before.
    pub fn time<T>(&mut self, name: &'static str, outcome: T) -> T {
        let now = Instant::now();
        self.taken.push((name, now - std::mem::replace(&mut self.latest, now)));
        outcome
    }

    pub fn taken(&self) -> &[(&'static str, Duration)] {
        &self.taken
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }
}
