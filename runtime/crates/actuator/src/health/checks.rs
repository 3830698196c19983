//! Collects the components of the health.

use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::{Map, Value};

use super::indicators::{BeanIndicator, DiskSpaceIndicator, HEALTH};
use super::running::IndicatorCheck;
use crate::settings::DiskSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Duration;
use wasmboot_core::context::{Availability, Context, HealthIndicator};

pub(crate) const LIVENESS: &str = "livenessState";
pub(super) const READINESS: &str = "readinessState";

pub(super) type Details = Map<String, Value>;

/// A worse status compares greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub(super) enum Status {
    /// The bean has been too busy for any check so far. As in Spring, this does not count against the whole.
    Unknown,
    Up,
    OutOfService,
    Down,
}

pub(super) enum Check {
    Liveness(Arc<Availability>),
    Readiness(Arc<Availability>),
    Indicator(IndicatorCheck),
}

/// Returns the application's two states, the disk, and the checks of the starters and the beans, sorted by name.
pub(super) fn collect(disk: &DiskSettings, context: &Context, problems: &mut Problems) -> IndexMap<String, Check> {
    let check_of =
        |indicator: Arc<dyn HealthIndicator>| Check::Indicator(IndicatorCheck::new(indicator, context.policy()));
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
        let check = Check::Indicator(IndicatorCheck::of_bean(
            BeanIndicator::new(&bean, context),
            context.policy(),
        ));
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
