//! Metrics and health checks, as starters report them.

use std::borrow::Cow;
use std::sync::Arc;

use async_trait::async_trait;
use serde_json::{Map, Value};
use wasmboot_config::diagnostics::BoxError;

/// A metric, named as Micrometer would name it.
#[derive(Clone)]
pub struct Meter {
    pub name: Cow<'static, str>,
    /// Such as `seconds` or `bytes`, or empty.
    pub unit: &'static str,
    pub description: &'static str,
}

/// The current value of one series of a metric.
pub struct Reading {
    pub meter: Meter,
    pub tags: Vec<(String, String)>,
    pub measure: Measure,
}

/// The value of a [`Reading`].
pub enum Measure {
    /// A number that only grows.
    Counter(f64),
    /// A number that goes up and down.
    Gauge(f64),
    /// Durations, in seconds.
    Timer {
        count: u64,
        total: f64,
        /// The longest time in the last minute or two.
        max: f64,
        /// Upper bounds, each with the number of times that did not exceed it.
        buckets: Vec<(f64, u64)>,
    },
}

impl Meter {
    pub const fn new(name: &'static str, unit: &'static str, description: &'static str) -> Self {
        Self {
            name: Cow::Borrowed(name),
            unit,
            description,
        }
    }

    /// Returns a reading of the series with these tags.
    pub fn reading(&self, tags: &[(&str, &str)], measure: Measure) -> Reading {
        Reading {
            meter: self.clone(),
            tags: tags.iter().map(|&(key, value)| (key.into(), value.into())).collect(),
            measure,
        }
    }
}

/// Checks the health of one thing.
#[async_trait]
pub trait HealthIndicator: Send + Sync {
    /// Returns details to show, or the reason why it is down.
    async fn check(&self) -> Result<Map<String, Value>, BoxError>;
}

/// Health checks, each with its name among the components of the health.
pub type HealthIndicators = Vec<(String, Arc<dyn HealthIndicator>)>;
