//! Times HTTP requests, by method, route and status. No tag comes from a client, which could create any number of series.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use http::{Method, StatusCode};
use parking_lot::Mutex;

use super::per_thread::PerThread;
use super::timer::Histogram;
use wasmboot_core::context::{Meter, Reading};

const REQUESTS: Meter = Meter::new("http.server.requests", "seconds", "The time until a response begins.");
const STANDARD_METHODS: [&str; 9] = [
    "GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS", "TRACE", "CONNECT",
];

/// The series by their route. Beside a thread's own, only a scrape takes its lock.
#[derive(Default)]
pub(super) struct RequestTimers(PerThread<Mutex<HashMap<String, Vec<Series>>>>);

struct Series {
    method: &'static str,
    status: StatusCode,
    histogram: Histogram,
}

/// Returns the name of a standard method, and `OTHER` for any that a client has made up.
pub fn method_name(method: &Method) -> &'static str {
    STANDARD_METHODS
        .into_iter()
        .find(|name| method == name)
        .unwrap_or("OTHER")
}

fn outcome_of(status: StatusCode) -> &'static str {
    match status.as_u16() {
        100..200 => "INFORMATIONAL",
        200..300 => "SUCCESS",
        300..400 => "REDIRECTION",
        400..500 => "CLIENT_ERROR",
        500..600 => "SERVER_ERROR",
        _ => "UNKNOWN",
    }
}

impl RequestTimers {
    pub fn record(&self, method: &Method, route: Option<&str>, status: StatusCode, started: Instant) {
        let route = route.unwrap_or(match status.as_u16() {
            404 => "NOT_FOUND",
            300..400 => "REDIRECTION",
            _ => "UNKNOWN",
        });
        let method = method_name(method);
        let mut routes = self.0.local().lock();
        let mut of_route = routes.get(route).into_iter().flatten();
        if let Some(series) = of_route.find(|series| series.status == status && series.method == method) {
            return series.histogram.record_since(started);
        }
        let histogram = Histogram::default();
        histogram.record_since(started);
        routes.entry(route.to_owned()).or_default().push(Series {
            method,
            status,
            histogram,
        });
    }

    pub fn measure(&self, readings: &mut Vec<Reading>) {
        let mut by_tags: BTreeMap<_, Vec<Histogram>> = BTreeMap::new();
        for routes in self.0.all() {
            for (route, of_route) in routes.lock().iter() {
                for series in of_route {
                    let tags = (route.clone(), series.method, series.status);
                    by_tags.entry(tags).or_default().push(series.histogram.snapshot());
                }
            }
        }
        for ((route, method, status), histograms) in &by_tags {
            let tags = [
                ("method", *method),
                ("outcome", outcome_of(*status)),
                ("status", status.as_str()),
                ("uri", route.as_str()),
            ];
            readings.push(REQUESTS.reading(&tags, Histogram::sum(histograms)));
        }
    }
}
