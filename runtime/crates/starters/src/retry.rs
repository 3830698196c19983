//! `retry`: calls a function again after a failure or an error, with growing pauses.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::tenancy;
use wasmboot_core::context::{
    Call, Caller, Failure, FailureKind, Function, Happening, Interceptor, Position, Reply, Round, Service,
};
use wasmboot_core::plan::advice::RetrySettings;
use wasmboot_sandbox::is_same_name;

/// Each attempt has the bean's whole time limit, which its own metadata must not multiply at will.
const MOST_ATTEMPTS: u32 = 100;
const FAILURE: &str = "failure";

pub struct Retries;

struct Retry(RetrySettings);

impl Service for Retries {
    fn plan(&self, round: &mut Round<'_>) {
        for function in round.functions() {
            let Some(settings) = &function.settings.retry else {
                continue;
            };
            if round
                .keep(
                    function.bean,
                    check(function, &settings.0).map_err(|problem| problem.at(&settings.place)),
                )
                .is_some()
            {
                let name = format!("retry ({} attempts)", settings.0.attempts);
                round.advise(
                    function.bean,
                    function.id,
                    Position::Retry,
                    name,
                    Arc::new(Retry(settings.0.clone())),
                );
            }
        }
    }
}

fn check(function: Function<'_>, settings: &RetrySettings) -> Result<(), Problem> {
    if settings.attempts.get() > MOST_ATTEMPTS || settings.multiplier < 1.0 {
        let problem = Problem::error("invalid-value", format!("the `retry` of {function} is out of range"));
        return Err(problem.fix(format!(
            "keep `attempts` at {MOST_ATTEMPTS} or below, and `multiplier` at 1 or above"
        )));
    }
    let mut cases = settings
        .on
        .iter()
        .filter(|case| case.value != FAILURE && !settings.is_shared);
    cases.try_for_each(|case| function.check_error_case(case))?;
    function.refuse_handles("retry")
}

impl Retry {
    /// What went wrong, if that is to be tried again.
    fn reason(&self, outcome: &Result<Reply, Failure>) -> Option<String> {
        let (cases, reason) = match outcome {
            Ok(reply) if reply.is_err() => (
                reply.error_cases(),
                format!("it returned an error {}", reply.error_cases().join(" ")),
            ),
            Err(failure) if failure.kind() != FailureKind::Refused || failure.is_overload() => {
                (Vec::new(), failure.to_string())
            }
            _ => return None,
        };
        // A failure further in arrives as the case `internal`.
        let is_failure = outcome.is_err() || cases.iter().any(|case| case == "internal");
        let is_named =
            |named: &str| (named == FAILURE && is_failure) || cases.iter().any(|case| is_same_name(case, named));
        (self.0.on.is_empty() || self.0.on.iter().any(|named| is_named(named))).then_some(reason)
    }

    fn pause(&self, attempt: u32) -> Duration {
        let RetrySettings {
            delay,
            multiplier,
            max_delay,
            jitter,
            ..
        } = &self.0;
        let grown = Duration::try_from_secs_f64(delay.0.as_secs_f64() * multiplier.powf((attempt - 1).into()));
        let chance = fastrand::f64();
        grown
            .unwrap_or(max_delay.0)
            .min(max_delay.0.max(delay.0))
            .saturating_add(Duration::try_from_secs_f64(jitter.0.as_secs_f64() * chance).unwrap_or(jitter.0))
    }
}

/// Whether another attempt could be of any use to the caller.
fn can_wait(caller: &Caller, last_start: Option<Instant>, pause: Duration) -> bool {
    let has_time = caller
        .deadline
        .into_iter()
        .chain(last_start)
        .all(|deadline| deadline.saturating_duration_since(Instant::now()) > pause);
    has_time && caller.units().iter().all(|unit| unit.why_doomed().is_none())
}

#[async_trait]
impl Interceptor for Retry {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        // A tenant's attempts all begin within its time for one call.
        let last_start = tenancy::current().and_then(|tenancy| Instant::now().checked_add(tenancy.bounds().timeout));
        for attempt in 1..self.0.attempts.get() {
            let Some(mut copy) = call.try_clone() else { break };
            let course = copy.caller.follow();
            let (outcome, pause) = (copy.proceed().await, self.pause(attempt));
            let is_repeatable = !course.has(Happening::Denied) && !course.has(Happening::MayHaveCommitted);
            let Some(reason) = self
                .reason(&outcome)
                .filter(|_| is_repeatable && can_wait(&call.caller, last_start, pause))
            else {
                return outcome;
            };
            tracing::warn!(
                bean = call.bean(),
                "Attempt {attempt} of `{}` is repeated in {} ms: {}",
                call.function(),
                pause.as_millis(),
                reason.trim_end()
            );
            tokio::time::sleep(pause).await;
        }
        call.proceed().await
    }
}
