//! The endpoints `metrics` and `prometheus`.

use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Response, StatusCode};

use crate::Actuator;
use crate::responses::{json_response, not_found, problem_response, respond};
use wasmboot_core::context::{Context, Measure, Meter, Reading};
use wasmboot_starters::metrics;

const UPTIME: Meter = Meter::new("process.uptime", "seconds", "The time since the application started.");
const READY_TIME: Meter = Meter::new(
    "application.ready.time",
    "seconds",
    "The time that the application took to become ready.",
);

impl Actuator {
    pub(super) fn read_metrics(&self, context: &Context) -> Vec<Reading> {
        let mut readings = metrics::read_all(context);
        if let Some(steps) = &*self.steps.lock() {
            let ready_time: Duration = steps.durations().iter().map(|(_, time)| *time).sum();
            readings.push(UPTIME.reading(&[], Measure::Gauge(steps.elapsed().as_secs_f64())));
            readings.push(READY_TIME.reading(&[], Measure::Gauge(ready_time.as_secs_f64())));
        }
        readings
    }
}

pub(super) fn prometheus(readings: &[Reading]) -> Response<Bytes> {
    match metrics::to_prometheus(readings) {
        Ok(text) => respond(StatusCode::OK, metrics::PROMETHEUS_TEXT, text),
        Err(error) => problem_response(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}

/// Describes one metric, or lists all if `name` is empty.
pub(super) fn describe(head: &Parts, name: &str, readings: &[Reading]) -> Response<Bytes> {
    if name.is_empty() {
        return json_response(head, StatusCode::OK, &metrics::names(readings));
    }
    let mut tags = Vec::new();
    let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    for (_, tag) in query.filter(|(parameter, _)| parameter == "tag") {
        let Some((key, value)) = tag.split_once(':') else {
            return problem_response(StatusCode::BAD_REQUEST, "Write each tag as KEY:VALUE.");
        };
        tags.push((key.to_owned(), value.to_owned()));
    }
    match metrics::describe(readings, name, &tags) {
        Some(metric) => json_response(head, StatusCode::OK, &metric),
        None => not_found(),
    }
}
