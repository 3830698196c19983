//! Limits an application's start. What it reads and expands counts against its memory, and reading fails once the
//! start has been aborted, which is the only way to end planning early.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::spawning::is_multi_threaded;
use super::{Charge, Policy};
use crate::diagnostics::Problem;

#[derive(Default)]
pub(super) struct Startup {
    configuration: Mutex<Option<Charge>>,
    is_finished: AtomicBool,
    is_aborted: AtomicBool,
}

/// In a policy's state if the latest start of the same version was quick.
pub struct QuickStart;

impl Policy {
    /// Counts configuration against the memory quota. The charge lasts as long as the policy, so only what is read
    /// during the start is counted.
    pub fn charge_configuration(&self, bytes: usize) -> Result<(), Problem> {
        if !self.memory.is_limited() || self.startup.is_finished.load(Ordering::Relaxed) {
            return Ok(());
        }
        if self.is_start_aborted() {
            return Err(Problem::error("interrupted", "the start has been given up"));
        }
        let mut charge = self.startup.configuration.lock();
        let charge = charge.get_or_insert_with(|| self.memory.empty_charge());
        charge.grow(bytes as u64).map_err(|exceeded| {
            self.abort_start();
            Problem::error("too-large", format!("its configuration is too large: {exceeded}"))
                .fix("have fewer properties, or shorter values")
        })
    }

    pub fn finish_start(&self) {
        self.startup.is_finished.store(true, Ordering::Relaxed);
    }

    pub fn abort_start(&self) {
        self.startup.is_aborted.store(true, Ordering::Relaxed);
    }

    pub fn is_start_aborted(&self) -> bool {
        self.startup.is_aborted.load(Ordering::Relaxed)
    }

    /// Runs a blocking step of a start. In a quick start it runs on this thread, because handing it to another and back
    /// would take longer than the step. Whatever in it can be slow even then must use `block_in_place`.
    pub async fn run_start_step<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce() -> T + Send + 'static) -> T {
        if self.state.get::<QuickStart>().is_some() && is_multi_threaded() {
            work()
        } else {
            self.run_blocking(work).await
        }
    }
}
