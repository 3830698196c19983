//! Records each request in the metrics, the trace and the access log. None of them gets the query, which may hold secrets.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use http::request::Parts;
use http::{Method, Response, StatusCode};
use parking_lot::Mutex;

use super::{IncomingRequest, Middleware, order};
use crate::body::Body;
use crate::exchange::{Exchange, OnSent, RequestContext};
use wasmboot_config::diagnostics::Trace;
use wasmboot_starters::metrics::{Metrics, method_name};
use wasmboot_starters::traces::{Span, SpanKind, Tracer};

pub(crate) struct Observer {
    metrics: Option<Arc<Metrics>>,
    tracer: Option<Arc<Tracer>>,
    has_access_log: bool,
}

/// What is recorded of one request.
pub(crate) struct Observation {
    received_at: Instant,
    /// The request line for the access log.
    request_line: Option<String>,
    /// False for probes and scrapes, which are neither counted nor traced.
    is_measured: bool,
    /// The pattern that the request has matched.
    route: OnceLock<String>,
    span: Mutex<Option<Span>>,
}

impl Observation {
    pub fn record_route(&self, pattern: &str) {
        if self.is_measured {
            self.route.get_or_init(|| pattern.to_owned());
        }
    }
}

impl Observer {
    /// Returns `None` if there is nothing to record.
    pub fn new(metrics: Option<Arc<Metrics>>, tracer: Option<Arc<Tracer>>, has_access_log: bool) -> Option<Self> {
        let is_enabled = metrics.is_some() || tracer.is_some() || has_access_log;
        is_enabled.then_some(Self {
            metrics,
            tracer,
            has_access_log,
        })
    }
}

impl Middleware for Observer {
    fn order(&self) -> i32 {
        order::OBSERVATION
    }

    fn wraps_requests(&self) -> bool {
        false
    }

    fn on_request(&self, request: &mut IncomingRequest<'_>) {
        let head = &*request.head;
        let site = &request.exchange.site;
        let is_management = || {
            let path = head.uri.path().strip_prefix(&site.context_path);
            path.is_some_and(|path| site.dispatcher.is_management_path(path))
        };
        let is_measured = (self.metrics.is_some() || self.tracer.is_some()) && !is_management();
        let tracer = self.tracer.as_ref().filter(|_| is_measured);
        let span = tracer.map(|tracer| start_span(tracer, head));
        if let Some(span) = &span {
            request.trace = Some(span.trace.clone());
            request.caller = span.attach_to(request.caller.clone());
        }
        let request_line = || format!("{} {} {:?}", head.method, head.uri.path(), head.version);
        request.exchange.observation = Some(Box::new(Observation {
            received_at: request.received_at.unwrap_or_else(Instant::now),
            request_line: self.has_access_log.then(request_line),
            is_measured,
            route: OnceLock::new(),
            span: Mutex::new(span),
        }));
    }

    fn on_response(&self, request: &RequestContext, response: &mut Response<Body>) {
        let exchange = &request.exchange;
        let Some(observation) = &exchange.observation else {
            return;
        };
        let status = response.status();
        let route = observation.route.get().map(String::as_str);
        if let Some(metrics) = self.metrics.as_ref().filter(|_| observation.is_measured) {
            metrics.record_request(&request.head.method, route, status, observation.received_at);
        }
        let span = observation.span.lock().take();
        let trace = span.as_ref().map(|span| span.trace.clone());
        if let Some(span) = span {
            end_span(span, request, route, status);
        }
        if let Some(line) = observation.request_line.clone() {
            let write = access_log_writer(exchange, line, status, observation.received_at, trace);
            exchange.state().on_sent = Some(write);
        }
    }
}

fn start_span(tracer: &Tracer, head: &Parts) -> Span {
    let parent = Trace::from_headers(&head.headers);
    let mut span = tracer.start_span(parent.as_ref(), SpanKind::Server, || span_name(&head.method).to_owned());
    match method_name(&head.method) {
        "OTHER" => span
            .set_string("http.request.method", "_OTHER")
            .set_string("http.request.method_original", head.method.as_str()),
        method => span.set_string("http.request.method", method),
    };
    span.set_string("url.path", head.uri.path());
    span
}

fn end_span(mut span: Span, request: &RequestContext, route: Option<&str>, status: StatusCode) {
    if let Some(route) = route {
        span.set_string("http.route", route)
            .rename(format!("{} {route}", span_name(&request.head.method)));
    }
    span.set_string("url.scheme", request.exchange.scheme())
        .set_string("wasmboot.request.id", &request.exchange.id)
        .set_integer("http.response.status_code", status.as_u16().into());
    if status.is_server_error() {
        span.set_error_type(status.as_str());
    }
    span.end(status.is_server_error().then(String::new));
}

/// OpenTelemetry's conventions name a span after its method, or `HTTP` if the method is unknown.
fn span_name(method: &Method) -> &str {
    match method_name(method) {
        "OTHER" => "HTTP",
        name => name,
    }
}

/// The line is written once the body has been sent, since it has the body's size.
fn access_log_writer(
    exchange: &Exchange,
    request_line: String,
    status: StatusCode,
    received_at: Instant,
    trace: Option<Trace>,
) -> OnSent {
    let address = exchange.client_address;
    let id = exchange.id;
    Box::new(move |bytes_sent| {
        let write = || {
            tracing::info!(
                bean = "access",
                "{address} \"{request_line}\" {} {bytes_sent} {:.1}ms {id}",
                status.as_u16(),
                received_at.elapsed().as_secs_f64() * 1e3
            )
        };
        match trace {
            Some(trace) => trace.sync_scope(write),
            None => write(),
        }
    })
}
