//! A span while its work runs.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{self as otlp, Status};

use super::{SpanKind, Tracer};
use wasmboot_config::diagnostics::Trace;
use wasmboot_core::context::Caller;
use wasmboot_core::logging;

/// With this, a batch stays far below the 20 MiB that OTLP has a collector take.
const LONGEST_TEXT: usize = 2048;
const ERROR_TYPE: &str = "error.type";

/// It is sent when it is dropped. One that has not been ended then counts as cut short.
pub struct Span {
    pub trace: Trace,
    tracer: Tracer,
    began: Instant,
    /// `None` if its trace is not sampled.
    record: Option<Box<otlp::Span>>,
}

pub(super) fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue {
        key: key.to_owned(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

fn fit_to_send(text: &str) -> String {
    let text = logging::secrets().mask(text);
    text[..text.floor_char_boundary(LONGEST_TEXT)].to_owned()
}

impl Tracer {
    /// Without a parent, it begins a trace.
    pub fn span(&self, parent: Option<&Trace>, kind: SpanKind, name: impl FnOnce() -> String) -> Span {
        let new = || Trace {
            id: fastrand::u128(1..),
            span: 0,
            is_sampled: fastrand::f64() < self.0.probability,
            is_random: false,
            state: None,
        };
        let trace = Trace {
            span: fastrand::u64(1..),
            ..parent.map_or_else(new, Trace::clone)
        };
        let record = || otlp::Span {
            trace_id: trace.id.to_be_bytes().into(),
            span_id: trace.span.to_be_bytes().into(),
            parent_span_id: parent
                .map(|parent| parent.span.to_be_bytes().into())
                .unwrap_or_default(),
            trace_state: trace.state.as_deref().unwrap_or_default().to_owned(),
            name: name(),
            kind: kind.into(),
            start_time_unix_nano: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64,
            status: Some(Status {
                code: StatusCode::Error.into(),
                message: "it was cut short".to_owned(),
            }),
            ..otlp::Span::default()
        };
        Span {
            record: trace.is_sampled.then(record).map(Box::new),
            trace,
            tracer: self.clone(),
            began: Instant::now(),
        }
    }
}

impl Span {
    /// For what a traced call asks of another system.
    pub fn of_client(caller: &Caller, name: impl FnOnce() -> String) -> Option<Self> {
        Some(
            caller
                .carried::<Tracer>()
                .next()?
                .span(caller.carried().next(), SpanKind::Client, name),
        )
    }

    /// Makes it the parent of the caller's calls.
    pub fn carry(&self, caller: Caller) -> Caller {
        caller
            .carrying(Arc::new(self.tracer.clone()))
            .carrying(Arc::new(self.trace.clone()))
    }

    pub fn rename(&mut self, name: String) {
        if let Some(record) = &mut self.record {
            record.name = name;
        }
    }

    pub fn text(&mut self, key: &str, value: &str) -> &mut Self {
        if let Some(record) = self.record.as_mut().filter(|_| !value.is_empty()) {
            record
                .attributes
                .push(attribute(key, Value::StringValue(fit_to_send(value))));
        }
        self
    }

    pub fn number(&mut self, key: &str, value: i64) -> &mut Self {
        if let Some(record) = &mut self.record {
            record.attributes.push(attribute(key, Value::IntValue(value)));
        }
        self
    }

    /// One of a few words for what has gone wrong.
    pub fn error_type(&mut self, kind: &str) -> &mut Self {
        self.text(ERROR_TYPE, kind)
    }

    pub fn end(mut self, error: Option<String>) {
        if let Some(record) = &mut self.record {
            record.status = error.map(|error| Status {
                code: StatusCode::Error.into(),
                message: fit_to_send(&error),
            });
        }
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        if let Some(mut record) = self.record.take() {
            // The semantic conventions want a type for every error, and have this word for one of no known type.
            if record.status.is_some() && !record.attributes.iter().any(|known| known.key == ERROR_TYPE) {
                let unknown = Value::StringValue("_OTHER".to_owned());
                record.attributes.push(attribute(ERROR_TYPE, unknown));
            }
            record.name.truncate(record.name.floor_char_boundary(LONGEST_TEXT));
            record.end_time_unix_nano = record.start_time_unix_nano + self.began.elapsed().as_nanos() as u64;
            self.tracer.0.exporter.send(*record);
        }
    }
}
