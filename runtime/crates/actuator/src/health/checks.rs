//! Collects the components of the health, and runs each within its time-out.

use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use super::indicators::{BeanIndicator, DiskSpaceIndicator, HEALTH};
use crate::settings::DiskSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Duration;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{Availability, Context, HealthIndicator, deadline_after, until};

pub(crate) const LIVENESS: &str = "livenessState";
pub(super) const READINESS: &str = "readinessState";

pub(super) type Details = Map<String, Value>;

/// A worse status compares greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub(super) enum Status {
    Up,
    OutOfService,
    Down,
}

pub(super) enum Check {
    Liveness(Arc<Availability>),
    Readiness(Arc<Availability>),
    Indicator(IndicatorCheck),
}

pub(super) struct IndicatorCheck {
    indicator: Arc<dyn HealthIndicator>,
    /// Whether the last run failed. It is locked during a run, so only one runs at a time.
    was_down: Arc<tokio::sync::Mutex<bool>>,
    policy: Arc<Policy>,
}

/// Returns the application's two states, the disk, and the checks of the starters and the beans, sorted by name.
pub(super) fn collect(disk: &DiskSettings, context: &Context, problems: &mut Problems) -> IndexMap<String, Check> {
    let check_of = |indicator: Arc<dyn HealthIndicator>| {
        Check::Indicator(IndicatorCheck {
            indicator,
            was_down: Arc::default(),
            policy: context.policy().clone(),
        })
    };
    let mut checks = IndexMap::new();
    checks.insert(LIVENESS.to_owned(), Check::Liveness(context.availability().clone()));
    checks.insert(READINESS.to_owned(), Check::Readiness(context.availability().clone()));
    checks.insert(
        "diskSpace".to_owned(),
        check_of(Arc::new(DiskSpaceIndicator::new(disk, context))),
    );
    for (name, indicator) in context.health_checks() {
        checks.insert(name, check_of(indicator));
    }
    for bean in context.exporting(HEALTH) {
        let check = check_of(Arc::new(BeanIndicator::new(&bean, context)));
        if checks.insert(bean.name().to_owned(), check).is_some() {
            let message = format!(
                "the health check of `{}` has the name of one of wasmboot's",
                bean.name()
            );
            let problem = Problem::error("invalid-name", message).at(&bean.definition.place);
            problems.push(problem.fix("give the bean another name"));
        }
    }
    checks.sort_keys();
    checks
}

impl Check {
    pub async fn run(&self, name: &str, timeout: Duration) -> (Status, Details) {
        let status = match self {
            Self::Liveness(availability) if !availability.is_live() => Status::Down,
            Self::Readiness(availability) if !availability.is_ready() => Status::OutOfService,
            Self::Liveness(_) | Self::Readiness(_) => Status::Up,
            Self::Indicator(check) => return check.run(name, timeout).await,
        };
        (status, Details::new())
    }
}

impl IndicatorCheck {
    async fn run(&self, name: &str, timeout: Duration) -> (Status, Details) {
        let reason = match until(deadline_after(timeout), self.run_in_task(name.to_owned())).await {
            Some(Ok(details)) => return (Status::Up, details),
            Some(Err(reason)) => reason,
            None => format!("there was no answer within {timeout}"),
        };
        let error = json!(self.policy.secrets.mask(&reason));
        (Status::Down, Details::from_iter([("error".to_owned(), error)]))
    }

    /// A check that times out runs on in its task, since cancelling a call would discard the bean's instance.
    async fn run_in_task(&self, name: String) -> Result<Details, String> {
        let mut was_down = self.was_down.clone().lock_owned().await;
        let indicator = self.indicator.clone();
        let task = self.policy.spawn(async move {
            let outcome = indicator.check().await.map_err(|error| error.to_string());
            match &outcome {
                Err(reason) if !*was_down => tracing::warn!("The health of {name} is DOWN: {reason}"),
                Ok(_) if *was_down => tracing::info!("The health of {name} is UP again"),
                _ => {}
            }
            *was_down = outcome.is_err();
            outcome
        });
        task.await.unwrap_or_else(|error| Err(error.to_string()))
    }
}
