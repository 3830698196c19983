//! What a service can tell of itself: readings, its health, and what it shares between replicas.

use std::borrow::Cow;
use std::sync::Arc;

use async_trait::async_trait;
use serde_json::{Map, Value};

/// A metric, named as Micrometer would name it.
#[derive(Clone)]
pub struct Meter {
    pub name: Cow<'static, str>,
    /// Such as `seconds` or `bytes`, or empty.
    pub unit: &'static str,
    pub description: &'static str,
}

/// One series of a metric, now.
pub struct Reading {
    pub meter: Meter,
    pub tags: Vec<(String, String)>,
    pub measure: Measure,
}

pub enum Measure {
    /// It only grows.
    Count(f64),
    Level(f64),
    Times {
        count: u64,
        total: f64,
        /// Of the last minute or two.
        longest: f64,
        /// Upper bounds, each with how many were no longer.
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
pub trait Indicator: Send + Sync {
    /// Its details, or why it is down.
    async fn check(&self) -> Result<Map<String, Value>, String>;
}

/// Each with its name among the components of the health.
pub type Indicators = Vec<(String, Arc<dyn Indicator>)>;

/// For `wasmboot check`.
#[derive(Default)]
pub struct Replication {
    /// Whether there is a server in which replicas keep what they share.
    pub is_possible: bool,
    /// What each would have for itself.
    pub local: Vec<String>,
}
