//! One schedule while it runs: waiting, taking its turn, calling, and what came of that.

use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{Claims, LEASE, Schedule, Times};
use wasmboot_core::context::{Bean, Call, Caller, lock};
use wasmboot_core::logging;
use wasmboot_sandbox::Values;

/// A timer does not follow the wall clock when that is set, or the machine sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct History {
    next: Option<Timestamp>,
    /// As the endpoint `scheduledtasks` has it.
    last: Option<Value>,
    is_in_trouble: bool,
    /// As `next`, but it stays when the schedule is stopped.
    pub resumes_at: Option<Timestamp>,
}

/// Converts between the timer's time and the calendar's, always by the same offset.
#[derive(Clone, Copy)]
struct Origin(Instant, i64);

impl Origin {
    fn micros(self, at: Instant) -> i64 {
        self.1.saturating_add((at - self.0).as_micros() as i64)
    }

    fn instant(self, micros: i64) -> Instant {
        self.0 + Duration::from_micros(micros.saturating_sub(self.1).max(0) as u64)
    }
}

impl Schedule {
    /// `own` is the application as a caller.
    pub(super) async fn run(self: Arc<Self>, own: Caller, stop: CancellationToken, mut resumed: Option<Timestamp>) {
        let (began, mut last) = (Instant::now(), Timestamp::now());
        let (origin, mut due) = (Origin(began, last.as_microsecond()), began + self.initial_delay);
        if let Some(time) = resumed {
            due = origin.instant(time.as_microsecond());
        }
        while stop
            .run_until_cancelled(self.wait(due, &mut last, resumed.take()))
            .await
            == Some(true)
        {
            let Some(bean) = self.bean.upgrade().filter(|bean| !bean.is_replaced()) else {
                break;
            };
            let (slot, period) = match self.times {
                Times::Cron(..) => (last.as_microsecond(), Duration::from_micros(1)),
                Times::Rate(period) | Times::Delay(period) => (origin.micros(due), period),
                Times::Once => (origin.micros(due), self.initial_delay),
            };
            let after = |time: i64| time.saturating_add(period.as_micros() as i64);
            let taken_until = match &self.claims {
                Some(claims) => {
                    let Some(claim) = stop
                        .run_until_cancelled(claims.claim(&self.job, slot, after(slot)))
                        .await
                    else {
                        break;
                    };
                    self.note_trouble(claim).unwrap_or(Some(0))
                }
                None => None,
            };
            if taken_until.is_none() {
                self.call(bean, &own).await;
            }
            let now = Instant::now();
            if let Some(claims) = self.claims.as_ref().filter(|_| taken_until.is_none()) {
                let next = if let Times::Delay(_) = self.times {
                    after(origin.micros(now))
                } else {
                    0
                };
                self.note_trouble(claims.hold(&self.job, Duration::ZERO, next).await);
            }
            due = match (
                &self.times,
                taken_until.map(|next| origin.instant(next)).filter(|next| *next > now),
            ) {
                (Times::Once, _) => {
                    lock(&self.history).resumes_at = None;
                    break;
                }
                (Times::Cron(..), _) => now,
                (_, Some(theirs)) => theirs,
                (Times::Rate(_), None) => {
                    now + period - Duration::from_nanos_u128((now - due).as_nanos() % period.as_nanos())
                }
                (Times::Delay(_), None) => now + taken_until.map_or(period, |_| period.min(LEASE)),
            };
            self.note_next(self.next_after(due, last));
        }
        lock(&self.history).next = None;
    }

    /// It warns once of each spell of trouble.
    fn note_trouble<T>(&self, outcome: Result<T, String>) -> Option<T> {
        let was_in_trouble = std::mem::replace(&mut lock(&self.history).is_in_trouble, outcome.is_err());
        if let (Err(reason), false) = (&outcome, was_in_trouble) {
            tracing::warn!(
                "Calls of {} are left out until the replicas can agree on them again: {reason}",
                self.job.name
            );
        }
        outcome.ok()
    }

    async fn call(&self, bean: Arc<Bean>, own: &Caller) {
        let time = Timestamp::now().to_string();
        lock(&self.history).last = Some(json!({ "time": time, "status": "STARTED" }));
        let calling = Call::new(bean, self.function, Values::default(), own.detached())
            .run_unattended("A scheduled call failed: ");
        let failure = tokio::select! {
            failure = calling => failure,
            never = self.renew(self.claims.as_deref()) => match never {},
        };
        lock(&self.history).last = Some(match failure {
            Some(failure) => {
                let exception = json!({ "type": format!("{:?}", failure.kind()), "message": logging::secrets().mask(&failure.to_string()) });
                json!({ "time": time, "status": "ERROR", "exception": exception })
            }
            None => json!({ "time": time, "status": "SUCCESS" }),
        });
    }

    async fn renew(&self, claims: Option<&dyn Claims>) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(LEASE / 5).await;
            if let Some(claims) = claims {
                self.note_trouble(claims.hold(&self.job, LEASE, 0).await);
            }
        }
    }

    /// Gives whether there is another time. `last` is the latest of cron's, which a clock that is set back does not repeat.
    async fn wait(&self, due: Instant, last: &mut Timestamp, resumed: Option<Timestamp>) -> bool {
        let next = resumed.or_else(|| self.next_after(due, *last));
        self.note_next(next);
        tokio::time::sleep_until(due).await;
        let (Times::Cron(..), Some(next)) = (&self.times, next) else {
            return next.is_some();
        };
        while let Ok(left) = Duration::try_from(Timestamp::now().duration_until(next)) {
            tokio::time::sleep(left.min(LONGEST_SLEEP)).await;
        }
        *last = next;
        true
    }

    fn next_after(&self, due: Instant, last: Timestamp) -> Option<Timestamp> {
        let left = SignedDuration::try_from(due.saturating_duration_since(Instant::now())).unwrap_or_default();
        let earliest = Timestamp::now().checked_add(left).unwrap_or(Timestamp::MAX);
        match &self.times {
            Times::Cron(cron, zone) => cron.next(earliest.max(last), zone),
            _ => Some(earliest),
        }
    }

    fn note_next(&self, next: Option<Timestamp>) {
        let mut history = lock(&self.history);
        (history.next, history.resumes_at) = (next, next);
    }

    /// With its list in the endpoint `scheduledtasks`.
    pub(super) fn describe(&self) -> (&'static str, Value) {
        let every = |period: Duration| json!({ "initialDelay": self.initial_delay.as_millis() as u64, "interval": period.as_millis() as u64 });
        let (kind, mut task) = match self.times {
            Times::Cron(..) => ("cron", json!({ "expression": self.expression })),
            Times::Rate(period) => ("fixedRate", every(period)),
            Times::Delay(period) => ("fixedDelay", every(period)),
            Times::Once => ("custom", json!({ "trigger": "once" })),
        };
        let history = lock(&self.history);
        task["runnable"] = json!({ "target": self.target });
        history
            .next
            .inspect(|time| task["nextExecution"] = json!({ "time": time.to_string() }));
        history
            .last
            .iter()
            .for_each(|last| task["lastExecution"] = last.clone());
        (kind, task)
    }
}
