//! Where the schedules stood when they stopped, so that those of a dormant tenant go on from there.

use std::collections::HashMap;

use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use super::Scheduler;
use wasmboot_core::context::lock;

/// Each job's next time, or `None` for one that has had its last.
#[derive(Clone, Default)]
pub struct Agenda(pub(super) HashMap<String, Option<Timestamp>>);

impl Agenda {
    pub fn next(&self) -> Option<Timestamp> {
        self.0.values().flatten().min().copied()
    }
}

impl Scheduler {
    /// Its schedules then wait for `release`.
    pub fn resuming(mut self, agenda: Agenda) -> Self {
        (self.resumed, self.held) = (agenda, Some(CancellationToken::new()));
        self
    }

    pub fn release(&self) {
        self.held.iter().for_each(CancellationToken::cancel);
    }

    pub fn agenda(&self) -> Agenda {
        let schedules = lock(&self.schedules);
        let times = schedules
            .iter()
            .map(|schedule| (schedule.job.name.clone(), lock(&schedule.history).resumes_at));
        Agenda(times.collect())
    }
}
