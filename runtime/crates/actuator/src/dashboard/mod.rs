//! The dashboard's files, and the readings that it polls for.

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, LOCATION};
use http::{Response, StatusCode};
use serde_json::{Map, Value, json};

use crate::responses::{respond, with_header};
use wasmboot_core::context::{Measure, Reading};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const SECURITY_POLICY: &str = "default-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'";

/// `name` is what follows `dashboard/` in the path.
pub(crate) fn file(name: &str, path: &str) -> Option<Response<Bytes>> {
    // The page's links are relative, so that it works behind any prefix. They need the slash.
    if name.is_empty() && !path.ends_with('/') {
        let redirect = respond(StatusCode::FOUND, "text/plain", "");
        return Some(with_header(redirect, LOCATION, "dashboard/"));
    }
    let (media_type, text) = match name {
        "" => ("text/html; charset=utf-8", include_str!("page.html")),
        "page.css" => ("text/css; charset=utf-8", include_str!("page.css")),
        "page.js" => (SCRIPT, include_str!("page.js")),
        "elements.js" => (SCRIPT, include_str!("elements.js")),
        "graph.js" => (SCRIPT, include_str!("graph.js")),
        "rates.js" => (SCRIPT, include_str!("rates.js")),
        "tables.js" => (SCRIPT, include_str!("tables.js")),
        "tenants.js" => (SCRIPT, include_str!("tenants.js")),
        _ => return None,
    };
    let response = respond(StatusCode::OK, media_type, text);
    Some(with_header(response, CONTENT_SECURITY_POLICY, SECURITY_POLICY))
}

/// A timer's `value` is its count.
pub(crate) fn series(readings: &[Reading]) -> Value {
    let describe = |Reading { meter, tags, measure }: &Reading| {
        let (value, seconds) = match *measure {
            Measure::Counter(value) | Measure::Gauge(value) => (value, 0.0),
            Measure::Timer { count, total, .. } => (count as f64, total),
        };
        let tags = Map::from_iter(tags.iter().map(|(key, value)| (key.clone(), json!(value))));
        json!({ "name": meter.name, "tags": tags, "value": value, "seconds": seconds })
    };
    readings.iter().map(describe).collect()
}
