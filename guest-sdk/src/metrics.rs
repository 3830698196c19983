//! Metrics of the bean's own, for `/actuator/metrics` and Prometheus.
//!
//! A name is lower-case words with dots between. Each combination of tags is a series, and a bean may have 1,000, so
//! keep ids out of them. What breaks a rule is left out, with a warning in the log.
//!
//! ```no_run
//! use wasmboot_sdk::metrics;
//!
//! metrics::count("orders.placed", &[("method", "card")], 1);
//! metrics::gauge("stock.level", &[], 41);
//! ```

use std::time::Duration;

use crate::host::wasmboot::actuator::metrics;

fn owned(tags: &[(&str, &str)]) -> Vec<(String, String)> {
    tags.iter().map(|&(key, value)| (key.into(), value.into())).collect()
}

/// Adds to a counter.
pub fn count(name: &str, tags: &[(&str, &str)], amount: impl Into<f64>) {
    metrics::count(name, &owned(tags), amount.into());
}

/// Sets a gauge.
pub fn gauge(name: &str, tags: &[(&str, &str)], value: impl Into<f64>) {
    metrics::gauge(name, &owned(tags), value.into());
}

/// Records how long something took.
pub fn time(name: &str, tags: &[(&str, &str)], time: Duration) {
    metrics::time(name, &owned(tags), time.as_secs_f64());
}
