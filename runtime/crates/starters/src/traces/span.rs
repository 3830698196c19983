//! Starts spans, and records their attributes and status.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{self as otlp, Status};

use super::SpanKind;
use super::collector::Collector;
use super::config::TracingConfig;
use super::exporter::Exporter;
use super::sampler::Sampler;
use wasmboot_config::diagnostics::Trace;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{CallLocal, Caller};

/// The limit for a name, an attribute and a message. It keeps a batch far below the size that collectors accept.
const MAX_TEXT_BYTES: usize = 2048;
const ERROR_TYPE: &str = "error.type";

/// The service that starts spans. It exists only while tracing is on.
///
/// Each call of a sampled trace carries it, so that the work which the call leads to can add spans.
#[derive(Clone)]
pub struct Tracer(Arc<TracerState>);

struct TracerState {
    exporter: Exporter,
    sampler: Sampler,
    policy: Arc<Policy>,
}

impl CallLocal for Tracer {}

/// A span in progress, which is exported when it is dropped. Without a call of [`end`](Self::end) it counts as cancelled.
pub struct Span {
    pub trace: Trace,
    /// `None` if the trace is not sampled. Such a span touches nothing that threads share.
    record: Option<Box<Record>>,
}

struct Record {
    tracer: Tracer,
    started: Instant,
    span: otlp::Span,
}

pub(super) fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue {
        key: key.to_owned(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}

fn error_status(message: String) -> Status {
    Status {
        code: StatusCode::Error.into(),
        message,
    }
}

impl Tracer {
    pub(super) fn from_config(config: TracingConfig, policy: &Arc<Policy>) -> Self {
        let collector = Collector::new(config.url, config.headers, config.timeout);
        Self(Arc::new(TracerState {
            exporter: Exporter::new(collector, config.resource),
            sampler: config.sampler,
            policy: policy.clone(),
        }))
    }

    pub(super) fn start_exporting(&self) {
        self.0.exporter.start(&self.0.policy);
    }

    pub(super) async fn flush(&self) {
        self.0.exporter.flush().await;
    }

    fn mask_and_truncate(&self, text: &str) -> String {
        let text = self.0.policy.secrets.mask(text);
        text[..text.floor_char_boundary(MAX_TEXT_BYTES)].to_owned()
    }

    /// Starts a span, and without a parent also a new trace. `name` is called only if the trace is sampled.
    pub fn start_span(&self, parent: Option<&Trace>, kind: SpanKind, name: impl FnOnce() -> String) -> Span {
        let id = parent.map_or_else(|| fastrand::u128(1..), |parent| parent.id);
        let trace = Trace {
            id,
            span: fastrand::u64(1..),
            is_sampled: self.0.sampler.samples(id, parent),
            is_random: parent.is_some_and(|parent| parent.is_random),
            state: parent.and_then(|parent| parent.state.clone()),
        };
        let record = trace.is_sampled.then(|| {
            let span = otlp::Span {
                trace_id: trace.id.to_be_bytes().into(),
                span_id: trace.span.to_be_bytes().into(),
                parent_span_id: parent
                    .map(|parent| parent.span.to_be_bytes().into())
                    .unwrap_or_default(),
                trace_state: trace.state.as_deref().unwrap_or_default().to_owned(),
                name: name(),
                kind: kind.into(),
                start_time_unix_nano: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64,
                // `end` replaces it.
                status: Some(error_status("it was cancelled".to_owned())),
                ..otlp::Span::default()
            };
            Box::new(Record {
                tracer: self.clone(),
                started: Instant::now(),
                span,
            })
        });
        Span { trace, record }
    }
}

impl Span {
    /// Starts a span for a request to another system, such as a database. Returns `None` unless the caller is in a sampled trace.
    pub fn start_client(caller: &Caller, name: impl FnOnce() -> String) -> Option<Self> {
        let tracer = caller.get::<Tracer>()?;
        Some(tracer.start_span(caller.get(), SpanKind::Client, name))
    }

    /// Returns a caller whose calls have this span as their parent.
    pub fn attach_to(&self, mut caller: Caller) -> Caller {
        if let Some(record) = &self.record
            && !caller
                .get::<Tracer>()
                .is_some_and(|known| Arc::ptr_eq(&known.0, &record.tracer.0))
        {
            caller = caller.with(Arc::new(record.tracer.clone()));
        }
        caller.with(Arc::new(self.trace.clone()))
    }

    pub fn rename(&mut self, name: String) {
        if let Some(record) = &mut self.record {
            record.span.name = name;
        }
    }

    /// Adds an attribute, with secrets masked. An empty value is left out.
    pub fn set_string(&mut self, key: &str, value: &str) -> &mut Self {
        if let Some(record) = &mut self.record
            && !value.is_empty()
        {
            let value = Value::StringValue(record.tracer.mask_and_truncate(value));
            record.span.attributes.push(attribute(key, value));
        }
        self
    }

    /// Like `set_string`, for a name from the manifest or from WIT. It holds no secret, and masking takes a shared lock.
    pub(super) fn set_name_attribute(&mut self, key: &str, name: &str) -> &mut Self {
        if let Some(record) = &mut self.record
            && !name.is_empty()
        {
            let value = Value::StringValue(name[..name.floor_char_boundary(MAX_TEXT_BYTES)].to_owned());
            record.span.attributes.push(attribute(key, value));
        }
        self
    }

    pub fn set_integer(&mut self, key: &str, value: i64) -> &mut Self {
        if let Some(record) = &mut self.record {
            record.span.attributes.push(attribute(key, Value::IntValue(value)));
        }
        self
    }

    /// Sets `error.type`, which should have only a few distinct values.
    pub fn set_error_type(&mut self, error_type: &str) -> &mut Self {
        self.set_string(ERROR_TYPE, error_type)
    }

    /// Ends the span, as failed if there is an error message.
    pub fn end(mut self, error: Option<String>) {
        if let Some(record) = &mut self.record {
            record.span.status = error.map(|message| error_status(record.tracer.mask_and_truncate(&message)));
        }
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        let Some(record) = self.record.take() else { return };
        let Record {
            tracer,
            started,
            mut span,
        } = *record;
        // The semantic conventions require a type for every error, and define `_OTHER` as the fallback.
        let has_error_type = || span.attributes.iter().any(|attribute| attribute.key == ERROR_TYPE);
        if span.status.is_some() && !has_error_type() {
            let fallback = Value::StringValue("_OTHER".to_owned());
            span.attributes.push(attribute(ERROR_TYPE, fallback));
        }
        span.name.truncate(span.name.floor_char_boundary(MAX_TEXT_BYTES));
        span.end_time_unix_nano = span.start_time_unix_nano + started.elapsed().as_nanos() as u64;
        tracer.0.exporter.enqueue(span);
    }
}
