//! OpenTelemetry traces, once a collector's endpoint is configured. Until then no call passes through here.
//!
//! A span travels with its call, as a transaction does. It is also in a task-local while the call runs, because the log
//! and WASI's HTTP client have no access to the call.
//!
//! Spans are built as OTLP's protobuf messages and sent through the guests' HTTP client. `opentelemetry-otlp` would add
//! little build time, but it fits badly:
//!
//! - It reads the process's variables itself, whereas one process runs many applications, each with its own environment.
//! - The SDK's batch processor exports from a thread of its own, outside the runtime. It would need a blocking HTTP client
//!   beside ours, or an adapter.
//! - It reports losses through its internal log, for each batch. Here an outage is one warning, with the collector's reason.
//! - Masking secrets, and a span's status when its call is cancelled, would still be code of ours.

mod collector;
mod config;
mod exporter;
mod interceptor;
mod sampler;
mod settings;
mod span;
mod variables;

use std::sync::Arc;

use async_trait::async_trait;

pub use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
pub use span::{Span, Tracer};

use config::TracingConfig;
use interceptor::TracingInterceptor;
use settings::TracesSettings;
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::starter::{OpenFor, Planning, Setup, Starter};

/// The outermost observer of a call, so that the log lines of all its advice are in its span.
const ORDER: i32 = 0;

#[async_trait]
impl Starter for Tracer {
    const NAME: &'static str = "traces";
    const TABLE: &'static str = "management";
    /// It closes late, so that the flush includes the spans of the other starters' last work.
    const PHASE: i32 = -100;

    type Settings = TracesSettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn new(settings: &TracesSettings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let environment = setup.application.environment;
        // No grant limits the address to which spans are sent, so a tenant has no exporter, whatever its template says.
        if !environment.policy.shares_process_resources {
            return None;
        }
        let name = &setup.application.settings.app.name;
        let config = TracingConfig::resolve(name, settings, environment, setup.problems)?;
        Some(Arc::new(Self::from_config(config, &environment.policy)))
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        plan.observe_calls(ORDER, |bean, function| {
            Arc::new(TracingInterceptor {
                tracer: Self::clone(self),
                bean: bean.name().to_owned(),
                function,
            })
        });
    }

    async fn open(&self, open_for: OpenFor, _: &mut Problems) {
        if open_for == OpenFor::Start {
            self.start_exporting();
        }
    }

    async fn close(&self) {
        self.flush().await;
    }
}
