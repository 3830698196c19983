//! Times the calls of one function, by outcome.

use std::sync::OnceLock;
use std::time::Instant;

use async_trait::async_trait;

use super::timer::Timer;
use wasmboot_core::context::{Call, Failure, Interceptor, Meter, Reading, Reply};

const CALLS: Meter = Meter::new(
    "wasmboot.calls",
    "seconds",
    "The time of a call, with its advice and its wait for an instance.",
);

#[derive(Clone, Copy)]
enum Outcome {
    Success,
    /// The function returned an `err`.
    Error,
    Failure,
}

/// The tag for each [`Outcome`].
const OUTCOME_TAGS: [&str; 3] = ["success", "error", "failure"];

pub(super) struct MetricsInterceptor {
    bean: String,
    function: String,
    /// One timer for each [`Outcome`], which is created when that outcome first occurs.
    timers: [OnceLock<Timer>; OUTCOME_TAGS.len()],
}

/// Records a call when it is dropped, so that a cancelled call is counted too.
struct RunningCall<'a> {
    interceptor: &'a MetricsInterceptor,
    started: Instant,
    outcome: Outcome,
}

impl MetricsInterceptor {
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

#[async_trait]
impl Interceptor for MetricsInterceptor {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let mut running = RunningCall {
            interceptor: self,
            started: Instant::now(),
            outcome: Outcome::Failure,
        };
        let reply = call.proceed().await?;
        running.outcome = if reply.is_err() {
            Outcome::Error
        } else {
            Outcome::Success
        };
        drop(running);
        Ok(reply)
    }
}

impl Drop for RunningCall<'_> {
    fn drop(&mut self) {
        let timer = self.interceptor.timers[self.outcome as usize].get_or_init(Timer::default);
        timer.record_since(self.started);
    }
}
