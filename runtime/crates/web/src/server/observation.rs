//! A request in the metrics, the trace and the access log.

use std::time::Instant;

use http::StatusCode;
use http::request::Parts;

use crate::exchange::{Exchange, Visit};
use crate::site::Site;
use wasmboot_config::diagnostics::Trace;
use wasmboot_core::context::Caller;
use wasmboot_starters::metrics::method_name;
use wasmboot_starters::traces::{Span, SpanKind};

pub(super) struct Observation {
    began: Instant,
    /// For the access log. The query is left out everywhere, since it may hold secrets.
    target: Option<String>,
    is_counted: bool,
    span: Option<Span>,
}

impl Observation {
    /// `head` is as the client sent it. Probes and scrapes are neither counted nor traced.
    pub fn begin(site: &Site, head: &Parts, began: Instant) -> Self {
        let is_observed = (site.metrics.is_on() || site.tracer.is_some())
            && head
                .uri
                .path()
                .strip_prefix(&site.context_path)
                .and_then(|path| site.actuator_for(path))
                .is_none();
        let span = site.tracer.as_ref().filter(|_| is_observed).map(|tracer| {
            let mut span = tracer.span(Trace::of(&head.headers).as_ref(), SpanKind::Server, || {
                span_name(&head.method).to_owned()
            });
            match method_name(&head.method) {
                "OTHER" => span
                    .text("http.request.method", "_OTHER")
                    .text("http.request.method_original", head.method.as_str()),
                method => span.text("http.request.method", method),
            }
            .text("url.path", head.uri.path());
            span
        });
        let target = site
            .settings
            .access_log
            .then(|| format!("{} {} {:?}", head.method, head.uri.path(), head.version));
        Self {
            began,
            target,
            is_counted: is_observed,
            span,
        }
    }

    pub fn trace(&self) -> Option<Trace> {
        self.span.as_ref().map(|span| span.trace.clone())
    }

    pub fn carry(&self, caller: Caller) -> Caller {
        self.span.iter().fold(caller, |caller, span| span.carry(caller))
    }

    /// The response is about to begin. Gives what writes the access log, once the body has gone.
    pub fn end(self, visit: &Visit, status: StatusCode) -> Option<Box<dyn FnOnce(u64) + Send>> {
        let (exchange, trace) = (&visit.exchange, self.trace());
        let route = exchange.route.get().map(String::as_str);
        if self.is_counted {
            exchange
                .site
                .metrics
                .record_request(&visit.head.method, route, status, self.began);
        }
        if let Some(mut span) = self.span {
            if let Some(route) = route {
                span.text("http.route", route)
                    .rename(format!("{} {route}", span_name(&visit.head.method)));
            }
            span.text("url.scheme", if exchange.is_secure { "https" } else { "http" })
                .text("wasmboot.request.id", &exchange.id)
                .number("http.response.status_code", status.as_u16().into());
            if status.is_server_error() {
                span.error_type(status.as_str());
            }
            span.end(status.is_server_error().then(String::new));
        }
        Some(access_line(exchange, self.target?, status, self.began, trace))
    }
}

/// As OpenTelemetry's conventions have it.
fn span_name(method: &http::Method) -> &str {
    Some(method_name(method))
        .filter(|name| *name != "OTHER")
        .unwrap_or("HTTP")
}

fn access_line(
    exchange: &Exchange,
    target: String,
    status: StatusCode,
    began: Instant,
    trace: Option<Trace>,
) -> Box<dyn FnOnce(u64) + Send> {
    let (address, id) = (exchange.address, exchange.id.clone());
    Box::new(move |sent| {
        let write = || {
            tracing::info!(
                bean = "access",
                "{address} \"{target}\" {} {sent} {:.1}ms {id}",
                status.as_u16(),
                began.elapsed().as_secs_f64() * 1e3
            )
        };
        match trace {
            Some(trace) => trace.around(write),
            None => write(),
        }
    })
}
