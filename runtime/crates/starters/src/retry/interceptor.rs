//! Repeats a call with exponential back-off, for as long as that is safe and can still succeed in time.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::settings::{ON_FAILURE, RetrySettings};
use wasmboot_core::context::{Call, CallEvent, Caller, Failure, FailureKind, Interceptor, Reply};
use wasmboot_sandbox::is_same_name;

pub(super) struct RetryInterceptor {
    pub settings: RetrySettings,
}

impl RetryInterceptor {
    /// Describes what went wrong, or returns `None` if the settings do not ask for this outcome to be retried.
    fn retry_reason(&self, outcome: &Result<Reply, Failure>) -> Option<String> {
        match outcome {
            Ok(reply) if reply.is_err() => {
                let cases = reply.error_cases();
                // The failure of a nested call arrives as the error case `internal`.
                let is_failure = cases.iter().any(|case| case == "internal");
                self.retries_on(&cases, is_failure)
                    .then(|| format!("it returned an error {}", cases.join(" ")))
            }
            Err(failure) if failure.kind() != FailureKind::Refused || failure.is_overload() => {
                self.retries_on(&[], true).then(|| failure.to_string())
            }
            _ => None,
        }
    }

    fn retries_on(&self, error_cases: &[String], is_failure: bool) -> bool {
        let matches =
            |name: &str| (is_failure && name == ON_FAILURE) || error_cases.iter().any(|case| is_same_name(case, name));
        self.settings.on.is_empty() || self.settings.on.iter().any(|name| matches(name))
    }

    /// The pause after an attempt. Attempts count from 1.
    fn backoff(&self, attempt: u32) -> Duration {
        let settings = &self.settings;
        let first = settings.delay.0;
        let max = settings.max_delay.0;
        let factor = settings.multiplier.powf((attempt - 1).into());
        let delay = Duration::try_from_secs_f64(first.as_secs_f64() * factor).unwrap_or(max);

        let max_jitter = settings.jitter.0;
        let jitter = Duration::try_from_secs_f64(max_jitter.as_secs_f64() * fastrand::f64()).unwrap_or(max_jitter);
        delay.min(max.max(first)).saturating_add(jitter)
    }
}

/// Whether an attempt that starts after `backoff` could still be of use to the caller.
fn can_wait(caller: &Caller, latest_start: Option<Instant>, backoff: Duration) -> bool {
    let mut deadlines = caller.deadline().into_iter().chain(latest_start);
    let has_time = deadlines.all(|deadline| deadline.saturating_duration_since(Instant::now()) > backoff);
    let can_commit = caller
        .transactions()
        .iter()
        .all(|unit| unit.rollback_reason().is_none());
    has_time && can_commit
}

#[async_trait]
impl Interceptor for RetryInterceptor {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        // All attempts must start within the longest time that the application's policy allows for one call.
        let latest_start = call.bean.policy().limits.call_deadline().map(Instant::from_std);
        for attempt in 1..self.settings.attempts.get() {
            let Some(mut copy) = call.try_clone() else { break };
            let events = copy.caller.track_history();
            let outcome = copy.proceed().await;
            let Some(reason) = self.retry_reason(&outcome) else {
                return outcome;
            };
            let backoff = self.backoff(attempt);
            let is_repeatable = !events.has(CallEvent::Denied) && !events.has(CallEvent::MayHaveCommitted);
            if !is_repeatable || !can_wait(&call.caller, latest_start, backoff) {
                return outcome;
            }
            tracing::warn!(
                bean = call.bean(),
                "Attempt {attempt} of `{}` is repeated in {} ms: {}",
                call.function(),
                backoff.as_millis(),
                reason.trim_end()
            );
            tokio::time::sleep(backoff).await;
        }
        call.proceed().await
    }
}
