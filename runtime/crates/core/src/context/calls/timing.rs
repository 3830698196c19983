//! Times calls without an interceptor, whose future would cost more than the measurement.

use std::sync::Arc;
use std::time::Instant;

use super::{Call, Failure};
use wasmboot_sandbox::{Type, Values};

/// How a call ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CallOutcome {
    Success,
    /// The function returned an `err`.
    Error,
    /// The call failed or was cancelled.
    Failure,
}

/// Is told of the end of each call of one function.
pub trait CallTimer: Send + Sync {
    fn record(&self, started: Instant, outcome: CallOutcome);
}

/// Records a call when it is dropped, so that a cancelled call is counted too.
pub(super) struct Timing {
    timer: Arc<dyn CallTimer>,
    started: Instant,
    returns_result: bool,
    outcome: CallOutcome,
}

impl Timing {
    pub fn start(timer: Arc<dyn CallTimer>, call: &Call) -> Self {
        Self {
            timer,
            started: Instant::now(),
            returns_result: matches!(call.signature().result, Some(Type::Result(_))),
            outcome: CallOutcome::Failure,
        }
    }

    pub fn finish(mut self, outcome: &Result<Values, Failure>) {
        self.outcome = match outcome {
            Ok(results) if self.returns_result && results.is_err() => CallOutcome::Error,
            Ok(_) => CallOutcome::Success,
            Err(_) => CallOutcome::Failure,
        };
    }
}

impl Drop for Timing {
    fn drop(&mut self) {
        self.timer.record(self.started, self.outcome);
    }
}
