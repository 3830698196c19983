//! The loop of one scheduled task: wait until a call is due, claim it, make it, and work out the next time.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::claims::LEASE;
use super::task::{Run, RunState, ScheduledTask};
use super::trigger::Trigger;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Bean, Call, Caller};
use wasmboot_sandbox::Values;

/// A cron task looks at the wall clock at least this often. A timer does not notice that the clock has been set, or
/// that the machine has been suspended.
const MAX_SLEEP: Duration = Duration::from_secs(30);

pub(super) struct Runner {
    task: Arc<ScheduledTask>,
    /// The application itself, as the caller of each call.
    caller: Caller,
    clock: Clock,
    /// When the next call is due. For a cron task, the search for the next matching time starts here.
    due: Instant,
    /// The latest time that the cron expression matched, which is not repeated if the wall clock is set back.
    last_match: Timestamp,
    /// Whether the latest request to the claim store failed, so that an outage is logged only once.
    is_store_failing: bool,
}

/// Converts between the monotonic clock and microseconds since 1970, always with the same offset.
#[derive(Clone, Copy)]
struct Clock {
    origin: Instant,
    origin_micros: i64,
}

enum Claim {
    Won,
    /// Another replica has the call, and the job is next due at this time.
    Lost {
        next_due: Instant,
    },
    /// The store could not be asked, so the call is skipped.
    Unknown,
}

impl Clock {
    fn micros(self, time: Instant) -> i64 {
        add_micros(self.origin_micros, time - self.origin)
    }

    fn instant(self, micros: i64) -> Instant {
        self.origin + Duration::from_micros(micros.saturating_sub(self.origin_micros).max(0) as u64)
    }
}

fn add_micros(micros: i64, duration: Duration) -> i64 {
    micros.saturating_add(duration.as_micros() as i64)
}

impl Runner {
    pub fn new(task: Arc<ScheduledTask>, caller: Caller) -> Self {
        let origin = Instant::now();
        let now = Timestamp::now();
        Self {
            due: origin + task.initial_delay,
            task,
            caller,
            clock: Clock {
                origin,
                origin_micros: now.as_microsecond(),
            },
            last_match: now,
            is_store_failing: false,
        }
    }

    /// Runs until the task has no next time or `stop` is cancelled, which does not interrupt a call.
    /// `resume_at` replaces the time of the first call.
    pub async fn run(mut self, stop: CancellationToken, mut resume_at: Option<Timestamp>) {
        if let Some(time) = resume_at {
            self.due = self.clock.instant(time.as_microsecond());
        }
        while stop.run_until_cancelled(self.wait_until_due(resume_at.take())).await == Some(true) {
            let Some(bean) = self.task.bean.upgrade().filter(|bean| !bean.is_replaced()) else {
                break;
            };
            let claim = if self.task.claims.is_some() {
                stop.run_until_cancelled(self.claim()).await
            } else {
                Some(Claim::Won)
            };
            let Some(claim) = claim else { break };

            let is_won = matches!(claim, Claim::Won);
            if is_won {
                self.call(bean).await;
            }
            let ended = Instant::now();
            if is_won {
                self.release_lease(ended).await;
            }
            let Some(due) = self.next_due(&claim, ended) else {
                self.task.status.lock().next_run = None;
                break;
            };
            self.due = due;
            self.task.status.lock().next_run = self.next_run();
        }
        self.task.status.lock().is_running = false;
    }

    /// Returns false if there is no next call.
    async fn wait_until_due(&mut self, resume_at: Option<Timestamp>) -> bool {
        let next_run = resume_at.or_else(|| self.next_run());
        {
            let mut status = self.task.status.lock();
            status.is_running = true;
            status.next_run = next_run;
        }
        tokio::time::sleep_until(self.due).await;
        let Some(next_run) = next_run else { return false };
        if let Trigger::Cron { .. } = self.task.trigger {
            while let Ok(remaining) = Duration::try_from(Timestamp::now().duration_until(next_run)) {
                tokio::time::sleep(remaining.min(MAX_SLEEP)).await;
            }
            self.last_match = next_run;
        }
        true
    }

