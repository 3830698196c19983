//! Times the calls of one function, by outcome.

use std::sync::OnceLock;
use std::time::Instant;

use super::timer::Timer;
use wasmboot_core::context::{CallOutcome, CallTimer, Meter, Reading};

const CALLS: Meter = Meter::new(
    "wasmboot.calls",
    "seconds",
    "The time of a call, with its advice and its wait for an instance.",
);

/// The tag for each [`CallOutcome`].
const OUTCOME_TAGS: [&str; 3] = ["success", "error", "failure"];

pub(super) struct FunctionMetrics {
    bean: String,
    function: String,
    /// One timer for each [`CallOutcome`], which is created when that outcome first occurs.
    timers: [OnceLock<Timer>; OUTCOME_TAGS.len()],
}

impl FunctionMetrics {
    pub fn new(bean: &str, function: String) -> Self {
        Self {
            bean: bean.to_owned(),
            function,
            timers: Default::default(),
        }
    }

    pub fn measure(&self, readings: &mut Vec<Reading>) {
        for (timer, outcome) in self.timers.iter().zip(OUTCOME_TAGS) {
            let Some(timer) = timer.get() else { continue };
            let tags = [
                ("bean", &*self.bean),
                ("function", &self.function),
                ("outcome", outcome),
            ];
            readings.push(CALLS.reading(&tags, timer.read()));
        }
    }
}

impl CallTimer for FunctionMetrics {
    fn record(&self, started: Instant, outcome: CallOutcome) {
        self.timers[outcome as usize]
            .get_or_init(Timer::default)
            .record_since(started);
    }
}
