//! Times HTTP requests, by method, route and status. No tag comes from a client, which could create any number of series.

use std::sync::Arc;
use std::time::Instant;

use http::{Method, StatusCode};
use indexmap::IndexMap;
use parking_lot::Mutex;

use super::timer::Timer;
use wasmboot_core::context::{Meter, Reading};

const REQUESTS: Meter = Meter::new("http.server.requests", "seconds", "The time until a response begins.");
const STANDARD_METHODS: [&str; 9] = [
    "GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS", "TRACE", "CONNECT",
];

#[derive(Default)]
pub(super) struct RequestTimers(Mutex<IndexMap<RequestTags, Arc<Timer>>>);

#[derive(PartialEq, Eq, Hash)]
struct RequestTags {
    method: &'static str,
    route: String,
    status: StatusCode,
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
        let tags = RequestTags {
            method: method_name(method),
            route: route.to_owned(),
            status,
        };
        let timer = self.0.lock().entry(tags).or_default().clone();
        timer.record_since(started);
    }

    pub fn measure(&self, readings: &mut Vec<Reading>) {
        for (request, timer) in self.0.lock().iter() {
            let tags = [
                ("method", request.method),
                ("outcome", outcome_of(request.status)),
                ("status", request.status.as_str()),
                ("uri", &request.route),
            ];
            readings.push(REQUESTS.reading(&tags, timer.read()));
        }
    }
}