    /// The time of the next call by the wall clock.
    fn next_run(&self) -> Option<Timestamp> {
        let remaining = self.due.saturating_duration_since(Instant::now());
        let remaining = SignedDuration::try_from(remaining).unwrap_or_default();
        let earliest = Timestamp::now().checked_add(remaining).unwrap_or(Timestamp::MAX);
        match &self.task.trigger {
            Trigger::Cron { cron, zone, .. } => cron.next(earliest.max(self.last_match), zone),
            _ => Some(earliest),
        }
    }

    /// When the call after this one is due. `now` is when this one ended, or was skipped.
    fn next_due(&self, claim: &Claim, now: Instant) -> Option<Instant> {
        Some(match (&self.task.trigger, claim) {
            (Trigger::Once, _) => return None,
            (Trigger::Cron { .. }, _) => now,
            (_, Claim::Lost { next_due }) if *next_due > now => *next_due,
            // The calls that fell due in the meantime are skipped.
            (Trigger::FixedRate(period), _) => {
                let into_period = (now - self.due).as_nanos() % period.as_nanos();
                now + *period - Duration::from_nanos_u128(into_period)
            }
            (Trigger::FixedDelay(delay), Claim::Won) => now + *delay,
            // The end of another replica's call is not known, so this one asks again soon.
            (Trigger::FixedDelay(delay), _) => now + LEASE.min(*delay),
        })
    }

    async fn claim(&mut self) -> Claim {
        let task = self.task.clone();
        let Some(store) = &task.claims else { return Claim::Won };
        let due = match task.trigger {
            Trigger::Cron { .. } => self.last_match.as_microsecond(),
            _ => self.clock.micros(self.due),
        };
        let min_interval = match task.trigger {
            Trigger::Cron { .. } => Duration::from_micros(1),
            Trigger::FixedRate(period) | Trigger::FixedDelay(period) => period,
            Trigger::Once => task.initial_delay,
        };
        let result = store.claim(&task.job, due, add_micros(due, min_interval)).await;
        match self.check_store(result) {
            Some(None) => Claim::Won,
            Some(Some(micros)) => Claim::Lost {
                next_due: self.clock.instant(micros),
            },
            None => Claim::Unknown,
        }
    }

    async fn call(&mut self, bean: Arc<Bean>) {
        let started = Timestamp::now();
        let state = RunState::Started;
        self.task.status.lock().last_run = Some(Run { started, state });

        let secrets = bean.policy().secrets.clone();
        let call = Call::new(bean, self.task.function, Values::default(), self.caller.detached());
        let failure = tokio::select! {
            failure = call.run_and_log("A scheduled call failed: ") => failure,
            never = self.renew_lease_forever() => match never {},
        };
        let state = match failure {
            Some(failure) => RunState::Failed {
                kind: format!("{:?}", failure.kind()),
                message: secrets.mask(&failure.to_string()).into_owned(),
            },
            None => RunState::Succeeded,
        };
        self.task.status.lock().last_run = Some(Run { started, state });
    }

    async fn renew_lease_forever(&mut self) -> Infallible {
        loop {
            tokio::time::sleep(LEASE / 5).await;
            self.update_lease(LEASE, 0).await;
        }
    }

    async fn release_lease(&mut self, call_ended: Instant) {
        let next_due = match self.task.trigger {
            Trigger::FixedDelay(delay) => add_micros(self.clock.micros(call_ended), delay),
            _ => 0,
        };
        self.update_lease(Duration::ZERO, next_due).await;
    }

    async fn update_lease(&mut self, lease: Duration, next_due: i64) {
        if let Some(store) = &self.task.claims {
            let result = store.update_lease(&self.task.job, lease, next_due).await;
            self.check_store(result);
        }
    }

    /// Logs the first error of each outage of the claim store.
    fn check_store<T>(&mut self, result: Result<T, BoxError>) -> Option<T> {
        if let Err(error) = &result
            && !self.is_store_failing
        {
            let job = &self.task.job.name;
            tracing::warn!("Calls of {job} are left out until the replicas can agree on them again: {error}");
        }
        self.is_store_failing = result.is_err();
        result.ok()
    }
}
