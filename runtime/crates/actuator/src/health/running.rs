//! Runs one health indicator within its time-out.
//!
//! Concurrent requests share one run, so that probes add no load and do not wait for each other. A run that times out goes
//! on in its task, since cancelling a call would discard the bean's instance.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use serde_json::json;
use tokio::sync::watch;

use super::checks::{Details, Status};
use super::indicators::{BeanIndicator, Busy};
use wasmboot_config::environment::Duration;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{HealthIndicator, deadline_after, until};

/// How long a request waits for a check that is in a queue. Kubernetes gives a probe one second by default.
const QUEUE_PATIENCE: std::time::Duration = std::time::Duration::from_millis(250);

pub(super) struct IndicatorCheck {
    indicator: Arc<dyn HealthIndicator>,
    /// The same indicator, if it is a bean's.
    bean: Option<Arc<BeanIndicator>>,
    state: watch::Sender<State>,
    policy: Arc<Policy>,
}

struct State {
    is_running: bool,
    finished_runs: u64,
    /// What the latest run that was not turned away has found, once there has been one.
    outcome: Option<Result<Details, String>>,
    was_turned_away: bool,
}

impl IndicatorCheck {
    pub fn new(indicator: Arc<dyn HealthIndicator>, policy: &Arc<Policy>) -> Self {
        let state = State {
            is_running: false,
            finished_runs: 0,
            outcome: None,
            was_turned_away: false,
        };
        Self {
            indicator,
            bean: None,
            state: watch::Sender::new(state),
            policy: policy.clone(),
        }
    }

    pub fn of_bean(bean: BeanIndicator, policy: &Arc<Policy>) -> Self {
        let bean = Arc::new(bean);
        Self {
            bean: Some(bean.clone()),
            ..Self::new(bean, policy)
        }
    }

    /// A check that only waits for a busy bean or pool says nothing new, so its previous outcome stands.
    pub async fn run(&self, name: &str, timeout: Duration) -> (Status, Details) {
        let earlier_runs = self.join_or_start_run(name);
        let mut receiver = self.state.subscribe();
        let waiting = async {
            loop {
                let finished = receiver.wait_for(|state| state.finished_runs > earlier_runs);
                if tokio::time::timeout(QUEUE_PATIENCE, finished).await.is_ok() || self.is_queued() {
                    break;
                }
            }
        };
        let has_timed_out = until(deadline_after(timeout), waiting).await.is_none() && !self.is_queued();

        let state = self.state.borrow();
        let has_finished = state.finished_runs > earlier_runs;
        if has_timed_out && !has_finished {
            return self.down(&format!("there was no answer within {timeout}"));
        }
        let (status, mut details) = match &state.outcome {
            Some(Ok(details)) => (Status::Up, details.clone()),
            Some(Err(reason)) => self.down(reason),
            None => (Status::Unknown, Details::new()),
        };
        if !has_finished || state.was_turned_away {
            details.insert("busy".to_owned(), true.into());
        }
        (status, details)
    }

    fn is_queued(&self) -> bool {
        self.bean.as_ref().is_some_and(|bean| bean.is_queued())
    }

    fn down(&self, reason: &str) -> (Status, Details) {
        let error = json!(self.policy.secrets.mask(reason));
        (Status::Down, Details::from_iter([("error".to_owned(), error)]))
    }

    /// Returns the number of runs that have finished before that one.
    fn join_or_start_run(&self, name: &str) -> u64 {
        let mut earlier_runs = 0;
        let has_started = self.state.send_if_modified(|state| {
            earlier_runs = state.finished_runs;
            !std::mem::replace(&mut state.is_running, true)
        });
        if has_started {
            let run = run_once(self.indicator.clone(), self.state.clone(), name.to_owned());
            self.policy.spawn(run);
        }
        earlier_runs
    }
}

async fn run_once(indicator: Arc<dyn HealthIndicator>, state: watch::Sender<State>, name: String) {
    let outcome = match AssertUnwindSafe(indicator.check()).catch_unwind().await {
        Ok(Err(error)) if error.is::<Busy>() => None,
        Ok(outcome) => Some(outcome.map_err(|error| error.to_string())),
        Err(_) => Some(Err("the check has panicked".to_owned())),
    };
    let was_down = matches!(state.borrow().outcome, Some(Err(_)));
    match &outcome {
        Some(Err(reason)) if !was_down => tracing::warn!("The health of {name} is DOWN: {reason}"),
        Some(Ok(_)) if was_down => tracing::info!("The health of {name} is UP again"),
        _ => {}
    }
    state.send_modify(|state| {
        state.is_running = false;
        state.finished_runs += 1;
        state.was_turned_away = outcome.is_none();
        if outcome.is_some() {
            state.outcome = outcome;
        }
    });
}
